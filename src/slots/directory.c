#include "slots/directory.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <mntent.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/device.h"
#include "base/fileio.h"
#include "base/log.h"

#define STATE_SIZE_MAX (16 * MIB)
/* Enough for a full record, the last error, and the checkpoint of a dozen partitions. */
#define STATE_ROOM (16 * KIB)
#define POWERWASH_SIZE (sizeof("Slot=A\n") - 1)

char *directory_path(const Config *config, const char *name) {
    return xasprintf("%s/%s", config->state_directory, name);
}

/* Where an overlay keeps its changes, or NULL. */
static char *find_upper_directory(dev_t device) {
    FILE *mounts = setmntent("/proc/self/mounts", "re");
    char strings[4 * PATH_MAX], *upper = NULL;
    struct mntent entry;
    struct stat st;

    while (mounts && !upper && getmntent_r(mounts, &entry, strings, sizeof(strings))) {
        const char *option = streq(entry.mnt_type, "overlay") ? hasmntopt(&entry, "upperdir") : NULL;
        if (option && stat(entry.mnt_dir, &st) == 0 && st.st_dev == device)
            upper = xstrndup(option + strlen("upperdir="), strcspn(option, ",") - strlen("upperdir="));
    }
    if (mounts)
        endmntent(mounts);
    return upper;
}

static const char *kind_of_memory(const char *path, const struct stat *st) {
    _cleanup_free_ char *link = xasprintf("/sys/dev/block/%u:%u", major(st->st_dev), minor(st->st_dev));
    _cleanup_free_ char *disk = realpath(link, NULL);
    struct statfs fs;

    if (disk && (strstr(disk, "/block/zram") || strstr(disk, "/block/ram")))
        return "a RAM disk";
    if (statfs(path, &fs) < 0)
        return NULL;
    return fs.f_type == TMPFS_MAGIC ? "tmpfs" : (uint32_t) fs.f_type == RAMFS_MAGIC ? "ramfs" : NULL;
}

/* Only a file that has no other home keeps all its pages when it is told to drop them. */
static bool stays_in_memory(const Config *config) {
    _cleanup_free_ char *path = directory_path(config, "state.spare");
    _cleanup_close_ int fd = open(path, O_RDONLY | O_CLOEXEC);
    void *page = fd < 0 ? MAP_FAILED : mmap(NULL, 1, PROT_READ, MAP_SHARED, fd, 0);
    unsigned char resident = 1;

    if (page == MAP_FAILED)
        return false;
    /* More than once, since somebody else may be reading it. */
    for (int i = 0; i < 3 && resident & 1; i++)
        if (fdatasync(fd) < 0 || posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED) != 0 || mincore(page, 1, &resident) < 0)
            resident = 0;
    munmap(page, 1);
    return resident & 1;
}

int path_check_lasting(const Config *config, const char *wanted, Error *error) {
    struct stat st = {0}, slot;
    _cleanup_free_ char *path = nearest_existing(wanted, &st);
    _cleanup_free_ char *upper = find_upper_directory(st.st_dev);

    /* Files that stand in for slots, beside the state, last no longer than it does. */
    if (config->n_partitions > 0 && stat(config->partitions[0].path[0], &slot) == 0 && S_ISREG(slot.st_mode) &&
        slot.st_dev == st.st_dev)
        return 0;

    /* An initramfs leaves the upper directory out of reach. */
    const char *memory = !upper                    ? kind_of_memory(path, &st)
                         : stat(upper, &st) == 0   ? kind_of_memory(upper, &st)
                         : stays_in_memory(config) ? "memory"
                                                   : NULL;
    return memory ? error_set(error, ERROR_GENERIC, "%s is on %s%s, so a reboot empties it", wanted,
                              upper ? "an overlay in " : "", memory)
                  : 0;
}

int directory_check_lasting(const Config *config, Error *error) {
    if (path_check_lasting(config, config->state_directory, error) == 0)
        return 0;
    return error_set(error, ERROR_GENERIC, "the state directory %s", error->message);
}

