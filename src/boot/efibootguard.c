/* EFI Boot Guard. Each slot has a BGENV.DAT on a FAT partition of its own, and the higher revision boots.
 * Not through libebgenv, which truncates the file to rewrite it, never syncs, and probes and mounts disks by itself. */
#include <errno.h>
#include <linux/magic.h>
#include <lzma.h>
#include <sys/statvfs.h>
#include <sys/vfs.h>

#include "base/fileio.h"
#include "base/log.h"
#include "boot/backend.h"
#include "boot/detect.h"
#include "boot/efivars.h"
#include "boot/one-try.h"

/* The user data runs up to the CRC at the end. Its size is a build option of the bootloader. */
enum {
    AT_KERNEL = 0,
    AT_ARGUMENTS = 510,
    AT_IN_PROGRESS = 1020,
    AT_USTATE = 1021,
    AT_WATCHDOG = 1022,
    AT_REVISION = 1024,
    AT_USER_DATA = 1028,
    STRING_SIZE = 510,
    CRC_SIZE = 4,
};

/* At boot, INSTALLED becomes TESTING, and TESTING becomes FAILED with revision 0. The others boot as they are. */
typedef enum Ustate {
    USTATE_OK,
    USTATE_INSTALLED,
    USTATE_TESTING,
    USTATE_FAILED,
    USTATE_UNKNOWN,
} Ustate;

/* All zero for a bad slot. */
typedef struct Standing {
    uint32_t revision;
    uint8_t ustate;
} Standing;

typedef struct Environment {
    char *folder, *path, *backup_path;
    Buffer data; /* of the backup if the file is damaged, and empty if both are */
    Standing standing;
    bool damaged;
} Environment;

typedef struct Guard {
    Environment slots[N_SLOTS];
} Guard;

static void guard_done(Guard *g) {
    for (Environment *e = g->slots; e < g->slots + N_SLOTS; e++) {
        free(e->folder);
        free(e->path);
        free(e->backup_path);
        buffer_done(&e->data);
    }
}

static uint32_t checksum(const Buffer *data) {
    return lzma_crc32(data->data, data->size - CRC_SIZE, 0);
}

/* Leaves the buffer empty if the file is damaged, and fails if it cannot be read. */
static int read_sound(const char *path, Buffer *data, Error *error) {
    int r = read_file(path, 16 * MIB, data, error);

    if (r < 0 || data->size <= AT_USER_DATA + CRC_SIZE ||
        checksum(data) != read_le(data->data + data->size - CRC_SIZE, CRC_SIZE))
        buffer_truncate(data, 0);
    return r;
}

static int environment_load(const BootContext *c, int slot, Environment *e, Error *error) {
    Error ignored;

    e->folder = boot_slot_folder(c, slot);
    e->path = xasprintf("%s/BGENV.DAT", e->folder);
    e->backup_path = xasprintf("%s/BGENV.BAK", e->folder);

    int r = read_sound(e->path, &e->data, error);
    e->damaged = e->data.size == 0;
    if (e->damaged)
        read_sound(e->backup_path, &e->data, &ignored);
    else if (e->data.data[AT_IN_PROGRESS] != 1)
        e->standing = (Standing){(uint32_t) read_le(e->data.data + AT_REVISION, 4), e->data.data[AT_USTATE]};

    /* The bootloader may well see a file that we do not, so this is not a bad slot. */
    if (r < 0 && (error->errnum != ENOENT || e->data.size == 0)) {
        error->advice = "mount each slot's configuration partition on the folder in Path= that has the slot's name";
        return -1;
    }
    return 0;
}

static char *string_at(const Environment *e, size_t offset) {
    return e->data.size > 0 ? efi_string(e->data.data + offset, STRING_SIZE) : xstrdup("");
}

static int guard_load(const BootContext *c, Guard *g, Error *error) {
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (environment_load(c, slot, &g->slots[slot], error) < 0)
            return -1;
    if (c->booted == SLOT_NONE)
        return 0;

    /* With the partitions swapped, we would disable the running system and leave the one that we overwrite. */
    _cleanup_free_ char *arguments = string_at(&g->slots[c->booted], AT_ARGUMENTS);
    return command_line_check_slot(c, arguments, c->booted, g->slots[c->booted].path, error);
}

