/* A text file in place of a bootloader, for trying the engine out and for tests. */
#include <bsd/string.h>
#include <errno.h>
#include <strings.h>

#include "base/fileio.h"
#include "base/text.h"
#include "boot/backend.h"

typedef struct File {
    char *path;
    BootState state;
    Buffer other_lines;
} File;

static void file_done(File *f) {
    free(f->path);
    buffer_done(&f->other_lines);
}

static bool parse_slot_state(const char *value, SlotState *ret) {
    for (*ret = SLOT_BAD; *ret <= SLOT_GOOD; (*ret)++)
        if (strcasecmp(value, slot_state_name(*ret)) == 0)
            return true;
    return false;
}

static bool parse_line(File *f, const char *line) {
    _cleanup_free_ char *copy = xstrdup(line);
    char *key, *value;

    if (text_split_pair(copy, &key, &value)) {
        if (strcasecmp(key, "Booted") == 0)
            return (f->state.booted = slot_from_name(value)) != SLOT_NONE;
        if (strcasecmp(key, "Active") == 0)
            return (f->state.active = slot_from_name(value)) != SLOT_NONE;
        if (slot_from_name(key) != SLOT_NONE)
            return parse_slot_state(value, &f->state.slots[slot_from_name(key)]);
        if (strcasecmp(key, "BootId") == 0)
            strlcpy(f->state.boot_id, value, sizeof(f->state.boot_id));
    }
    if (*line)
        buffer_printf(&f->other_lines, "%s\n", line);
    return true;
}

static int file_load(const Config *config, File *f, Error *error) {
    _cleanup_free_ char *text = NULL;

    f->path = config->boot.path ? xstrdup(config->boot.path) : xasprintf("%s/boot", config->state_directory);
    f->state = (BootState){.slots = {SLOT_GOOD, SLOT_BAD}};
    if (text_read_file(f->path, 64 * KIB, &text, error) < 0) {
        if (error->errnum != ENOENT)
            return -1;
        if (config->boot.booted == 1)
            f->state = (BootState){.booted = 1, .active = 1, .slots = {SLOT_BAD, SLOT_GOOD}};
        return 0;
    }
    for (char *rest = text, *line; (line = strsep(&rest, "\n"));)
        if (!parse_line(f, line))
            return error_advise(error, ERROR_GENERIC, "use A or B, and good, trial or bad",
                                "%s has the invalid line '%s'", f->path, line);
    return 0;
}

static int file_read(const Config *config, BootState *state, Error *error) {
    _cleanup_(file_done) File f = {0};

    if (file_load(config, &f, error) < 0)
        return -1;
    if (!f.state.boot_id[0])
        strlcpy(f.state.boot_id, state->boot_id, sizeof(f.state.boot_id));
    *state = f.state;
    for (int slot = 0; slot < N_SLOTS; slot++)
        state->untried[slot] = slot == state->active && slot != state->booted && state->slots[slot] == SLOT_TRIAL;
    return 0;
}

static int file_set(const Config *config, int slot, SlotState state, Error *error) {
    _cleanup_(file_done) File f = {0};

    if (file_load(config, &f, error) < 0)
        return -1;
    f.state.slots[slot] = state;
    if (state == SLOT_TRIAL)
        f.state.active = slot;
    else if (state == SLOT_BAD)
        f.state.active = !slot;

    _cleanup_free_ char *text =
        xasprintf("Booted=%s\nActive=%s\nA=%s\nB=%s\n%s", slot_name(f.state.booted), slot_name(f.state.active),
                  slot_state_name(f.state.slots[0]), slot_state_name(f.state.slots[1]), buffer_string(&f.other_lines));
    return write_file_atomic(f.path, text, strlen(text), 0644, error);
}

static int file_mark_bad(const Config *config, int slot, Error *error) {
    return file_set(config, slot, SLOT_BAD, error);
}

static int file_activate(const Config *config, int slot, Error *error) {
    return file_set(config, slot, SLOT_TRIAL, error);
}

static int file_mark_good(const Config *config, int slot, Error *error) {
    return file_set(config, slot, SLOT_GOOD, error);
}

const BootBackend boot_backend_file = {
    .name = "file",
    .read = file_read,
    .mark_bad = file_mark_bad,
    .activate = file_activate,
    .mark_good = file_mark_good,
};