int directory_load(const Config *config, State *state, Error *error) {
    _cleanup_free_ char *path = directory_path(config, "state");
    _cleanup_(buffer_done) Buffer data = {0};

    int r = read_file(path, STATE_SIZE_MAX, &data, error);
    if (r < 0 && error->errnum != ENOENT && error->errnum != 0)
        return -1;
    state_done(state);
    if ((r < 0 || state_parse(data.data, data.size, state, error) < 0) && error->errnum != ENOENT) {
        log_warning("Starting afresh, because the state in %s is corrupt: %s.", path, error->message);
        state->changed = true;
    }
    return 0;
}

/* What fits where the room could never be reserved, or where a checkpoint has outgrown it. */
static int save_essence(const char *path, const State *state, Error *error) {
    _cleanup_(state_done) State essence = {.version = state->version};
    _cleanup_(buffer_done) Buffer data = {0};
    struct stat st;

    state_merge(&essence, state);
    state_remove_group(&essence, GROUP_PROGRESS);
    state_remove_group(&essence, GROUP_CERTIFICATES);
    state_format(&essence, STATE_ROOM, &data);
    if (write_file_reserved(path, data.data, data.size, error) == 0)
        return 0;
    if (!error_is_no_space(error) || stat(path, &st) < 0 || st.st_blocks == 0)
        return -1;
    buffer_truncate(&data, 0);
    state_format(&essence, (size_t) MAX(st.st_blocks * 512, st.st_size), &data);
    return overwrite_file(path, data.data, data.size, error);
}

int directory_save(const Config *config, const State *state, Error *error) {
    _cleanup_free_ char *path = directory_path(config, "state");
    _cleanup_free_ char *powerwash = directory_path(config, "powerwash");
    _cleanup_(buffer_done) Buffer data = {0};
    Error ignored;

    state_format(state, STATE_ROOM, &data);
    if (make_directories(config->state_directory, 0755, error) < 0)
        return -1;
    if (write_file_reserved(path, data.data, data.size, error) < 0)
        return error_is_no_space(error) ? save_essence(path, state, error) : -1;
    reserve_file(powerwash, POWERWASH_SIZE, &ignored);
    return 0;
}

bool directory_has_room(const Config *config) {
    _cleanup_free_ char *path = directory_path(config, "state");
    struct stat st;

    return stat(path, &st) == 0 && (uint64_t) st.st_size >= STATE_ROOM && file_is_reserved(path, STATE_ROOM);
}

int directory_request_powerwash(const Config *config, int slot, Error *error) {
    _cleanup_free_ char *path = directory_path(config, "powerwash");
    _cleanup_free_ char *text = xasprintf("Slot=%s\n", slot_name(slot));

    return write_file_reserved(path, text, strlen(text), error) < 0 ? error_wrap(error, ERROR_POWERWASH, "POWERWASH")
                                                                    : 0;
}

int directory_withdraw_powerwash(const Config *config, Error *error) {
    _cleanup_free_ char *path = directory_path(config, "powerwash");

    return remove_durably(path, error) < 0 ? error_wrap(error, ERROR_POWERWASH, "POWERWASH") : 0;
}

int directory_check(const Config *config, Error *error) {
    static const char advice[] = "put StateDirectory= on a lasting, writable partition that both slots share";
    struct stat st = {0};
    _cleanup_free_ char *path = nearest_existing(config->state_directory, &st);
    struct statfs fs;

    if (directory_check_lasting(config, error) < 0)
        return error_advise(error, ERROR_GENERIC, advice, "%s", error->message);
    errno = ENOTDIR;
    if (!S_ISDIR(st.st_mode) || access(path, W_OK) < 0) {
        error_errno(error, ERROR_GENERIC, errno, "cannot write to the state directory %s", config->state_directory);
        error->advice = advice;
        return -1;
    }
    if (!directory_has_room(config) && statfs(path, &fs) == 0 && fs.f_blocks > 0 &&
        (uint64_t) fs.f_bavail * (uint64_t) fs.f_bsize < 3 * STATE_ROOM) {
        error_errno(error, ERROR_GENERIC, ENOSPC, "cannot reserve room in the state directory %s",
                    config->state_directory);
        error->advice = "free some space, and run 'update-enginectl mark-good'";
        return -1;
    }
    for (size_t i = 0; i < N_SLOTS * config->n_partitions; i++) {
        const char *device = config->partitions[i / N_SLOTS].path[i % N_SLOTS];

        if (device_holds_path(device, path))
            return error_advise(error, ERROR_GENERIC, advice, "the state directory is inside the slot %s", device);
    }
    return 0;
}
