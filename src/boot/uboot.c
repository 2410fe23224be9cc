/* U-Boot's environment, with RAUC's variables BOOT_ORDER and BOOT_<name>_LEFT. Our boot script also reads
 * BOOT_<name>_PROVEN, which RAUC's scripts ignore. */
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <stddef.h>
#include <stdio.h>
#include <unistd.h>

/* After stddef.h, which it needs. */
#include <libuboot.h>

#include "base/fileio.h"
#include "base/textfile.h"
#include "boot/order.h"
#include "build-config.h"

typedef struct Environment {
    struct uboot_ctx *context;
    bool opened, changed;
    int set_error;
} Environment;

static void environment_done(Environment *e) {
    if (e->opened)
        libuboot_close(e->context);
    if (e->context)
        libuboot_exit(e->context);
}

/* The value in a YAML line "key: value" or "- key: value", or NULL. */
static char *yaml_value(char *line, const char *key) {
    char *rest = (char *) startswith(line + strspn(line, "- \t"), key);

    if (!rest || *(rest += strspn(rest, " \t")) != ':')
        return NULL;
    return rest + 1 + strspn(rest + 1, " \t\"'");
}

/* The device of each copy in fw_env.config. In YAML, those of the first environment. */
static int list_copies(const char *path, char ***ret, bool *ret_is_yaml, Error *error) {
    _cleanup_free_ char *text = NULL;
    unsigned environments = 0;

    if (text_read_file(path, 64 * KIB, &text, error) < 0)
        return -1;
    *ret_is_yaml = false;
    for (char *rest = text, *line; (line = strsep(&rest, "\n"));) {
        line = text_strip(line);
        if (!*line || *line == '#' || streq(line, "---"))
            continue;
        *ret_is_yaml |= !*ret && line[strlen(line) - 1] == ':';
        environments += yaml_value(line, "devices") != NULL;

        char *device = !*ret_is_yaml ? line : environments == 1 ? yaml_value(line, "path") : NULL;
        if (device) {
            device[strcspn(device, " \t\"'")] = 0;
            strv_add(ret, device);
        }
    }
    return 0;
}

static int read_config(const char *path, bool is_yaml, Environment *e, Error *error) {
#if HAVE_UBOOTENV_YAML
    if (libuboot_read_config_ext(&e->context, path) >= 0) {
        /* Of several environments the device tree may name one, as it does for fw_printenv. */
        _cleanup_free_ char *name = is_yaml ? (char *) libuboot_namespace_from_dt() : NULL;
        struct uboot_ctx *named = name ? libuboot_get_namespace(e->context, name) : e->context;

        if (!named)
            return error_advise(error, ERROR_GENERIC, "add it",
                                "%s lacks the environment '%s' that the device tree names", path, name);
        e->context = named;
        return 0;
    }
#else
    if (!is_yaml && libuboot_initialize(&e->context, NULL) >= 0 && libuboot_read_config(e->context, path) >= 0)
        return 0;
#endif
    return error_advise(
        error, ERROR_GENERIC, "give each copy a line with a readable device, an offset and a size",
        is_yaml ? "%s is YAML that this libubootenv cannot read" : "%s does not describe a U-Boot environment", path);
}

static int environment_open(const char *path, Environment *e, Error *error) {
    _cleanup_(strv_freep) char **devices = NULL;
    bool is_yaml;

    if (list_copies(path, &devices, &is_yaml, error) < 0)
        return -1;
    /* The library reads through the page cache, where a write that failed looks like one that worked. */
    for (char **device = devices; device && *device; device++) {
        _cleanup_close_ int fd = open(*device, O_RDONLY | O_CLOEXEC);
        if (fd >= 0)
            posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    }
    if (read_config(path, is_yaml, e, error) < 0)
        return -1;

    int r = libuboot_open(e->context);
    e->opened = true;
    /* Never write defaults: they would hide the board's built-in environment, and with it the way to boot. */
    if (r == -ENODATA)
        return error_advise(error, ERROR_GENERIC, "check the offset and size, or run 'saveenv' in U-Boot",
                            "the U-Boot environment that %s describes has a bad CRC", path);
    if (r < 0)
        return error_errno(error, ERROR_GENERIC, r, "cannot read the U-Boot environment that %s describes", path);
    return 0;
}

