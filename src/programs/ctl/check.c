/* Tests a device's set-up, without the daemon and without writing anything. */
#include <errno.h>
#include <glob.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/timex.h>
#include <time.h>
#include <unistd.h>

#include "boot/boot.h"
#include "engine/decryption.h"
#include "engine/hook-files.h"
#include "fleet/server.h"
#include "payload/trust.h"
#include "programs/ctl/check.h"
#include "programs/ctl/ctl.h"
#include "slots/directory.h"

#define YEAR_2200 UINT64_C(7258118400)
#define SECONDS_PER_DAY 86400
#define UNIT_FOLDERS "{/etc,/run,/usr/local/lib,/usr/lib,/lib}/systemd/system/"

void say(Checker *c, Grade verdict, char *text) {
    static const char *const labels[] = {"ok", "warn", "FAIL"}, *const names[] = {"ok", "warn", "fail"};
    _cleanup_(buffer_done) Buffer message = {0};

    json_append_string(&message, text_make_printable(text));
    if (c->json)
        printf("%s\n    {\"topic\": \"%s\", \"verdict\": \"%s\", \"message\": %s}", c->lines > 0 ? "," : "", c->topic,
               names[verdict], buffer_string(&message));
    else
        printf("%-5s %s\n", labels[verdict], text);
    c->lines++;
    c->failures += verdict == VERDICT_FAIL;
    free(text);
}

void fail_with(Checker *c, const Error *error) {
    Error shown = *error;

    if ((error->errnum == EACCES || error->errnum == EPERM) && geteuid() != 0)
        shown.advice = "run this as root";
    say(c, VERDICT_FAIL, error_sentence(&shown));
}

static void check_state_directory(Checker *c) {
    Error error;

    if (directory_check(c->config, &error) < 0)
        fail_with(c, &error);
    else
        pass(c, "The state directory %s is writable, and lasts.", c->config->state_directory);
}

static void check_trust(Checker *c) {
    const Config *config = c->config;

    check_signers(c);
    if (config->allow_unsigned)
        warn(c, "Anyone's payload is accepted; set AllowUnsigned=no on a real device.");
    if (!config->compatible)
        warn(c, "Payloads for other products are accepted; set Compatible= if one key signs for several.");
}

static void check_decryption(Checker *c) {
    const char *key = c->config->decryption_key;
    Label fingerprint;
    struct stat st;
    Error error;

    if (!key)
        return;
    if (decryption_test(c->config, &fingerprint, &error) < 0)
        fail_with(c, &error);
    else
        pass(c, "The decryption key %s works.", fingerprint.s);

    const char *secret = key[0] == '/' ? key : strstr(key, "pin-value=") ? c->config->path : NULL;
    if (secret && stat(secret, &st) == 0 && st.st_mode & S_IROTH)
        warn(c, "Every user can read %s, and so decrypt payloads; %s.", secret,
             secret == key ? "run 'chmod 600' on it" : "give the PIN by pin-source= in a file that only root reads");
}

static void check_build_time(Checker *c) {
    static const char cure[] = "give BUILD_TIMESTAMP= or BuildTime= in seconds since 1970, as 'date +%s' prints them";
    uint64_t built = c->config->build_time, now = (uint64_t) time(NULL);
    bool clock_is_right = adjtimex(&(struct timex){0}) == TIME_OK;

    if (c->config->allow_downgrade)
        return;
    if (built == 0)
        warn(c, "Downgrades cannot be told, because %s has no number in BUILD_TIMESTAMP=; %s.", c->config->os_release,
             cure);
    else if (built < BUILD_TIME_PLAUSIBLE)
        warn(c, "The build time %" PRIu64 " is before the year 2000, so downgrades cannot be told; %s.", built, cure);
    else if (built >= YEAR_2200 || (built > now + SECONDS_PER_DAY && clock_is_right))
        fail(c, "The build time %" PRIu64 " lies in the future, so every payload is refused as older; %s.", built,
             cure);
    else if (built > now + SECONDS_PER_DAY)
        warn(c, "The build time %" PRIu64 " is later than the clock; unless the clock is wrong, %s.", built, cure);
}