static BootTable table_of(const BootContext *c, const Guard *g) {
    uint32_t a = g->slots[0].standing.revision, b = g->slots[1].standing.revision;
    /* In a tie, the bootloader takes the partition that the firmware lists first. */
    BootTable table = {.first = a == b ? c->booted == 1 : b > a};

    for (int slot = 0; slot < N_SLOTS; slot++) {
        Standing s = g->slots[slot].standing;

        if (s.revision > 0 || s.ustate == USTATE_FAILED)
            table.slots[slot] = (BootSlot){.enabled = true,
                                           .exhausted = s.ustate == USTATE_TESTING || s.revision == 0,
                                           .trial = s.ustate != USTATE_OK,
                                           .untried = s.ustate == USTATE_INSTALLED};
    }
    return table;
}

static int report_damage(const Environment *e, Error *error) {
    return error_advise(error, ERROR_GENERIC,
                        e->data.size > 0 ? "run 'update-enginectl mark-good' to restore it from its backup"
                                         : "make a new one with bg_setenv --filepath, --kernel, --args and --watchdog",
                        "%s is damaged", e->path);
}

static int guard_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_(guard_done) Guard g = {0};

    if (guard_load(c, &g, error) < 0)
        return -1;
    if (c->booted != SLOT_NONE && g.slots[c->booted].damaged)
        return report_damage(&g.slots[c->booted], error);
    *ret = table_of(c, &g);
    return 0;
}

/* Whether the environment would start its own slot. */
static int check_target(const BootContext *c, const Guard *g, int slot, Error *error) {
    const Environment *e = &g->slots[slot], *other = &g->slots[!slot];
    _cleanup_free_ char *kernel = string_at(e, AT_KERNEL), *arguments = string_at(e, AT_ARGUMENTS);
    _cleanup_free_ char *other_kernel = string_at(other, AT_KERNEL), *other_arguments = string_at(other, AT_ARGUMENTS);

    if (e->data.size == 0)
        return report_damage(e, error);
    if (isempty(kernel) || (streq(kernel, other_kernel) && streq(arguments, other_arguments)))
        return error_advise(error, ERROR_GENERIC, "set its kernel and arguments with bg_setenv --preserve --filepath",
                            "%s %s", e->path,
                            isempty(kernel) ? "names no kernel" : "starts the same system as the other slot's");
    return command_line_check_slot(c, arguments, slot, e->path, error);
}

/* Returns whether that changed the data. */
static bool put_standing(Buffer *data, Standing s) {
    uint8_t *p = data->data;
    bool differs = p[AT_IN_PROGRESS] != 0 || p[AT_USTATE] != s.ustate || read_le(p + AT_REVISION, 4) != s.revision;

    p[AT_IN_PROGRESS] = 0;
    p[AT_USTATE] = s.ustate;
    write_le(p + AT_REVISION, 4, s.revision);
    write_le(p + data->size - CRC_SIZE, CRC_SIZE, checksum(data));
    return differs;
}

/* The state and the CRC are in different sectors, so the file is replaced. */
static int environment_write(Environment *e, Standing s, Error *error) {
    if (e->data.size == 0 || (!put_standing(&e->data, s) && !e->damaged))
        return 0;
    if (replace_file(e->path, e->data.data, e->data.size, error) < 0)
        return -1;
    if (e->damaged)
        log_warning("Restored %s from its backup.", e->path);
    return 0;
}

static bool has_room(const Environment *e, unsigned copies) {
    struct statvfs fs;

    return statvfs(e->folder, &fs) < 0 || fs.f_blocks == 0 ||
           fs.f_bavail >= copies * DIV_ROUND_UP(e->data.size, fs.f_frsize);
}

/* The bootloader and its tools write in place, and nothing else knows the slot's kernel. The backup is that of a bad
 * slot, so it changes only with the settings. It must not take the room that replacing the file needs. */
static void back_up(Environment *e) {
    _cleanup_(buffer_done) Buffer old = {0};
    Error error;

    if (e->data.size == 0)
        return;
    put_standing(&e->data, (Standing){0});
    bool exists = read_sound(e->backup_path, &old, &error) == 0;
    if ((old.size == e->data.size && memcmp(old.data, e->data.data, old.size) == 0) || (!exists && !has_room(e, 2)))
        return;
    if (replace_file(e->backup_path, e->data.data, e->data.size, &error) < 0)
        log_warning("%s.", error.message);
}

