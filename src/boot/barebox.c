/* barebox's bootchooser, through the tool barebox-state, with RAUC's variables and priorities. The layout is fixed in
 * the device tree and has no room for a proven flag, so a slot that was marked good gets a slightly higher priority. */
#include "base/text.h"
#include "boot/backend.h"
#include "boot/detect.h"
#include "boot/program.h"

#define PREFIX "bootstate."
#define LOCKED PREFIX "attempts_locked"
#define PRIORITY_FIRST 20u
#define PRIORITY_SECOND 10u
/* Not 1: device trees often have 21 as a default. */
#define PROVEN_BONUS 2u

typedef struct Target {
    uint64_t priority, attempts;
} Target;

typedef struct Chooser {
    Target targets[N_SLOTS];
    bool has_lock; /* the variable is optional */
    uint64_t locked;
    bool has_prefix;
    char **lines; /* name=value, for the whole state */
} Chooser;

static void chooser_done(Chooser *b) {
    strv_free(b->lines);
}

static bool is_proven(Target t) {
    return t.priority == PRIORITY_FIRST + PROVEN_BONUS || t.priority == PRIORITY_SECOND + PROVEN_BONUS;
}

/* Of equals, bootchooser takes the one that it lists earlier. */
static int first_of(const Chooser *b) {
    return b->targets[1].priority > b->targets[0].priority;
}

static int run_tool(const BootContext *c, char *const *arguments, ProgramOutput *ret, Error *error) {
    const char *options[][2] = {{"--name", c->config->boot.state_name}, {"--input", c->config->boot.device_tree}};
    _cleanup_(strv_freep) char **argv = NULL;

    strv_add(&argv, c->path);
    for (; *arguments; arguments++)
        strv_add(&argv, *arguments);
    for (size_t i = 0; i < ELEMENTSOF(options); i++)
        if (options[i][1]) {
            strv_add(&argv, options[i][0]);
            strv_add(&argv, options[i][1]);
        }
    if (program_run(c->config, argv, ret, error) == 0)
        return 0;
    if (!error->advice)
        error->advice =
            "install dt-utils, make the state's device writable, and check Path=, StateName= and DeviceTree= in [Boot]";
    return -1;
}

/* How many lines give the variable a number. A string of several lines can look like one. In a state that is itself
 * called bootstate, the lines lack the prefix, which --set takes all the same. */
static unsigned look_up(const Chooser *b, const char *variable, uint64_t *ret) {
    unsigned n = 0;

    for (char **line = b->lines; line && *line; line++) {
        const char *rest = startswith(*line, b->has_prefix ? variable : variable + strlen(PREFIX));
        n += rest && *rest == '=' && parse_u64(rest + 1, ret);
    }
    return n;
}

static int get_number(const Chooser *b, const char *target, const char *name, uint64_t *ret, Error *error) {
    _cleanup_free_ char *variable = xasprintf(PREFIX "%s.%s", target, name);

    if (look_up(b, variable, ret) == 1)
        return 0;
    return error_advise(error, ERROR_GENERIC, "give bootchooser's targets in Names= of [Boot]",
                        "barebox's state has no single number %s", variable);
}

static int chooser_load(const BootContext *c, Chooser *b, Error *error) {
    _cleanup_(program_output_done) ProgramOutput output = {0};

    if (run_tool(c, (char *const[]){(char *) "--dump", NULL}, &output, error) < 0)
        return -1;
    /* The tool succeeds all the same. Its defaults enable a half-written slot, and a write would put them in the
     * place of all else that the state holds. */
    if (strstr(output.err, "Failed to load persistent state"))
        return error_advise(error, ERROR_GENERIC,
                            "boot once through bootchooser, and check that Linux has the same state node as barebox",
                            "barebox's state has no valid copy");
    for (char *rest = output.out, *line; (line = strsep(&rest, "\n"));) {
        strv_add(&b->lines, line);
        b->has_prefix |= startswith(line, PREFIX) != NULL;
    }
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (get_number(b, c->names[slot], "priority", &b->targets[slot].priority, error) < 0 ||
            get_number(b, c->names[slot], "remaining_attempts", &b->targets[slot].attempts, error) < 0)
            return -1;
    b->has_lock = look_up(b, LOCKED, &b->locked) > 0;
    return 0;
}

