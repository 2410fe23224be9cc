#include "base/device-name.h"

#include <glob.h>
#include <libgen.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/device.h"
#include "base/fileio.h"
#include "base/text.h"

#define LINKS_MAX 8

char *device_name_find(const char *path) {
    _cleanup_free_ char *current = xstrdup(path);

    for (int i = 0; i < LINKS_MAX; i++) {
        _cleanup_free_ char *copy = xstrdup(current);
        _cleanup_free_ char *folder = realpath(dirname(copy), NULL);
        char target[PATH_MAX] = "";

        if (!folder || readlink(current, target, sizeof(target) - 1) < 0)
            return NULL;

        const char *kind = strrchr(folder, '/') + 1, *name = strrchr(current, '/');
        if (startswith(kind, "by-"))
            return xasprintf("%s/%s", kind, name ? name + 1 : current);
        free(current);
        current = target[0] == '/' ? xstrdup(target) : xasprintf("%s/%s", folder, target);
    }
    return NULL;
}

/* The rest of the first line that starts so, or NULL. */
static char *find_line(const char *path, const char *prefix, bool whole) {
    _cleanup_free_ char *text = read_file_or_empty(path);

    for (char *rest = text, *line; (line = strsep(&rest, "\n"));)
        if (whole ? streq(line, prefix) : startswith(line, prefix) != NULL)
            return xstrdup(line + strlen(prefix));
    return NULL;
}

static bool has_line(const char *path, const char *line) {
    _cleanup_free_ char *found = find_line(path, line, true);

    return found;
}

/* udev writes \x20 for a space, and the like. */
static char *unescape(const char *name) {
    char *plain = xstrdup(name), *out = plain;

    for (; *name; out++)
        if (startswith(name, "\\x") && name[2] && parse_hex((char[]){name[2], name[3], 0}, (uint8_t *) out, 1))
            name += 4;
        else
            *out = *name++;
    *out = 0;
    return plain;
}

/* udev's database lists the links that a device claims, whoever got them. The kernel knows of some without udev. */
static bool claims(const char *number, const char *name) {
    _cleanup_free_ char *database = xasprintf("/run/udev/data/b%s", number);
    _cleanup_free_ char *uevent = xasprintf("/sys/dev/block/%s/uevent", number);
    _cleanup_free_ char *link = xasprintf("S:disk/%s", name);
    _cleanup_free_ char *value = unescape(strchr(name, '/') + 1);
    const char *key = startswith(name, "by-partlabel/")  ? "PARTNAME"
                      : startswith(name, "by-partuuid/") ? "PARTUUID"
                                                         : NULL;
    _cleanup_free_ char *property = xasprintf("%s=%s", strempty(key), value);

    return has_line(database, link) || (key && has_line(uevent, property));
}

/* A disk under RAID or multipath shows the partitions of the device above it. */
static bool is_member(const char *number) {
    _cleanup_free_ char *pattern = xasprintf("/sys/dev/block/%s/../holders/*", number);
    _cleanup_(globfree) glob_t holders = {0};

    return glob(pattern, 0, NULL, &holders) == 0;
}

static char *node_of(const char *number) {
    _cleanup_free_ char *uevent = xasprintf("/sys/dev/block/%s/uevent", number);
    _cleanup_free_ char *name = find_line(uevent, "DEVNAME=", false);

    return xasprintf("/dev/%s", name ? name : number);
}

int device_name_check_unique(const char *path, Error *error) {
    _cleanup_free_ char *name = device_name_find(path);
    _cleanup_(strv_freep) char **numbers = NULL;
    struct stat st;
    Error ignored;

    /* The other folders name a place or a serial number, which a copied disk does not bring along. */
    if (!name || !(startswith(name, "by-part") || startswith(name, "by-label/") || startswith(name, "by-uuid/")) ||
        stat(path, &st) < 0 || !S_ISBLK(st.st_mode) || list_directory("/sys/dev/block", &numbers, &ignored) < 0)
        return 0;

    _cleanup_free_ char *own = xasprintf("%u:%u", major(st.st_rdev), minor(st.st_rdev));
    for (char **number = numbers; *number; number++) {
        if (streq(*number, own) || !claims(*number, name) || is_member(*number))
            continue;

        _cleanup_free_ char *winner = node_of(own);
        _cleanup_free_ char *rival = node_of(*number);
        if (!device_paths_overlap(winner, rival))
            return error_advise(error, ERROR_DEVICE,
                                "remove the second disk, or name the partitions through /dev/disk/by-path/",
                                "%s fits both %s and %s", path, winner, rival);
    }
    return 0;
}
