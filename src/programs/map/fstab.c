#include "programs/map/fstab.h"

#include <errno.h>
#include <libmount.h>
#include <sched.h>
#include <sys/mount.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/loop.h"

#define POLL_USEC (50 * USEC_PER_MSEC)

typedef struct libmnt_fs Entry;
typedef struct libmnt_iter Iterator;
typedef struct libmnt_context Context;
DEFINE_CLEANUP(Iterator *, mnt_free_iter);
DEFINE_CLEANUP(Context *, mnt_free_context);

struct Fstab {
    struct libmnt_table *table;
    uint64_t deadline_usec;
    char **mounted;
};

int fstab_new(const char *path, uint64_t timeout_usec, Fstab **ret, Error *error) {
    _cleanup_(fstab_freep) Fstab *f = NEW(Fstab, 1);

    f->deadline_usec = now_usec() + timeout_usec;
    if (path && !(f->table = mnt_new_table_from_file(path)))
        return error_errno(error, ERROR_GENERIC, errno, "cannot read %s", path);
    if (path && (unshare(CLONE_NEWNS) < 0 || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) < 0))
        return error_errno(error, ERROR_GENERIC, errno, "cannot make a mount namespace");
    *ret = TAKE_PTR(f);
    return 0;
}

void fstab_free(Fstab *f) {
    mnt_unref_table(f->table);
    strv_free(f->mounted);
    free(f);
}

/* The spec is a path, or a tag such as PARTLABEL=data. The disks are still being found. */
static int wait_for_device(const Fstab *f, const char *spec, Error *error) {
    for (;; usleep(POLL_USEC)) {
        _cleanup_free_ char *node = mnt_resolve_spec(spec, NULL);

        if (node && access(node, F_OK) == 0)
            return 0;
        if (now_usec() >= f->deadline_usec)
            return error_advise(error, ERROR_DEVICE, "put its driver into the initramfs, and unlock it first",
                                "%s has not appeared", spec);
    }
}

static Entry *find_innermost(const Fstab *f, const char *path) {
    _cleanup_(mnt_free_iterp) Iterator *iterator = mnt_new_iter(MNT_ITER_FORWARD);
    Entry *entry, *found = NULL;
    size_t longest = 0;

    while (f->table && mnt_table_next_fs(f->table, iterator, &entry) == 0) {
        const char *folder = strempty(mnt_fs_get_target(entry));
        size_t length = strlen(folder);

        while (length > 0 && folder[length - 1] == '/')
            length--;
        if (length > longest && strncmp(path, folder, length) == 0 && (path[length] == '/' || path[length] == 0)) {
            longest = length;
            found = entry;
        }
    }
    return found;
}

static int mount_entry(Entry *entry, Error *error) {
    _cleanup_(mnt_free_contextp) Context *context = mnt_new_context();
    char reason[256] = "";

    mnt_context_set_fs(context, entry);
    mnt_context_disable_mtab(context, true);
    mnt_context_set_optsmode(context, MNT_OMODE_NOTAB);

    int r = mnt_context_mount(context);
    if (r == 0 && mnt_context_get_status(context) == 1)
        return 0;
    mnt_context_get_excode(context, r, reason, sizeof(reason));
    return error_advise(error, ERROR_DEVICE, "put its file system's modules into the initramfs", "cannot mount %s: %s",
                        mnt_fs_get_target(entry), reason);
}

int fstab_reach(Fstab *f, const char *path, Error *error) {
    if (startswith(path, "/dev/"))
        return wait_for_device(f, path, error);

    Entry *entry = find_innermost(f, path);
    if (!entry || strv_contains(f->mounted, mnt_fs_get_target(entry)))
        return 0;
    if (wait_for_device(f, mnt_fs_get_source(entry), error) < 0 ||
        make_directories(mnt_fs_get_target(entry), 0755, error) < 0 || mount_entry(entry, error) < 0)
        return -1;
    strv_add(&f->mounted, mnt_fs_get_target(entry));
    return 0;
}