static int barebox_started(const BootContext *c) {
    _cleanup_(strv_freep) char **words = command_line_read();
    const char *name;
    int slot = SLOT_NONE;

    for (char **word = words; word && *word; word++)
        if ((name = startswith(*word, "bootchooser.active=")) || (name = startswith(*word, "bootstate.active=")))
            slot = boot_slot_named(c, name);
    return slot;
}

static int barebox_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_(chooser_done) Chooser b = {0};

    if (chooser_load(c, &b, error) < 0)
        return -1;
    ret->first = first_of(&b);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        Target t = b.targets[slot];

        ret->slots[slot] = (BootSlot){
            .enabled = t.priority > 0,
            .exhausted = t.attempts == 0,
            .trial = !is_proven(t),
            .untried = !is_proven(t) && t.attempts >= c->tries,
        };
    }
    return 0;
}

static Target change_target(const BootContext *c, Target t, SlotMark mark, bool is_first) {
    bool proven = mark == MARK_KEEP ? is_proven(t) : mark == MARK_GOOD;

    /* reset_attempts revives every target that has a priority. */
    if (mark == MARK_BAD || (mark == MARK_KEEP && t.priority == 0))
        return (Target){0};
    return (Target){.priority = (is_first ? PRIORITY_FIRST : PRIORITY_SECOND) + (proven ? PROVEN_BONUS : 0),
                    .attempts = mark == MARK_KEEP ? t.attempts : c->tries};
}

static void add_setting(char ***arguments, const char *target, const char *name, uint64_t old, uint64_t value) {
    _cleanup_free_ char *setting = xasprintf(PREFIX "%s%s%s=%u", target, *target ? "." : "", name, (unsigned) value);

    if (value == old)
        return;
    strv_add(arguments, "--set");
    strv_add(arguments, setting);
}

/* In one call, which writes and syncs the copies one after the other. */
static int barebox_change(const BootContext *c, const BootChange *change, Error *error) {
    _cleanup_(program_output_done) ProgramOutput output = {0};
    _cleanup_(strv_freep) char **arguments = NULL;
    _cleanup_(chooser_done) Chooser old = {0};
    Chooser new = {0};

    if (chooser_load(c, &old, error) < 0)
        return -1;

    int first = change->first != SLOT_NONE ? change->first : first_of(&old);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        Target was = old.targets[slot], t = change_target(c, was, change->marks[slot], slot == first);

        add_setting(&arguments, c->names[slot], "priority", was.priority, t.priority);
        add_setting(&arguments, c->names[slot], "remaining_attempts", was.attempts, t.attempts);
        new.targets[slot] = t;
    }

    /* The lock stops all counting, so a slot on trial would be booted for ever. */
    Target next = new.targets[first_of(&new)];
    if (old.has_lock)
        add_setting(&arguments, "", "attempts_locked", old.locked, is_proven(next) && next.attempts > 0);
    return arguments ? run_tool(c, arguments, &output, error) : 0;
}

/* Another target, such as a rescue system, has to come after both slots. */
static void check_other_target(const BootContext *c, const char *line, char ***warnings) {
    const char *start = startswith(line, PREFIX), *end = start ? strstr(start, ".priority=") : NULL;
    _cleanup_free_ char *name = end ? xstrndup(start, (size_t) (end - start)) : NULL;
    uint64_t priority;

    if (name && boot_slot_named(c, name) == SLOT_NONE && parse_u64(strchr(end, '=') + 1, &priority) &&
        priority >= PRIORITY_SECOND)
        boot_warn(warnings,
                  "bootchooser may start the target %s in place of a slot; give it a priority below %u, or name it in "
                  "Names=.",
                  name, PRIORITY_SECOND);
}

static void barebox_check(const BootContext *c, char ***warnings) {
    _cleanup_(chooser_done) Chooser b = {0};
    Error reported_by_read;

    if (chooser_load(c, &b, &reported_by_read) < 0)
        return;
    for (char **line = b.lines; line && *line; line++)
        check_other_target(c, *line, warnings);
    if (b.locked && !is_proven(b.targets[first_of(&b)]))
        boot_warn(warnings, LOCKED " is set while a slot is on trial, so nothing falls back from it; clear it with "
                                   "barebox-state, or mark the slot good.");
}

const BootBackend boot_backend_barebox = {
    .name = "barebox",
    .default_path = "/usr/bin/barebox-state",
    .default_names = {"system0", "system1"},
    .started = barebox_started,
    .read = barebox_read,
    .change = barebox_change,
    .check = barebox_check,
};
