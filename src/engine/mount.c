#include "engine/mount.h"

#include <errno.h>
#include <sched.h>
#include <sys/mount.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/loop-device.h"
#include "slots/directory.h"

enum {
    FAILED_NAMESPACE = 1,
    FAILED_MOUNT,
    FAILED_ESCAPE
};

/* The options keep a journal from being replayed, which a read-only mount would otherwise do. */
static const struct {
    const char *name, *options;
} filesystems[] = {
    {"ext4", "noload"},
    {"erofs", NULL},
    {"squashfs", NULL},
    {"f2fs", "norecovery"},
    {"btrfs", "rescue=nologreplay"},
    {"xfs", "norecovery,nouuid"},
    {"vfat", NULL},
    {"ext3", "noload"},
};

int mount_prepare(Mount *m, const Config *config, const Target *t, Error *error) {
    struct stat st;

    *m =
        (Mount){.folder = directory_path(config, "postinstall"), .filesystem = t->partition->filesystem, .loop_fd = -1};
    if (mkdir(m->folder, 0755) < 0 && errno != EEXIST)
        set_string(&m->folder, "/mnt");
    m->program = xasprintf("%s/%s", m->folder, partition_postinstall_path(t->partition));
    if (storage_expose(&t->volume, &m->partition, error) < 0)
        return -1;

    /* Only UBIFS is mounted from a character device, and it defers its recovery while it is read-only. */
    if (stat(m->partition.path, &st) == 0 && S_ISCHR(st.st_mode)) {
        m->filesystem = "ubifs";
        m->device = xstrdup(m->partition.path);
        return 0;
    }
    /* For a block device too: on a writable one, even a read-only mount may clean up orphans or record an error. */
    if (loop_device_attach((Span){.path = m->partition.path}, false, &m->device, &m->loop_fd, error) == 0)
        return 0;
    if (stat(m->partition.path, &st) < 0 || !S_ISBLK(st.st_mode))
        return -1;
    log_debug("Mounting the device itself: %s.", error->message);
    m->device = xstrdup(m->partition.path);
    return 0;
}

void mount_done(Mount *m) {
    closep(&m->loop_fd);
    exposure_done(&m->partition);
    free(m->device);
    free(m->folder);
    free(m->program);
    *m = (Mount){.loop_fd = -1};
}

static int mount_filesystem(const Mount *m) {
    bool known = false;

    for (size_t i = 0; i < ELEMENTSOF(filesystems); i++) {
        if (m->filesystem && !streq(m->filesystem, filesystems[i].name))
            continue;
        known = true;
        if (mount(m->device, m->folder, filesystems[i].name, MS_RDONLY | MS_SILENT, filesystems[i].options) == 0)
            return 0;
    }
    return known ? -1 : mount(m->device, m->folder, m->filesystem, MS_RDONLY, NULL);
}

int mount_enter(Mount *m) {
    struct stat root, program;

    /* A slave, so that an automounted boot partition still appears here. */
    if (unshare(CLONE_NEWNS) < 0 || mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL) < 0)
        return FAILED_NAMESPACE;
    if (mount_filesystem(m) < 0 || chdir(m->folder) < 0 || stat(".", &root) < 0)
        return FAILED_MOUNT;
    m->entered = true;
    /* A missing program is for exec to report. */
    return stat(m->program, &program) == 0 && program.st_dev != root.st_dev ? FAILED_ESCAPE : 0;
}

/* The kernel would do this too, but only while we wait for the process on the loop. */
void mount_leave(const Mount *m) {
    if (m->entered && chdir("/") == 0)
        umount2(m->folder, MNT_DETACH);
}

int mount_explain(const Mount *m, const ChildResult *result, Error *error) {
    if (result->prepare_result == FAILED_ESCAPE)
        return error_advise(error, ERROR_POSTINSTALL, "make it a file or a relative link within the image",
                            "the postinstall program is a link that leaves the partition");
    if (result->prepare_result == FAILED_NAMESPACE)
        return error_errno(error, ERROR_MOUNT, result->prepare_errno, "cannot make a mount namespace for postinstall");
    return error_errno(error, ERROR_MOUNT, result->prepare_errno, "cannot mount it as %s for postinstall",
                       m->filesystem ? m->filesystem : "any known file system");
}
