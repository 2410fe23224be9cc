#include "recovery/mounts.h"

#include <errno.h>
#include <mntent.h>
#include <stdio.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/text.h"
#include "recovery/root.h"

#define MOUNT_TABLE "/proc/self/mounts"
#define BOOT_ID "/proc/sys/kernel/random/boot_id"

DEFINE_CLEANUP(FILE *, endmntent);

char **mount_points(void) {
    _cleanup_(endmntentp) FILE *table = setmntent(MOUNT_TABLE, "re");
    char **points = NULL;

    for (const struct mntent *entry; table && (entry = getmntent(table));)
        strv_add(&points, entry->mnt_dir);
    return points;
}

static size_t count(char *const *points, const char *point) {
    size_t n = 0;

    for (; points && *points; points++)
        n += streq(*points, point);
    return n;
}

bool is_mount_point(const char *path) {
    _cleanup_(strv_freep) char **points = mount_points();

    return count(points, path) > 0;
}

static bool source_is(const char *source, const char *device) {
    struct stat mounted, wanted;
    Error ignored;

    if (streq(source, device))
        return true;
    if (stat(source, &mounted) < 0 || !S_ISBLK(mounted.st_mode) || stat(device, &wanted) < 0)
        return false;
    if (S_ISBLK(wanted.st_mode))
        return mounted.st_rdev == wanted.st_rdev;

    _cleanup_free_ char *path =
        xasprintf("/sys/dev/block/%u:%u/loop/backing_file", major(mounted.st_rdev), minor(mounted.st_rdev));
    _cleanup_(buffer_done) Buffer file = {0};
    return read_file(path, 4 * KIB, &file, &ignored) == 0 && file.size > 0 &&
           streq(text_strip((char *) file.data), device);
}

bool mount_point_has(const char *point, const char *device) {
    _cleanup_(endmntentp) FILE *table = setmntent(MOUNT_TABLE, "re");
    bool on_top = false;

    for (const struct mntent *entry; table && (entry = getmntent(table));)
        if (streq(entry->mnt_dir, point))
            on_top = source_is(entry->mnt_fsname, device);
    return on_top;
}

static char *list_path(const Mounts *m) {
    return xasprintf("%s/recovery/mounts", m->config->state_directory);
}

/* The file has the boot's ID, then each point with a NUL. Without it only a kill leaves mounts behind. */
static void save(const Mounts *m) {
    _cleanup_free_ char *path = list_path(m);
    _cleanup_(buffer_done) Buffer list = {0};
    Error error;

    if (!m->points || !m->points[0]) {
        unlink(path);
        return;
    }

    int r = read_file(BOOT_ID, KIB, &list, &error);
    for (char **point = m->points; *point; point++)
        buffer_append(&list, *point, strlen(*point) + 1);
    if (r < 0 || make_parent_directories(path, &error) < 0 ||
        write_file_atomic(path, list.data, list.size, 0600, &error) < 0)
        log_debug("%s.", error.message);
}

static void load(Mounts *m) {
    _cleanup_free_ char *path = list_path(m);
    _cleanup_(buffer_done) Buffer list = {0}, boot = {0};
    Error ignored;

    if (read_file(path, MIB, &list, &ignored) < 0 || read_file(BOOT_ID, KIB, &boot, &ignored) < 0 ||
        !startswith(buffer_string(&list), buffer_string(&boot)))
        return;
    for (size_t at = boot.size; at < list.size; at += strlen((char *) list.data + at) + 1)
        strv_add(&m->points, (char *) list.data + at);
}

void mounts_note(Mounts *m, const char *point) {
    if (count(m->points, point) > 0)
        return;
    strv_add(&m->points, point);
    save(m);
}

void mounts_forget(Mounts *m, const char *point) {
    size_t n = strv_length(m->points);

    for (size_t i = n; i-- > 0;)
        if (streq(m->points[i], point)) {
            free(m->points[i]);
            memmove(m->points + i, m->points + i + 1, (n - i) * sizeof(char *));
            save(m);
            return;
        }
}

/* The rescue system may mount things there at any time, for a login or a USB stick. */
static bool is_the_systems(const char *point) {
    return path_is_within(point, "/run") || path_is_within(point, "/proc") || path_is_within(point, "/sys") ||
           path_is_within(point, "/dev") || path_is_within(point, "/media");
}

void mounts_note_changes(Mounts *m, char *const *before) {
    _cleanup_(strv_freep) char **after = mount_points();
    _cleanup_free_ char *root = realpath(m->config->recovery.root, NULL);

    if (!root || !before || !after)
        return;
    /* Mounts may be stacked: an entry counts if the other list has fewer at its point than it and those after it. */
    for (char *const *point = before; *point; point++)
        if (count(point, *point) > count(after, *point))
            mounts_forget(m, *point);
    for (char **point = after; *point; point++)
        if (count(point, *point) > count(before, *point) && path_is_within(*point, root) &&
            !(streq(root, "/") && is_the_systems(*point))) {
            strv_add(&m->points, *point);
            save(m);
        }
}

bool mounts_cover(const Mounts *m, const char *path) {
    for (char **point = m->points; point && *point; point++)
        if (path_is_within(path, *point))
            return true;
    return false;
}

/* With all that was mounted inside it since. */
static void release(const char *point) {
    _cleanup_(strv_freep) char **points = mount_points();

    for (size_t i = count(points, point) > 0 ? strv_length(points) : 0; i-- > 0;) {
        if (!path_is_within(points[i], point))
            continue;
        log_info("Unmounting %s.", points[i]);
        /* One that a program in the background keeps busy goes when that ends. */
        if (umount2(points[i], UMOUNT_NOFOLLOW) < 0 && umount2(points[i], UMOUNT_NOFOLLOW | MNT_DETACH) < 0)
            log_warning("Cannot unmount %s: %s.", points[i], strerror(errno));
        if (streq(points[i], point))
            return;
    }
}

void mounts_release(Mounts *m) {
    if (!m->points)
        load(m);
    if (!m->points)
        return;
    for (size_t i = strv_length(m->points); i-- > 0;)
        release(m->points[i]);
    strv_free(TAKE_PTR(m->points));
    save(m);
}