static void environment_set(Environment *e, const char *name, const char *value) {
    _cleanup_free_ char *old = libuboot_get_env(e->context, name);

    if (old && streq(old, value))
        return;

    int r = libuboot_set_env(e->context, name, value);
    if (r < 0)
        e->set_error = r;
    e->changed = true;
}

static Label variable(const BootContext *c, int slot, const char *suffix) {
    Label name;

    snprintf(name.s, sizeof(name.s), "BOOT_%s_%s", c->names[slot], suffix);
    return name;
}

static int uboot_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_(environment_done) Environment e = {0};

    if (environment_open(c->path, &e, error) < 0)
        return -1;

    _cleanup_free_ char *order = libuboot_get_env(e.context, "BOOT_ORDER");
    ret->first = order_first(c, order);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        _cleanup_free_ char *counter = libuboot_get_env(e.context, variable(c, slot, "LEFT").s);
        _cleanup_free_ char *proven = libuboot_get_env(e.context, variable(c, slot, "PROVEN").s);
        /* Boot scripts fill in a missing counter, and count in hexadecimal. */
        unsigned long left = isempty(counter) ? c->tries : strtoul(counter, NULL, 16);
        /* Before we have set the flag, a spent try is all that tells a slot that was not marked good. */
        bool trial = isempty(proven) ? left < c->tries : streq(proven, "0");

        ret->slots[slot] = (BootSlot){
            .enabled = order_has(order, c->names[slot]),
            .exhausted = left == 0,
            .trial = trial,
            .untried = trial && left >= c->tries,
        };
    }
    return 0;
}

static int uboot_change(const BootContext *c, const BootChange *change, Error *error) {
    _cleanup_(environment_done) Environment e = {0};

    if (environment_open(c->path, &e, error) < 0)
        return -1;

    _cleanup_free_ char *old_order = libuboot_get_env(e.context, "BOOT_ORDER");
    _cleanup_free_ char *order = order_change(c, old_order, change, true);
    _cleanup_free_ char *tries = xasprintf("%u", c->tries);
    environment_set(&e, "BOOT_ORDER", order);
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (change->marks[slot] != MARK_KEEP) {
            environment_set(&e, variable(c, slot, "LEFT").s, change->marks[slot] == MARK_BAD ? "0" : tries);
            environment_set(&e, variable(c, slot, "PROVEN").s, change->marks[slot] == MARK_GOOD ? "1" : "0");
        }
    if (e.set_error < 0)
        return error_errno(error, ERROR_GENERIC, e.set_error,
                           "cannot set the BOOT_ variables of the U-Boot environment");

    int r = e.changed ? libuboot_env_store(e.context) : 0;
    if (r == -ENOMEM)
        return error_advise(error, ERROR_GENERIC, "remove variables with fw_setenv", "the U-Boot environment is full");
    if (r != 0)
        return error_advise(error, ERROR_GENERIC, "check that its device is writable",
                            "cannot write the U-Boot environment that %s describes", c->path);
    return 0;
}

static int uboot_check_writable(const BootContext *c, Error *error) {
    _cleanup_(strv_freep) char **devices = NULL;
    bool is_yaml;

    if (list_copies(c->path, &devices, &is_yaml, error) < 0)
        return -1;
    /* The library unlocks eMMC's boot partitions by itself, and finds a UBI volume by its name. */
    for (char **device = devices; device && *device; device++)
        if (fnmatch("/dev/mmcblk*boot*", *device, 0) != 0 && access(*device, F_OK) == 0 &&
            boot_path_check_writable(*device, error) < 0)
            return -1;
    return 0;
}

static void uboot_check(const BootContext *c, char ***warnings) {
    _cleanup_(strv_freep) char **devices = NULL;
    Error reported_by_read;
    bool is_yaml;

    if (list_copies(c->path, &devices, &is_yaml, &reported_by_read) == 0 && strv_length(devices) == 1)
        boot_warn(warnings,
                  "%s lists one copy of the U-Boot environment, which a power cut during a write destroys; "
                  "build U-Boot with a redundant environment and list both copies.",
                  c->path);
}

const BootBackend boot_backend_uboot = {
    .name = "uboot",
    .default_path = "/etc/fw_env.config",
    .default_names = {"A", "B"},
    .read = uboot_read,
    .change = uboot_change,
    .check_writable = uboot_check_writable,
    .check = uboot_check,
};
