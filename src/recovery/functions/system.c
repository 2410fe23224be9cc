/* Functions that make and mount file systems, with the system's own tools, and run programs. */
#include <errno.h>
#include <inttypes.h>
#include <sys/mount.h>
#include <sys/wait.h>

#include "base/fileio.h"
#include "recovery/functions/subprocess.h"

#define DEFAULT_MOUNT_OPTIONS "noatime,nodev,nodiratime"

/* "ubi0:system" is no path. */
static bool names_ubi_volume(const Call *call) {
    return streq(call_text(call, 0), "ubifs") && !strchr(call_text(call, 2), '/');
}

/* For (file system type, partition type, device, ...). */
static int check_partition(Call *call, size_t index, Error *error) {
    if (check_not_empty(call, index, error) < 0)
        return -1;
    if (index == 2 && streq(call_text(call, 1), "MTD") && !strchr(call_text(call, 2), '/') &&
        !isempty(call_text(call, 0)) && !names_ubi_volume(call))
        return call_refuse(call, error, "MTD partitions are not found by name; give the path of '%.60s'",
                           call_text(call, 2));
    return 0;
}

static int check_mount(Call *call, size_t index, Error *error) {
    return index < 4 ? check_partition(call, index, error) : 0;
}

static int mount_device(Call *call, const char *device, const char *point, Error *error) {
    const char *options = isempty(call_text(call, 4)) ? DEFAULT_MOUNT_OPTIONS : call_text(call, 4);
    const char *argv[] = {"mount", "-t", call_text(call, 0), "-o", options, "--", device, point, NULL};

    if (make_directories(point, 0755, error) < 0 ||
        spawn_checked(call_updater(call), argv[0], (char **) argv, NULL, error) < 0)
        return -1;
    mounts_note(&call_updater(call)->mounts, point);
    return 0;
}

/* (file system type, partition type, device, mount point[, options]) */
static int run_mount(Call *call, Error *error) {
    _cleanup_free_ char *device = names_ubi_volume(call) ? xstrdup(call_text(call, 2)) : NULL, *point = NULL;

    if (call_resolve(call, call_text(call, 3), FOLLOW_ALL, &point, error) == 0 &&
        (device || call_resolve(call, call_text(call, 2), FOLLOW_ALL, &device, error) == 0) &&
        mount_device(call, device, point, error) == 0)
        return call_return(call, call_text(call, 3));

    error_prefix(error, "cannot mount %s on %s", call_text(call, 2), call_text(call, 3));
    /* Scripts mount without looking first, and then their files do go where they should. */
    if (device && point && mount_point_has(point, device))
        return call_fail(call, CAUSE_NONE, error);
    if (point)
        strv_add(&call_updater(call)->failed_mounts, point);
    return call_fail_write(call, CAUSE_NONE, error);
}

static int run_is_mounted(Call *call, Error *error) {
    _cleanup_free_ char *point = NULL;

    if (call_resolve(call, call_text(call, 0), FOLLOW_ALL, &point, error) < 0)
        return call_abort(call, CAUSE_ARGUMENTS, error);
    return call_return(call, is_mount_point(point) ? call_text(call, 0) : "");
}

static int run_unmount(Call *call, Error *error) {
    _cleanup_free_ char *point = NULL;

    if (call_resolve(call, call_text(call, 0), FOLLOW_ALL, &point, error) < 0)
        return call_abort(call, CAUSE_ARGUMENTS, error);
    if (umount2(point, UMOUNT_NOFOLLOW) == 0) {
        mounts_forget(&call_updater(call)->mounts, point);
        return call_return(call, call_text(call, 0));
    }
    if (errno == EINVAL || errno == ENOENT)
        error_set(error, ERROR_GENERIC, "nothing is mounted on %s", call_text(call, 0));
    else
        error_errno(error, ERROR_GENERIC, errno, "cannot unmount %s", call_text(call, 0));
    return call_fail(call, CAUSE_NONE, error);
}

typedef struct FileSystem {
    const char *type;
    const char *command[5];
    uint64_t size_unit;
} FileSystem;

static const FileSystem file_systems[] = {
    {"ext2", {"mkfs.ext2", "-qF", "-b", "4096"}, 4096},
    {"ext3", {"mkfs.ext3", "-qF", "-b", "4096"}, 4096},
    {"ext4", {"mkfs.ext4", "-qF", "-b", "4096"}, 4096},
    {"f2fs", {"mkfs.f2fs", "-qf", "-w", "512"}, 512},
    {"vfat", {"mkfs.vfat"}, 1024},
};

