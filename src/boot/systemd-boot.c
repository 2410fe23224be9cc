/* systemd-boot's boot counting. A slot has one entry, whose file name is its state: NAME.conf is good, NAME+3.conf
 * on trial, and NAME.inactive, which the bootloader does not read, bad. The entries' versions give the order. */
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <strings.h>
#include <unistd.h>

#include "base/device.h"
#include "base/fileio.h"
#include "base/textfile.h"
#include "boot/backend.h"
#include "boot/loader-entry.h"

#define SORT_KEY "0-update-engine"
#define EFI_VARIABLE(name) "/sys/firmware/efi/efivars/" name "-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f"

typedef struct Menu {
    char *folder;
    LoaderEntry *entries; /* in no order */
    size_t n_entries;
} Menu;

static void menu_done(Menu *m) {
    for (size_t i = 0; i < m->n_entries; i++)
        loader_entry_done(&m->entries[i]);
    free(m->entries);
    free(m->folder);
}

static bool has_extension(const char *name, const char *extension) {
    return strcasecmp(strempty(strrchr(name, '.')), extension) == 0;
}

static bool is_live(const LoaderEntry *e) {
    return has_extension(e->path, ".conf");
}

static bool is_exhausted(const LoaderEntry *e) {
    return e->counted && e->left == 0;
}

static int slot_of(const BootContext *c, const char *id) {
    return strcasecmp(id, c->names[0]) == 0 ? 0 : strcasecmp(id, c->names[1]) == 0 ? 1 : SLOT_NONE;
}

static int menu_load(const BootContext *c, Menu *m, Error *error) {
    _cleanup_(strv_freep) char **names = NULL;

    m->folder = xasprintf("%s/loader/entries", c->path);
    if (list_directory(m->folder, &names, error) < 0) {
        error->advice = "mount the boot partition, and name it in Path= of [Boot]";
        return -1;
    }
    for (char **name = names; *name; name++) {
        if (!has_extension(*name, ".conf") && !has_extension(*name, ".inactive"))
            continue;
        LoaderEntry *e = APPEND(m->entries, m->n_entries);
        if (loader_entry_load(m->folder, *name, e, error) == 0)
            continue;
        if (slot_of(c, e->id) != SLOT_NONE)
            return -1;
        loader_entry_done(e);
        m->n_entries--;
    }
    return 0;
}

static int merit(const LoaderEntry *e, bool prefer_inactive) {
    return !is_live(e) ? (prefer_inactive ? 3 : 0) : is_exhausted(e) ? 1 : 2;
}

/* A slot can have several files: a postinstall step may write the inactive one at any time. */
static LoaderEntry *menu_find(const BootContext *c, const Menu *m, int slot, bool prefer_inactive) {
    LoaderEntry *best = NULL;

    for (size_t i = 0; i < m->n_entries; i++) {
        LoaderEntry *e = &m->entries[i];
        if (slot_of(c, e->id) == slot && (!best || merit(e, prefer_inactive) > merit(best, prefer_inactive)))
            best = e;
    }
    return best;
}

static int report_missing(const BootContext *c, const Menu *m, int slot, Error *error) {
    return error_advise(error, ERROR_GENERIC, BOOT_MANUAL,
                        "slot %s has no boot entry: %s holds neither %s.conf nor %s.inactive", slot_name(slot),
                        m->folder, c->names[slot], c->names[slot]);
}

static int sdboot_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_(menu_done) Menu m = {0};
    const LoaderEntry *entries[N_SLOTS];

    if (menu_load(c, &m, error) < 0)
        return -1;
    for (int slot = 0; slot < N_SLOTS; slot++) {
        const LoaderEntry *e = entries[slot] = menu_find(c, &m, slot, false);
        if (!e && slot == c->booted)
            return report_missing(c, &m, slot, error);
        if (e && is_live(e))
            ret->slots[slot] = (BootSlot){.enabled = true,
                                          .exhausted = is_exhausted(e),
                                          .trial = e->counted,
                                          .untried = e->counted && e->done == 0};
    }
    ret->first = entries[1] && (!entries[0] || loader_entry_compare(entries[1], entries[0]) < 0);
    return 0;
}

