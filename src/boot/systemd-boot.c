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
#include "boot/detect.h"
#include "boot/efivars.h"
#include "boot/loader-entry.h"
#include "boot/uki.h"

#define SORT_KEY "0-update-engine"
#define EFI_VARIABLE(name) name "-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f"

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

/* Where we see the files that an entry needs. */
static char **files_of(const BootContext *c, const LoaderEntry *e) {
    static const char *const keys[] = {"linux", "efi", "uki", "initrd", "devicetree"};
    char **paths = NULL;

    for (size_t i = 0; i < ELEMENTSOF(keys); i++) {
        _cleanup_(strv_freep) char **files = loader_values(e->text, keys[i]);
        for (char **file = files; file && *file; file++) {
            _cleanup_free_ char *path = xasprintf("%s/%s", c->path, *file + strspn(*file, "/\\"));
            for (char *p = path + strlen(c->path); (p = strchr(p, '\\'));)
                *p = '/';
            strv_add(&paths, path);
        }
    }
    return paths;
}

/* systemd-boot hides an entry whose kernel is missing, and would start the other slot without a word. A unified kernel
 * image's own command line counts unless the entry has one, and under Secure Boot even then. */
static int check_files(const BootContext *c, const LoaderEntry *e, Error *error) {
    _cleanup_(strv_freep) char **paths = files_of(c, e);
    _cleanup_free_ char *options = loader_value(e->text, "options");
    bool overridden = !isempty(options) && !efi_secure_boot_is_on();

    for (char **path = paths; path && *path; path++) {
        if (access(*path, F_OK) < 0)
            return error_advise(error, ERROR_GENERIC, "have the postinstall step put it there",
                                "%s needs %s, which is missing", e->path, *path);

        _cleanup_free_ char *command_line = uki_section(*path, ".cmdline");
        if (!overridden && command_line_check_slot(c, command_line, slot_of(c, e->id), *path, error) < 0)
            return -1;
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

static char *read_efi_string(const char *name) {
    _cleanup_(buffer_done) Buffer value = {0};
    Error ignored;

    efivar_read(EFIVARS_FOLDER, name, &value, &ignored);
    return efi_string(value.data, value.size);
}

static int sdboot_started(const BootContext *c) {
    _cleanup_free_ char *name = read_efi_string(EFI_VARIABLE("LoaderEntrySelected"));
    _cleanup_free_ char *id = loader_entry_id(name);

    return slot_of(c, id);
}

static bool matches(const char *pattern, const char *id, const char *extension) {
    _cleanup_free_ char *name = xasprintf("%s%s", id, extension);

    return fnmatch(pattern, name, FNM_CASEFOLD) == 0;
}

/* Whether an entry that is no slot's can be the default while a slot is bootable. */
static bool outranks(const char *sort_key, const char *pattern, const char *id, const char *extension) {
    return !isempty(sort_key) && strcmp(sort_key, SORT_KEY) <= 0 &&
           (isempty(pattern) || matches(pattern, id, extension));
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
    if (!isempty(pattern) && !(matches(pattern, c->names[0], ".conf") && matches(pattern, c->names[1], ".conf")))
        boot_warn(warnings, "%s pins the default entry to '%s', which defeats both switch and rollback; %s.",
                  in_firmware ? "The EFI variable LoaderEntryDefault" : path, pattern,
                  in_firmware ? "run: bootctl set-default ''"
                              : "remove that line, or use a pattern that matches both slots' entries");
    return TAKE_PTR(pattern);
}

static bool is_used_by_a_slot(const BootContext *c, const Menu *m, const char *image) {
    for (const LoaderEntry *e = m->entries; e < m->entries + m->n_entries; e++) {
        _cleanup_(strv_freep) char **paths = slot_of(c, e->id) == SLOT_NONE ? NULL : files_of(c, e);

        for (char **path = paths; path && *path; path++)
            if (device_paths_overlap(*path, image))
                return true;
    }
    return false;
}

/* Each image in EFI/Linux is an entry by itself, whose place comes from its signed os-release. We cannot order those.
 */
static void check_images(const BootContext *c, const Menu *m, const char *pattern, char ***warnings) {
    _cleanup_free_ char *folder = xasprintf("%s/EFI/Linux", c->path);
    _cleanup_(strv_freep) char **names = NULL;
    Error ignored;

    if (list_directory(folder, &names, &ignored) < 0)
        return;
    for (char **name = names; *name; name++) {
        if (!has_extension(*name, ".efi"))
            continue;
        _cleanup_free_ char *path = xasprintf("%s/%s", folder, *name), *id = loader_entry_id(*name);
        _cleanup_free_ char *release = uki_section(path, ".osrel");
        _cleanup_free_ char *image_id = os_release_value(release, "IMAGE_ID"), *os_id = os_release_value(release, "ID");

        if (is_used_by_a_slot(c, m, path))
            boot_warn(warnings, "%s stays in the menu while its slot is bad; move it out of EFI/Linux.", path);
        else if (outranks(image_id ? image_id : os_id, pattern, id, ".efi"))
            boot_warn(warnings, "%s may be booted instead of either slot; move it out of EFI/Linux.", path);
    }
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
        } else if (is_live(e) && outranks(e->sort_key, pattern, e->id, ".conf"))
            boot_warn(warnings, "%s may be booted instead of either slot; give it a sort-key after '" SORT_KEY "'.",
                      e->path);
    }
    check_images(c, &m, pattern, warnings);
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