static void check_boot(Checker *c) {
    _cleanup_(strv_freep) char **warnings = NULL;
    BootState state;
    Error error;

    if (boot_read(c->config, &state, &error) < 0)
        fail_with(c, &error);
    else if (state.booted == SLOT_NONE)
        fail_with(c, &state.doubt);
    else {
        pass(c, "Boot back end %s: slot %s is running, A is %s, B is %s.", c->config->boot.backend,
             slot_name(state.booted), slot_state_name(state.slots[0]), slot_state_name(state.slots[1]));
        if (boot_check_writable(c->config, &error) < 0)
            fail_with(c, &error);
    }
    c->booted = state.booted;
    c->has_fallback = state.booted != SLOT_NONE && state.table.slots[!state.booted].enabled;

    boot_check(c->config, &warnings);
    for (size_t i = 0; warnings && warnings[i]; i++)
        warn(c, "%s", warnings[i]);
}

/* Whether systemd has a file that matches, other than a mask. */
static bool has_unit_file(const char *pattern) {
    _cleanup_free_ char *everywhere = xasprintf(UNIT_FOLDERS "%s", pattern);
    _cleanup_(globfree) glob_t found = {0};
    struct stat st;

    return glob(everywhere, GLOB_BRACE, NULL, &found) == 0 && stat(found.gl_pathv[0], &st) == 0 && S_ISREG(st.st_mode);
}

static void check_units(Checker *c) {
    if (streq(c->config->boot.backend, "file"))
        return;
    if (!has_unit_file("*.{wants,requires}/update-engine-mark-good.service"))
        warn(c, "Every update is rolled back unless something marks the boot good; run 'systemctl enable "
                "update-engine-mark-good' in the image.");
    if (streq(c->config->boot.backend, "systemd-boot") && has_unit_file("systemd-bless-boot.service") &&
        !has_unit_file("systemd-bless-boot.service.d/update-engine.conf"))
        warn(c, "systemd-bless-boot marks a slot good before it has finished booting, which defeats the rollback; "
                "install our drop-in for it, or mask it.");
}

static void check_hooks(Checker *c) {
    _cleanup_(strv_freep) char **paths = NULL;
    const char *location = c->config->hooks;
    Error error;

    if (hook_files_list(location, &paths, &error) < 0)
        fail_with(c, &error);
    else if (!streq(location, HOOKS_DEFAULT_PATH) && access(location, F_OK) < 0)
        fail(c, "No hook is asked, because %s does not exist; mend Hooks=.", location);
    for (char **path = paths; path && *path; path++)
        if (hook_file_check(*path, &error) < 0)
            fail_with(c, &error);
        else
            pass(c, "The hook %s can run.", *path);
}

static void check_poll(Checker *c) {
    const Config *config = c->config;
    Error error;

    if (!server_url(config))
        return;
    if (server_check_choice(config, &error) < 0 || server_check(config, &error) < 0)
        fail_with(c, &error);
    else if (server_protocol(config)->conclude && !streq(config->boot.backend, "file") &&
             !has_unit_file("*.{wants,requires}/update-engine-fleet.service"))
        warn(c, "The server hears how an update went only at the next poll; run 'systemctl enable "
                "update-engine-fleet' in the image.");
}

static void check_all(Checker *c) {
    static const struct {
        const char *topic;
        void (*run)(Checker *c);
    } checks[] = {
        {"state", check_state_directory}, {"trust", check_trust},
        {"trust", check_build_time},      {"boot", check_boot},
        {"units", check_units},           {"partitions", check_partitions},
        {"snapshots", check_snapshots},   {"hooks", check_hooks},
        {"network", check_network},       {"poll", check_poll},
        {"decryption", check_decryption},
    };

    pass(c, "The configuration %s is valid.", c->config->path);
    for (size_t i = 0; i < ELEMENTSOF(checks); i++) {
        c->topic = checks[i].topic;
        checks[i].run(c);
    }
}

int verb_check(_unused_ Remote *r, const Arguments *a) {
    _cleanup_(config_freep) Config *config = NULL;
    Checker c = {.topic = "configuration", .json = a->json};
    Error error;

    if (c.json)
        printf("{\n  \"checks\": [");
    if (config_load(a->config_path, &config, &error) < 0)
        fail_with(&c, &error);
    else {
        c.config = config;
        check_all(&c);
    }
    if (c.json)
        printf("\n  ],\n  \"ok\": %s\n}\n", c.failures == 0 ? "true" : "false");
    return c.failures > 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
