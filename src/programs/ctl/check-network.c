/* Tests the files of [Network], and what the network child can and cannot reach. */
#include <errno.h>
#include <unistd.h>

#include "fetch/credentials.h"
#include "net/probe.h"
#include "net/user.h"
#include "programs/ctl/check.h"

static bool check_files(Checker *c) {
    const char *files[] = {c->config->network.ca_bundle, c->config->network.client_certificate,
                           c->config->network.client_key};
    unsigned failures = c->failures;
    Error error;

    for (size_t i = 0; i < ELEMENTSOF(files); i++)
        if (files[i] && files[i][0] == '/' && access(files[i], R_OK) < 0) {
            error_errno(&error, ERROR_GENERIC, errno, "cannot read %s", files[i]);
            error.advice = "mend the path in [Network]";
            fail_with(c, &error);
        }
    return c->failures == failures;
}

static void add_path(char ***list, const char *path) {
    _cleanup_free_ char *real = path ? realpath(path, NULL) : NULL;

    if (real && !strv_contains(*list, real))
        strv_add(list, real);
}

static char **list_private_files(const Config *config) {
    char **paths = NULL;

    add_path(&paths, config->decryption_key);
    add_path(&paths, config->network.client_key);
    add_path(&paths, config->hawkbit.target_token_file);
    add_path(&paths, config->hawkbit.gateway_token_file);
    for (size_t i = 0; i < config->n_partitions; i++)
        for (int slot = 0; slot < N_SLOTS; slot++)
            add_path(&paths, config->partitions[i].path[slot]);
    return paths;
}

static void check_child(Checker *c, const char *user) {
    _cleanup_(strv_freep) char **paths = list_private_files(c->config),
                               **needed_files = net_probe_needed_files(c->config);
    _cleanup_(net_probe_done) NetProbe probe = {0};
    Error error;

    for (char *const *path = needed_files; path && *path; path++)
        strv_add(&paths, *path);
    if (net_probe(c->config, paths, &probe, &error) < 0) {
        fail_with(c, &error);
        return;
    }

    pass(c, "The network runs as the user %s.", user);
    if (probe.unfiltered.code != ERROR_NONE)
        warn(c, "The network child has no system-call filter, because %s; use a kernel and a build with seccomp.",
             probe.unfiltered.message);
    for (char **path = paths; path && *path; path++) {
        bool needed = strv_contains(needed_files, *path), readable = strv_contains(probe.readable, *path);

        if (needed && !readable)
            warn(c, "The user %s cannot read %s, which the network may need; make it readable for all.", user, *path);
        else if (!needed && readable)
            warn(c, "The user %s can read %s; leave that to root.", user, *path);
    }
}

void check_network(Checker *c) {
    bool has_files = check_files(c);
    Error error;

    if (net_user_check_default(c->config, &error) < 0)
        say(c, VERDICT_WARN, error_sentence(&error));

    const char *user = net_user_name(c->config);
    /* Anyone else would find out only about their own user. */
    if (!user || geteuid() != 0)
        return;
    check_child(c, user);
    if (has_files && credentials_check(c->config, &error) < 0)
        fail_with(c, &error);
}
