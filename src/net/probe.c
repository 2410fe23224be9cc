#include "net/probe.h"

#include <unistd.h>

#include "net/call.h"
#include "net/parent.h"

#define PATHS_MAX 1024
#define PROBE_USEC (10 * USEC_PER_SEC)

static bool probe_on_result(void *userdata, Message *m) {
    NetProbe *p = userdata;

    take_error(m, NULL, &p->unfiltered);
    p->readable = take_strings(m, PATHS_MAX, PATH_MAX);
    return message_end(m);
}

int net_probe(const Config *config, char *const *paths, NetProbe *ret, Error *error) {
    _cleanup_(buffer_done) Buffer setup = {0};

    put_strings(&setup, paths);
    return net_call(&(NetCall){config, NET_PROBE, PROBE_USEC, probe_on_result, NULL, ret}, &setup, error);
}

void net_probe_done(NetProbe *p) {
    strv_free(p->readable);
}

void net_probe_run(Message *setup, const Error *unfiltered) {
    _cleanup_(strv_freep) char **paths = take_strings(setup, PATHS_MAX, PATH_MAX), **readable = NULL;
    _cleanup_(buffer_done) Buffer result = {0};

    for (char **path = paths; path && *path; path++)
        if (access(*path, R_OK) == 0)
            strv_add(&readable, *path);
    put_error(&result, unfiltered);
    put_strings(&result, readable);
    parent_send(MESSAGE_RESULT, &result);
}
