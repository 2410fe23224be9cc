/* Calls boot.h from the command line: boot-driver CONFIG [VERB [SLOT]]. Prints the state afterwards as JSON.
 * The verb "change FIRST MARK MARK" takes any change, with the numbers of a BootChange. */
#include <signal.h>
#include <stdio.h>

#include "base/log.h"
#include "base/options.h"
#include "base/text.h"
#include "boot/boot.h"
#include "support/table.h"

/* The kinds of change that the slots' machine makes, without its refusals. */
static int perform(const Config *config, const char *verb, int slot, Error *error) {
    BootChange change = {.first = SLOT_NONE};
    BootState s;

    if ((streq(verb, "mark-good") && boot_repair(config, error) < 0) || boot_read(config, &s, error) < 0)
        return -1;
    if (s.booted == SLOT_NONE) {
        *error = s.doubt;
        return -1;
    }

    SlotMark good = s.opaque && s.slots[0] != SLOT_BAD && s.slots[1] != SLOT_BAD ? MARK_KEEP : MARK_GOOD;
    if (streq(verb, "mark-good"))
        change.marks[s.booted] = MARK_GOOD;
    else if (streq(verb, "mark-bad") && slot != SLOT_NONE) {
        change.marks[change.first = !slot] = good;
        change.marks[slot] = MARK_BAD;
    } else if (streq(verb, "activate") && slot != SLOT_NONE) {
        change.marks[change.first = slot] = MARK_TRIAL;
        change.marks[!slot] = good;
    } else if (streq(verb, "prefer") && slot != SLOT_NONE)
        change.marks[change.first = slot] = MARK_GOOD;
    else
        usage_error("unknown verb or slot");
    return boot_change(config, &change, error);
}

static int change_by_numbers(const Config *config, char *const *words, Error *error) {
    int n[3];

    for (size_t i = 0; i < ELEMENTSOF(n); i++)
        n[i] = (int) strtol(words[i], NULL, 10);
    return boot_change(config, &(BootChange){{(SlotMark) n[1], (SlotMark) n[2]}, n[0]}, error);
}

static void print_state(const BootState *s, char *const *warnings) {
    _cleanup_(buffer_done) Buffer json = {0};

    buffer_printf(
        &json,
        "{\"booted\": \"%s\", \"active\": \"%s\", \"A\": \"%s\", \"B\": \"%s\", \"untried\": \"%s%s\", \"boot_id\": ",
        slot_name(s->booted), slot_name(s->active), slot_state_name(s->slots[0]), slot_state_name(s->slots[1]),
        s->untried[0] ? "A" : "", s->untried[1] ? "B" : "");
    json_append_string(&json, s->boot_id);
    buffer_printf(&json, ", \"table\": \"%s\"", table_describe(&s->table).s);
    buffer_printf(&json, ", \"doubt\": ");
    json_append_string(&json, s->doubt.message);
    buffer_printf(&json, ", \"warnings\": [");
    for (size_t i = 0; i < strv_length(warnings); i++) {
        buffer_printf(&json, "%s", i > 0 ? ", " : "");
        json_append_string(&json, warnings[i]);
    }
    printf("%s]}\n", buffer_string(&json));
}

int main(int argc, char **argv) {
    _cleanup_(config_freep) Config *config = NULL;
    _cleanup_(strv_freep) char **warnings = NULL;
    BootState state;
    Error error;
    sigset_t blocked;

    /* As on the daemon's workers. */
    sigemptyset(&blocked);
    sigaddset(&blocked, SIGUSR1);
    sigprocmask(SIG_BLOCK, &blocked, NULL);
    signal(SIGPIPE, SIG_IGN);

    log_setup(LOG_INFO);
    if (argc < 2)
        usage_error("expected CONFIG [VERB [SLOT]]");
    if (config_load(argv[1], &config, &error) < 0 ||
        (argc == 6 ? change_by_numbers(config, argv + 3, &error) < 0
                   : argc > 2 && perform(config, argv[2], slot_from_name(argv[3]), &error) < 0))
        return log_failure(&error);

    int r = boot_read(config, &state, &error);
    boot_check(config, &warnings);
    print_state(&state, warnings);
    return r < 0 ? log_failure(&error) : 0;
}
