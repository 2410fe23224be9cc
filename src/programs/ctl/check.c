/* Tests a device's set-up, without the daemon and without writing anything. */
#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include "base/device.h"
#include "boot/boot.h"
#include "engine/preflight.h"
#include "programs/ctl/ctl.h"
#include "slots/directory.h"

typedef struct Checker {
    const Config *config;
    unsigned failures;
    int booted;
} Checker;

static void say(const char *verdict, char *text) {
    printf("%-5s %s\n", verdict, text_make_printable(text));
    free(text);
}

#define pass(...) say("ok", xasprintf(__VA_ARGS__))
#define warn(...) say("warn", xasprintf(__VA_ARGS__))

static void fail(Checker *c, const Error *error) {
    Error shown = *error;

    if (error->errnum == EACCES || error->errnum == EPERM)
        shown.advice = "run this as root";
    c->failures++;
    say("FAIL", error_sentence(&shown));
}

static void check_state_directory(Checker *c) {
    const char *path = c->config->state_directory;
    Error error;

    if (directory_check(c->config, &error) < 0)
        fail(c, &error);
    else
        pass("The state directory %s is writable, and lasts.", path);
}

static void check_trust(Checker *c) {
    _cleanup_(keyring_done) Keyring keyring = {0};
    const Config *config = c->config;
    Error error;

    if (keyring_load(&keyring, config->keys, &error) == 0) {
        _cleanup_free_ char *fingerprints = keyring_describe(&keyring);
        pass("Trusted keys: %s.", fingerprints);
    } else if (!config->allow_unsigned)
        fail(c, &error);
    if (config->allow_unsigned)
        warn("Anyone's payload is accepted; set AllowUnsigned=no on a real device.");
    if (!config->compatible)
        warn("Payloads for other products are accepted; set Compatible= if one key signs for several.");
    if (config->build_time == 0 && !config->allow_downgrade)
        warn("Downgrades cannot be told; put BUILD_TIMESTAMP= in %s, or set BuildTime=.", config->os_release);
}

static void check_boot(Checker *c) {
    _cleanup_(strv_freep) char **warnings = NULL;
    BootState state;
    Error error;

    if (boot_read(c->config, &state, &error) < 0)
        fail(c, &error);
    else if (state.booted == SLOT_NONE)
        fail(c, &state.doubt);
    else
        pass("Boot back end %s: slot %s is running, A is %s, B is %s.", c->config->boot.backend,
             slot_name(state.booted), slot_state_name(state.slots[0]), slot_state_name(state.slots[1]));
    c->booted = state.booted;

    boot_check(c->config, &warnings);
    for (size_t i = 0; warnings && warnings[i]; i++)
        warn("%s", warnings[i]);
}

static void check_partition(Checker *c, const PartitionConfig *p) {
    uint64_t sizes[N_SLOTS];
    Error error;

    for (int slot = 0; slot < N_SLOTS; slot++) {
        _cleanup_(device_freep) Device *device = NULL;
        bool target = c->booted == !slot;

        if (device_open(p->path[slot], DEVICE_READ, &device, &error) < 0 ||
            (target && device_check_writable(device, &error) < 0)) {
            error_prefix(&error, "partition %s, slot %s", p->name, slot_name(slot));
            fail(c, &error);
            return;
        }
        sizes[slot] = device->size;
    }
    if (sizes[0] == sizes[1])
        pass("Partition %s has %s in each slot.", p->name, format_size(sizes[0]).s);
    else
        warn("Partition %s has %s in A and %s in B; make them equal, or keep images within the smaller.", p->name,
             format_size(sizes[0]).s, format_size(sizes[1]).s);
}

static void check_partitions(Checker *c) {
    Error error;

    if (c->config->n_partitions == 0) {
        error_advise(&error, ERROR_GENERIC,
                     "add a [Partition NAME] section with A= and B=", "no partition is configured");
        fail(c, &error);
    }
    if (preflight_distinct(c->config, &error) < 0) {
        fail(c, &error);
        return;
    }
    for (size_t i = 0; i < c->config->n_partitions; i++)
        check_partition(c, &c->config->partitions[i]);
}

static void check_network(Checker *c) {
    const char *files[] = {c->config->network.ca_bundle, c->config->network.client_certificate,
                           c->config->network.client_key};
    Error error;

    for (size_t i = 0; i < ELEMENTSOF(files); i++)
        if (files[i] && files[i][0] == '/' && access(files[i], R_OK) < 0) {
            error_errno(&error, ERROR_GENERIC, errno, "cannot read %s", files[i]);
            error.advice = "mend the path in [Network]";
            fail(c, &error);
        }
}

int verb_check(_unused_ Remote *r, const Arguments *a) {
    _cleanup_(config_freep) Config *config = NULL;
    Checker c = {0};
    Error error;

    if (config_load(a->config_path, &config, &error) < 0) {
        fail(&c, &error);
        return EXIT_FAILURE;
    }
    c.config = config;
    pass("The configuration %s is valid.", config->path);
    check_state_directory(&c);
    check_trust(&c);
    check_boot(&c);
    check_partitions(&c);
    check_network(&c);
    return c.failures > 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