/* systemd-boot hides an entry whose kernel is missing, and would start the other slot without a word. */
static int check_files(const BootContext *c, const LoaderEntry *e, Error *error) {
    static const char *const keys[] = {"linux", "efi", "uki", "initrd", "devicetree"};

    for (size_t i = 0; i < ELEMENTSOF(keys); i++) {
        _cleanup_(strv_freep) char **files = loader_values(e->text, keys[i]);
        for (char **file = files; file && *file; file++) {
            _cleanup_free_ char *path = xasprintf("%s/%s", c->path, *file + strspn(*file, "/\\"));
            for (char *p = path + strlen(c->path); (p = strchr(p, '\\'));)
                *p = '/';
            if (access(path, F_OK) < 0)
                return error_advise(error, ERROR_GENERIC, "have the postinstall step put it there",
                                    "%s needs %s, which is missing", e->path, path);
        }
    }
    return 0;
}

/* The kernel that a postinstall step copied must be on the medium before an entry points to it. */
static int sync_partition(const Menu *m, Error *error) {
    _cleanup_close_ int fd = open(m->folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    return fd < 0 || syncfs(fd) < 0 ? error_errno(error, ERROR_GENERIC, errno, "cannot sync %s", m->folder) : 0;
}

/* The entry's place in our order, or 0 if it is not in that form yet. */
static uint64_t serial_of(const LoaderEntry *e) {
    uint64_t serial;

    return streq(e->sort_key, SORT_KEY) && isempty(e->machine_id) && e->version[0] != '0' &&
                   parse_u64(e->version, &serial) && serial < UINT32_MAX
               ? serial
               : 0;
}

/* Where it can, this leaves the running slot's file alone: FAT is fragile. */
static int put_before(LoaderEntry *first, LoaderEntry *second, bool first_is_running, Error *error) {
    uint64_t high = serial_of(first), low = serial_of(second);

    if (low > 0 && high > low)
        return 0;
    if (first_is_running && high > 1)
        return loader_entry_set_order(second, SORT_KEY, high - 1, error);
    if (loader_entry_set_order(first, SORT_KEY, MAX(low, 1) + 1, error) < 0)
        return -1;
    return low > 0 ? 0 : loader_entry_set_order(second, SORT_KEY, 1, error);
}

/* Gives the entry the name that the mark calls for, and removes the slot's other live files. */
static int rename_entry(const BootContext *c, const Menu *m, const LoaderEntry *e, SlotMark mark, Error *error) {
    int slot = slot_of(c, e->id);
    _cleanup_free_ char *path =
        mark == MARK_TRIAL ? xasprintf("%s/%s+%u.conf", m->folder, c->names[slot], c->tries)
                           : xasprintf("%s/%s.%s", m->folder, c->names[slot], mark == MARK_GOOD ? "conf" : "inactive");

    if (!streq(e->path, path) && rename_durably(e->path, path, error) < 0)
        return -1;
    /* A name that differs only in case is the same file on FAT, and another one elsewhere. */
    for (const LoaderEntry *other = m->entries; other < m->entries + m->n_entries; other++)
        if (other != e && slot_of(c, other->id) == slot && is_live(other) && !device_paths_overlap(other->path, path) &&
            remove_durably(other->path, error) < 0)
            return -1;
    return 0;
}

static int apply_marks(const BootContext *c, const Menu *m, LoaderEntry *const *entries, const BootChange *change,
                       SlotMark mark, Error *error) {
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (change->marks[slot] == mark && entries[slot] && rename_entry(c, m, entries[slot], mark, error) < 0)
            return -1;
    return 0;
}

static int sdboot_change(const BootContext *c, const BootChange *change, Error *error) {
    _cleanup_(menu_done) Menu m = {0};
    LoaderEntry *entries[N_SLOTS];
    int first = change->first;

    if (menu_load(c, &m, error) < 0)
        return -1;
    for (int slot = 0; slot < N_SLOTS; slot++) {
        SlotMark mark = change->marks[slot];
        bool is_new = mark == MARK_TRIAL && slot != c->booted;

        entries[slot] = menu_find(c, &m, slot, is_new);
        if (!entries[slot] && (mark == MARK_GOOD || mark == MARK_TRIAL))
            return report_missing(c, &m, slot, error);
        if (is_new && (check_files(c, entries[slot], error) < 0 || sync_partition(&m, error) < 0))
            return -1;
    }

    /* The order is set while an entry that is about to appear is still hidden. A bad one needs no place in it. */
    if (first != SLOT_NONE && entries[0] && entries[1] && change->marks[!first] != MARK_BAD &&
        put_before(entries[first], entries[!first], first == c->booted, error) < 0)
        return -1;
    if (apply_marks(c, &m, entries, change, MARK_GOOD, error) < 0 ||
        apply_marks(c, &m, entries, change, MARK_TRIAL, error) < 0)
        return -1;
    return apply_marks(c, &m, entries, change, MARK_BAD, error);
}

/* Four bytes of attributes, then UTF-16. Our names are ASCII. */
static char *read_efi_string(const char *path) {
    _cleanup_(buffer_done) Buffer raw = {0}, text = {0};
    Error ignored;

    if (read_file(path, 4 * KIB, &raw, &ignored) == 0)
        for (size_t at = 4; at + 1 < raw.size && read_le(raw.data + at, 2) != 0; at += 2)
            buffer_append(&text, read_le(raw.data + at, 2) < 0x80 ? raw.data + at : (const uint8_t *) "?", 1);
    return buffer_take(&text);
}

static int sdboot_started(const BootContext *c) {
    _cleanup_free_ char *name = read_efi_string(EFI_VARIABLE("LoaderEntrySelected"));
    _cleanup_free_ char *id = loader_entry_id(name);

    return slot_of(c, id);
}

static bool matches(const char *pattern, const char *id) {
    _cleanup_free_ char *name = xasprintf("%s.conf", id);

    return fnmatch(pattern, name, FNM_CASEFOLD) == 0;
}

static char *check_default(const BootContext *c, char ***warnings) {
    _cleanup_free_ char *pattern = read_efi_string(EFI_VARIABLE("LoaderEntryDefault"));
    _cleanup_free_ char *path = xasprintf("%s/loader/loader.conf", c->path);
    _cleanup_free_ char *text = NULL;
    bool in_firmware = !isempty(pattern);
    Error ignored;

    if (!in_firmware && text_read_file(path, 64 * KIB, &text, &ignored) == 0) {
        free(pattern);
        pattern = loader_value(text, "default");
    }
    if (!isempty(pattern) && !(matches(pattern, c->names[0]) && matches(pattern, c->names[1])))
        boot_warn(warnings, "%s pins the default entry to '%s', which defeats both switch and rollback; %s.",
                  in_firmware ? "The EFI variable LoaderEntryDefault" : path, pattern,
                  in_firmware ? "run: bootctl set-default ''"
                              : "remove that line, or use a pattern that matches both slots' entries");
    return TAKE_PTR(pattern);
}

static void sdboot_check(const BootContext *c, char ***warnings) {
    _cleanup_free_ char *pattern = check_default(c, warnings);
    _cleanup_(menu_done) Menu m = {0};
    Error error;

    if (menu_load(c, &m, &error) < 0)
        return;
    boot_warn_if_full(m.folder, warnings);
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (slot != c->booted && !menu_find(c, &m, slot, false))
            boot_warn(warnings, "Slot %s has no boot entry; create %s/%s.inactive, unless the postinstall step does.",
                      slot_name(slot), m.folder, c->names[slot]);
    for (size_t i = 0; i < m.n_entries; i++) {
        const LoaderEntry *e = &m.entries[i];
        if (slot_of(c, e->id) != SLOT_NONE) {
            if (is_live(e) && check_files(c, e, &error) < 0)
                boot_warn_error(warnings, &error);
        } else if (is_live(e) && !isempty(e->sort_key) && strcmp(e->sort_key, SORT_KEY) <= 0 &&
                   (isempty(pattern) || matches(pattern, e->id)))
            boot_warn(warnings, "%s may be booted instead of either slot; give it a sort-key after '" SORT_KEY "'.",
                      e->path);
    }
}

const BootBackend boot_backend_systemd_boot = {
    .name = "systemd-boot",
    .default_path = "/boot",
    .default_names = {"slot-a", "slot-b"},
    .started = sdboot_started,
    .read = sdboot_read,
    .change = sdboot_change,
    .check_writable = boot_check_own_path,
    .check = sdboot_check,
};
