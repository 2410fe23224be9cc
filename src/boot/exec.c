/* A program with the verbs of RAUC's custom back end. */
#include "base/memory.h"
#include "boot/backend.h"
#include "boot/program.h"

/* name and value may be NULL, and so may ret_answer. */
static int call(const BootContext *c, const char *verb, const char *name, const char *value, char **ret_answer,
                Error *error) {
    char *const argv[] = {(char *) c->path, (char *) verb, (char *) name, (char *) value, NULL};
    _cleanup_(program_output_done) ProgramOutput output = {0};

    if (program_run(c->config, argv, &output, error) < 0)
        return -1;
    if (ret_answer)
        *ret_answer = program_show(c->config, output.out);
    return 0;
}

static int exec_started(const BootContext *c) {
    _cleanup_free_ char *answer = NULL;
    Error optional_verb;

    return call(c, "get-current", NULL, NULL, &answer, &optional_verb) < 0 ? SLOT_NONE : boot_slot_named(c, answer);
}

static int exec_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_free_ char *primary = NULL;

    if (call(c, "get-primary", NULL, NULL, &primary, error) < 0)
        return -1;
    ret->first = boot_slot_named(c, primary);
    if (ret->first == SLOT_NONE && *primary)
        return error_advise(error, ERROR_GENERIC, "give its names for the slots in Names= of [Boot]",
                            "'%s get-primary' answered '%s', not %s or %s", c->path, primary, c->names[0], c->names[1]);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        _cleanup_free_ char *answer = NULL;

        if (call(c, "get-state", c->names[slot], NULL, &answer, error) < 0)
            return -1;
        if (!streq(answer, "good") && !streq(answer, "bad"))
            return error_advise(error, ERROR_GENERIC, BOOT_MANUAL, "'%s get-state %s' answered '%s', not good or bad",
                                c->path, c->names[slot], answer);
        ret->slots[slot] = (BootSlot){.enabled = streq(answer, "good"), .untried = true};
    }
    if (ret->first != SLOT_NONE)
        return 0;

    /* Some name no primary slot while that slot reads as bad. */
    if (ret->slots[0].enabled && ret->slots[1].enabled)
        return error_advise(error, ERROR_GENERIC, BOOT_MANUAL, "'%s get-primary' answered nothing", c->path);
    ret->first = c->booted != SLOT_NONE && !ret->slots[c->booted].enabled ? c->booted : ret->slots[0].enabled;
    return 0;
}

static int set_states(const BootContext *c, const BootChange *change, SlotMark mark, Error *error) {
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (change->marks[slot] == mark &&
            call(c, "set-state", c->names[slot], mark == MARK_GOOD ? "good" : "bad", NULL, error) < 0)
            return -1;
    return 0;
}

static int set_primary(const BootContext *c, const BootChange *change, Error *error) {
    int slot = change->first;
    BootTable table = {0};

    /* Even if get-primary names this slot: it need not show a switch that is pending. */
    if (exec_read(c, &table, error) < 0 || call(c, "set-primary", c->names[slot], NULL, NULL, error) < 0)
        return -1;
    /* That has put the slot on trial, and only the running one can be told that it is good. */
    if (change->marks[slot] == MARK_KEEP && slot == c->booted && table.slots[slot].enabled)
        return call(c, "set-state", c->names[slot], "good", NULL, error);
    return 0;
}

static int exec_change(const BootContext *c, const BootChange *change, Error *error) {
    if ((change->first != SLOT_NONE && set_primary(c, change, error) < 0) ||
        set_states(c, change, MARK_GOOD, error) < 0)
        return -1;
    return set_states(c, change, MARK_BAD, error);
}

static void exec_check(const BootContext *c, char ***warnings) {
    _cleanup_free_ char *answer = NULL;
    Error expected;

    if (call(c, "get-state", "no_such_slot", NULL, &answer, &expected) == 0 && streq(answer, "good"))
        boot_warn(warnings,
                  "'%s get-state' calls even a slot good that does not exist; it must answer bad after 'set-state NAME "
                  "bad', or every update is refused.",
                  c->path);
}

const BootBackend boot_backend_exec = {
    .name = "exec",
    .default_names = {"A", "B"},
    .opaque = true,
    .started = exec_started,
    .read = exec_read,
    .change = exec_change,
    .check = exec_check,
};
