#include "net/probe.h"

#include <pthread.h>
#include <unistd.h>

#include "base/text.h"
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

static void add_existing(char ***list, const char *const *paths, size_t n) {
    for (size_t i = 0; i < n; i++)
        if (access(paths[i], R_OK) == 0)
            strv_add(list, paths[i]);
}

char **net_probe_needed_files(const Config *config) {
    static const char *const resolver[] = {"/etc/resolv.conf", "/etc/hosts", "/etc/nsswitch.conf"};
    static const char *const authorities[] = {"/etc/ssl/certs", "/etc/ssl/certs/ca-certificates.crt",
                                              "/etc/ssl/cert.pem", "/etc/pki/tls/certs/ca-bundle.crt"};
    char **paths = NULL;

    add_existing(&paths, resolver, ELEMENTSOF(resolver));
    if (!config->network.ca_bundle)
        add_existing(&paths, authorities, ELEMENTSOF(authorities));
    /* That is how curl opens what the parent hands over. */
    if (config->network.ca_bundle || config->network.client_certificate)
        strv_add(&paths, "/proc/self/fd");
    return paths;
}

static void *do_nothing(void *userdata) {
    return userdata;
}

int net_probe_run(Message *setup, const Error *unfiltered, Error *error) {
    _cleanup_(strv_freep) char **paths = take_strings(setup, PATHS_MAX, PATH_MAX), **readable = NULL;
    _cleanup_(buffer_done) Buffer result = {0};
    pthread_t thread;

    int r = pthread_create(&thread, NULL, do_nothing, NULL);
    if (r != 0)
        return error_errno(error, ERROR_GENERIC, r, "cannot start a thread, as the resolver must");
    pthread_join(thread, NULL);
    for (char **path = paths; path && *path; path++)
        if (access(*path, R_OK) == 0)
            strv_add(&readable, *path);
    put_error(&result, unfiltered);
    put_strings(&result, readable);
    parent_send(MESSAGE_RESULT, &result);
    return 0;
}