/* With second_leads, the second slot outranks the first until that is written too. */
static void plan_standings(const Guard *g, const OneTry *plan, bool second_leads, Standing ret[static N_SLOTS]) {
    Standing *first = &ret[plan->table.first], *second = &ret[!plan->table.first];

    for (int slot = 0; slot < N_SLOTS; slot++) {
        const BootSlot *s = &plan->table.slots[slot];

        ret[slot] = s->enabled ? g->slots[slot].standing : (Standing){0};
        /* A slot that fails its try falls back on the other even at revision 0, so only plan->once is counted. */
        if (plan->ready[slot])
            ret[slot] = (Standing){MAX(ret[slot].revision, 1), slot == plan->once ? USTATE_INSTALLED
                                                               : s->trial         ? USTATE_UNKNOWN
                                                                                  : USTATE_OK};
    }
    if (second_leads)
        second->revision = MIN(g->slots[plan->table.first].standing.revision, UINT32_MAX - 2) + 1;
    if (first->revision == 0 || first->revision > second->revision)
        return;
    if (second->revision == UINT32_MAX)
        second->revision = 1;
    first->revision = second->revision + 1;
}

static int guard_change(const BootContext *c, const BootChange *change, Error *error) {
    _cleanup_(guard_done) Guard g = {0};
    Standing standings[N_SLOTS];
    int here = c->booted;

    if (guard_load(c, &g, error) < 0)
        return -1;
    if (g.slots[here].data.size == 0)
        return report_damage(&g.slots[here], error);

    BootTable now = table_of(c, &g);
    if (g.slots[here].damaged && !now.slots[!here].untried)
        now.first = here;
    const OneTry plan = one_try_plan(&now, change);
    if (plan.ready[!here] && change->marks[!here] != MARK_KEEP && check_target(c, &g, !here, error) < 0)
        return -1;

    /* A try must find its fallback in place. Otherwise the slot that boots is settled before the other is touched. */
    int first = plan.table.first;
    int start = plan.once == first && (!now.slots[!first].enabled || now.slots[!first].exhausted) ? !first : first;
    /* Until the try is set up nothing is counted, so a slot that is good has to be ahead meanwhile. */
    plan_standings(&g, &plan, start != first && !plan.table.slots[start].trial, standings);
    if (start != first && now.slots[first].enabled && !now.slots[first].trial &&
        environment_write(&g.slots[first], (Standing){standings[first].revision, USTATE_OK}, error) < 0)
        return -1;
    if (environment_write(&g.slots[start], standings[start], error) < 0 ||
        environment_write(&g.slots[!start], standings[!start], error) < 0)
        return -1;
    for (int slot = 0; slot < N_SLOTS; slot++)
        back_up(&g.slots[slot]);
    return 0;
}

static int guard_check_writable(const BootContext *c, Error *error) {
    _cleanup_(guard_done) Guard g = {0};

    if (guard_load(c, &g, error) < 0 || boot_path_check_writable(g.slots[0].folder, error) < 0)
        return -1;
    return boot_path_check_writable(g.slots[1].folder, error);
}

static bool is_top_of_fat(const char *folder) {
    _cleanup_free_ char *parent = xasprintf("%s/..", folder);
    struct stat inner, outer;
    struct statfs fs;

    return statfs(folder, &fs) == 0 && fs.f_type == MSDOS_SUPER_MAGIC && stat(folder, &inner) == 0 &&
           stat(parent, &outer) == 0 && inner.st_dev != outer.st_dev;
}

static void check_environment(const Environment *e, char ***warnings) {
    if (!is_top_of_fat(e->folder))
        boot_warn(warnings, "EFI Boot Guard does not see %s; mount the slot's own FAT partition on that folder.",
                  e->path);
    if (e->data.size == 0)
        return;
    if (read_le(e->data.data + AT_WATCHDOG, 2) == 0)
        boot_warn(
            warnings,
            "%s turns the watchdog off, so a kernel that hangs or does not load is not rolled back; set a timeout "
            "with bg_setenv --preserve --filepath and --watchdog, if EFI Boot Guard supports the board's.",
            e->path);
    if (!has_room(e, 1))
        boot_warn(warnings,
                  "There is no room for a second copy of %s, so it is written in place, which a power cut can damage; "
                  "free some space.",
                  e->path);
}

static void guard_check(const BootContext *c, char ***warnings) {
    _cleanup_(guard_done) Guard g = {0};
    Error error;

    if (guard_load(c, &g, &error) < 0)
        return;
    for (int slot = 0; slot < N_SLOTS; slot++) {
        const Environment *e = &g.slots[slot];

        check_environment(e, warnings);
        if (slot != c->booted && (e->damaged ? report_damage(e, &error) : check_target(c, &g, slot, &error)) < 0)
            boot_warn_error(warnings, &error);
    }
}

const BootBackend boot_backend_efibootguard = {
    .name = "efibootguard",
    .default_path = "/boot",
    .default_names = {"slot-a", "slot-b"},
    .folder_for_each_slot = true,
    .read = guard_read,
    .change = guard_change,
    .check_writable = guard_check_writable,
    .check = guard_check,
};