static const FileSystem *find_file_system(const char *type) {
    for (const FileSystem *fs = file_systems; fs < file_systems + ELEMENTSOF(file_systems); fs++)
        if (streq(fs->type, type))
            return fs;
    return NULL;
}

static int check_format(Call *call, size_t index, Error *error) {
    if (index == 0 && !find_file_system(call_text(call, 0)))
        return call_refuse(call, error, "the file system type '%.60s' is not supported", call_text(call, 0));
    if (index == 3)
        return call_integer(call, index, INT64_MIN, INT64_MAX, &(int64_t){0}, error);
    return index < 3 ? check_partition(call, index, error) : 0;
}

static int format_device(Call *call, const FileSystem *fs, int64_t size, Error *error) {
    _cleanup_(device_freep) Device *device = NULL;
    _cleanup_(strv_freep) char **argv = NULL;

    /* Opening it for writing shows that it is not in use, which mkfs is told not to check. */
    if (call_open_device(call, call_text(call, 2), DEVICE_WRITE, &device, error) < 0)
        return -1;
    if (size <= 0)
        size += (int64_t) device->size;
    if (size < (int64_t) fs->size_unit || (uint64_t) size > device->size)
        return error_set(error, ERROR_GENERIC, "a size of %s does not fit %s", call_text(call, 3), device->path);

    _cleanup_free_ char *count = xasprintf("%" PRIu64, (uint64_t) size / fs->size_unit);
    for (const char *const *word = fs->command; *word; word++)
        strv_add(&argv, *word);
    strv_add(&argv, device->path);
    strv_add(&argv, count);
    device_free(TAKE_PTR(device));
    return spawn_checked(call_updater(call), argv[0], argv, NULL, error);
}

/* (file system type, partition type, device[, size[, mount point]]). A size below 1 counts from the device's end. */
static int run_format(Call *call, Error *error) {
    int64_t size = 0;

    if (call->n_arguments > 3 && call_integer(call, 3, INT64_MIN, INT64_MAX, &size, error) < 0)
        return -1;
    if (format_device(call, find_file_system(call_text(call, 0)), size, error) < 0)
        return call_fail_write(call, CAUSE_WRITE, error);
    return call_return(call, call_text(call, 2));
}

/* Android's scripts put the device first or last. */
static int run_tune2fs(Call *call, Error *error) {
    _cleanup_(strv_freep) char **argv = NULL;

    size_t device_index = call_text(call, 0)[0] == '-' ? call->n_arguments - 1 : 0;
    _cleanup_free_ char *device = NULL;

    if (call_resolve(call, call_text(call, device_index), FOLLOW_ALL, &device, error) < 0)
        return call_abort(call, CAUSE_ARGUMENTS, error);
    strv_add(&argv, "tune2fs");
    for (size_t i = 0; i < call->n_arguments; i++)
        strv_add(&argv, i == device_index ? device : call_text(call, i));
    if (spawn_checked(call_updater(call), argv[0], argv, NULL, error) < 0)
        return call_abort(call, CAUSE_TUNE2FS, error);
    return call_return_bool(call, true);
}

/* Gives the status as waitpid() has it, so "0" means success. */
static int run_program(Call *call, Error *error) {
    _cleanup_(strv_freep) char **argv = NULL;
    _cleanup_free_ char *program = NULL;
    int status;

    if (call_resolve(call, call_text(call, 0), FOLLOW_ALL, &program, error) < 0)
        return call_abort(call, CAUSE_ARGUMENTS, error);
    for (size_t i = 0; i < call->n_arguments; i++)
        strv_add(&argv, call_text(call, i));
    if (spawn_program(call_updater(call), program, argv, NULL, &status, error) < 0) {
        call_fail(call, CAUSE_NONE, error);
        status = W_EXITCODE(EXIT_FAILURE, 0);
    }
    return call_return_number(call, status);
}

const Function system_functions[] = {
    {"format", run_format, 3, 5, 0, check_format},
    {"is_mounted", run_is_mounted, 1, 1, 0, check_not_empty},
    {"mount", run_mount, 4, 5, 0, check_mount},
    {"run_program", run_program, 1, ANY_NUMBER, 0, check_first_not_empty},
    {"tune2fs", run_tune2fs, 1, ANY_NUMBER, 0, NULL},
    {"unmount", run_unmount, 1, 1, 0, check_not_empty},
    {0},
};
