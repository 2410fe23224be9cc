/* A text file in place of a bootloader, for trying the engine out and for tests. */
#include <bsd/string.h>
#include <errno.h>
#include <strings.h>

#include "base/fileio.h"
#include "base/textfile.h"
#include "boot/backend.h"

typedef struct File {
    char *path, *text;
    BootState state;
    Buffer other_lines;
} File;

static void file_done(File *f) {
    free(f->path);
    free(f->text);
    buffer_done(&f->other_lines);
}

static bool parse_slot(const char *value, int *ret) {
    if (slot_from_name(value) == SLOT_NONE)
        return false;
    *ret = slot_from_name(value);
    return true;
}

static bool parse_slot_state(const char *value, SlotState *ret) {
    for (SlotState state = SLOT_BAD; state <= SLOT_GOOD; state++)
        if (strcasecmp(value, slot_state_name(state)) == 0) {
            *ret = state;
            return true;
        }
    return false;
}

static bool parse_line(File *f, const char *line) {
    _cleanup_free_ char *copy = xstrdup(line);
    char *key, *value;

    if (text_split_pair(copy, &key, &value)) {
        if (strcasecmp(key, "Booted") == 0)
            return parse_slot(value, &f->state.booted);
        if (strcasecmp(key, "Active") == 0)
            return parse_slot(value, &f->state.active);
        if (slot_from_name(key) != SLOT_NONE)
            return parse_slot_state(value, &f->state.slots[slot_from_name(key)]);
        if (strcasecmp(key, "BootId") == 0)
            strlcpy(f->state.boot_id, value, sizeof(f->state.boot_id));
    }
    if (*line)
        buffer_printf(&f->other_lines, "%s\n", line);
    return true;
}

static int file_load(const BootContext *c, File *f, Error *error) {
    int initial = c->config->boot.booted == SLOT_NONE ? 0 : c->config->boot.booted, r = 0;

    f->path = c->path ? xstrdup(c->path) : xasprintf("%s/boot", c->config->state_directory);
    f->state = (BootState){.booted = initial, .active = initial};
    f->state.slots[initial] = SLOT_GOOD;
    if (text_read_file(f->path, 64 * KIB, &f->text, error) < 0)
        return error->errnum == ENOENT ? 0 : -1;

    _cleanup_free_ char *copy = xstrdup(f->text);
    for (char *rest = copy, *line; (line = strsep(&rest, "\n"));)
        if (!parse_line(f, line) && r == 0)
            r = error_advise(error, ERROR_GENERIC, "use A or B, and good, trial or bad", "%s has the invalid line '%s'",
                             f->path, line);
    return r;
}

static void file_identify(const BootContext *c, BootState *state) {
    _cleanup_(file_done) File f = {0};
    Error reported_by_read;

    file_load(c, &f, &reported_by_read);
    state->booted = f.state.booted;
    if (f.state.boot_id[0])
        strlcpy(state->boot_id, f.state.boot_id, sizeof(state->boot_id));
}

static int file_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_(file_done) File f = {0};

    if (file_load(c, &f, error) < 0)
        return -1;
    ret->first = f.state.active;
    for (int slot = 0; slot < N_SLOTS; slot++) {
        bool trial = f.state.slots[slot] == SLOT_TRIAL;
        ret->slots[slot] = (BootSlot){.enabled = f.state.slots[slot] != SLOT_BAD, .trial = trial, .untried = trial};
    }
    return 0;
}

static int file_change(const BootContext *c, const BootChange *change, Error *error) {
    _cleanup_(file_done) File f = {0};

    if (file_load(c, &f, error) < 0)
        return -1;
    if (change->first != SLOT_NONE)
        f.state.active = change->first;
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (change->marks[slot] != MARK_KEEP)
            f.state.slots[slot] = slot_state_after(change->marks[slot]);

    _cleanup_free_ char *text =
        xasprintf("Booted=%s\nActive=%s\nA=%s\nB=%s\n%s", slot_name(f.state.booted), slot_name(f.state.active),
                  slot_state_name(f.state.slots[0]), slot_state_name(f.state.slots[1]), buffer_string(&f.other_lines));
    return streq(text, strempty(f.text)) ? 0 : replace_file(f.path, text, strlen(text), error);
}

static void file_check(_unused_ const BootContext *c, char ***warnings) {
    boot_warn(warnings, "No bootloader reads the file back end; set Backend= in [Boot] on a real device.");
}

const BootBackend boot_backend_file = {
    .name = "file",
    .identify = file_identify,
    .read = file_read,
    .change = file_change,
    .check_writable = boot_check_own_path,
    .check = file_check,
};
