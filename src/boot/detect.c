/* Which slot is running. Every witness that has an opinion must agree, since a wrong answer overwrites it. */
#include "boot/detect.h"

#include <ctype.h>
#include <glob.h>
#include <mntent.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "base/fileio.h"
#include "base/text.h"
#include "base/ubi-volume.h"

#define ADVICE "pass update_engine.slot=A or B to the kernel, and compare the [Partition] sections with the disk"
#define STACK_DEPTH_MAX 8

typedef struct Evidence {
    const BootContext *context;
    char *witness[N_SLOTS]; /* the first that spoke for each slot */
    char *outsider;         /* one that spoke for neither */
} Evidence;

static void evidence_done(Evidence *e) {
    free(e->witness[0]);
    free(e->witness[1]);
    free(e->outsider);
}

static void testify(Evidence *e, int slot, const char *witness) {
    char **field = slot == SLOT_NONE ? &e->outsider : &e->witness[slot];

    if (!*field)
        *field = xstrdup(witness);
}

static bool is_silent(const Evidence *e) {
    return !e->witness[0] && !e->witness[1] && !e->outsider;
}

char **command_line_split(const char *text) {
    _cleanup_(buffer_done) Buffer word = {0};
    char **words = NULL;
    bool quoted = false;

    for (const char *p = text;; p++) {
        if (*p == '"')
            quoted = !quoted;
        else if (*p && (quoted || !isspace((unsigned char) *p)))
            buffer_append(&word, p, 1);
        else if (word.size > 0) {
            strv_add(&words, buffer_string(&word));
            buffer_truncate(&word, 0);
        }
        if (!*p)
            return words;
    }
}

char **command_line_read(void) {
    _cleanup_free_ char *text = read_file_or_empty("/proc/cmdline");

    return command_line_split(text);
}

static void hear_parameter(Evidence *e, const char *word) {
    static const char *const keys[] = {
        "update_engine.slot=", "update-engine.slot=", "rauc.slot=", "androidboot.slot_suffix="};

    if (streq(word, "rauc.external"))
        testify(e, SLOT_NONE, word);
    for (size_t i = 0; i < ELEMENTSOF(keys); i++) {
        const char *name = startswith(word, keys[i]);
        if (!name)
            continue;
        int slot = boot_slot_named(e->context, name);
        testify(e, slot != SLOT_NONE ? slot : slot_from_name(name), word);
    }
}

int command_line_check_slot(const BootContext *c, const char *text, int slot, const char *path, Error *error) {
    _cleanup_(strv_freep) char **words = command_line_split(text);
    _cleanup_(evidence_done) Evidence e = {.context = c};

    for (char **word = words; word && *word; word++)
        hear_parameter(&e, *word);
    if (!e.witness[!slot])
        return 0;
    return error_advise(error, ERROR_GENERIC, "give each slot its own kernel command line",
                        "%s is for slot %s, but boots with %s", path, slot_name(slot), e.witness[!slot]);
}

/* Its lines read: key = "value" */
static void hear_bootconfig(Evidence *e) {
    _cleanup_free_ char *text = read_file_or_empty("/proc/bootconfig");

    for (char *rest = text, *line, *key, *value; (line = strsep(&rest, "\n"));)
        if (text_split_pair(line, &key, &value)) {
            value += strspn(value, "\"");
            _cleanup_free_ char *word = xasprintf("%s=%.*s", key, (int) strcspn(value, "\""), value);
            hear_parameter(e, word);
        }
}

static bool same_node(const struct stat *a, const struct stat *b) {
    if ((a->st_mode & S_IFMT) != (b->st_mode & S_IFMT))
        return false;
    if (S_ISBLK(a->st_mode) || S_ISCHR(a->st_mode))
        return a->st_rdev == b->st_rdev;
    return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

static bool hear_if_configured(Evidence *e, const struct stat *node, const char *what) {
    const Config *config = e->context->config;
    bool found = false;
    struct stat st;

    for (size_t i = 0; i < config->n_partitions; i++)
        for (int slot = 0; slot < N_SLOTS && partition_has_slots(&config->partitions[i]); slot++)
            if (stat(config->partitions[i].path[slot], &st) == 0 && same_node(node, &st)) {
                _cleanup_free_ char *witness = xasprintf("%s on %s", what, config->partitions[i].path[slot]);
                testify(e, slot, witness);
                found = true;
            }
    return found;
}

/* Follows device-mapper (verity, crypt), RAID, loop and ubiblock devices down to a configured partition. */
static void hear_node(Evidence *e, const struct stat *node, const char *what, int depth) {
    if (hear_if_configured(e, node, what) || !S_ISBLK(node->st_mode) || depth == STACK_DEPTH_MAX)
        return;

    _cleanup_free_ char *folder = xasprintf("/sys/dev/block/%u:%u", major(node->st_rdev), minor(node->st_rdev));
    _cleanup_free_ char *loop = xasprintf("%s/loop/backing_file", folder);
    _cleanup_free_ char *pattern = xasprintf("%s/slaves/*/dev", folder);
    _cleanup_free_ char *file = read_file_or_empty(loop);
    _cleanup_(globfree) glob_t lower = {0};
    struct stat st;

    if (stat(text_strip(file), &st) == 0 || ubi_volume_under(node->st_rdev, &st))
        hear_node(e, &st, what, depth + 1);
    glob(pattern, 0, NULL, &lower);
    for (size_t i = 0; i < lower.gl_pathc; i++) {
        _cleanup_free_ char *number = read_file_or_empty(lower.gl_pathv[i]);
        unsigned high, low;
        if (sscanf(number, "%u:%u", &high, &low) == 2)
            hear_node(e, &(struct stat){.st_mode = S_IFBLK, .st_rdev = makedev(high, low)}, what, depth + 1);
    }
}

static void hear_device(Evidence *e, const char *path, const char *what) {
    struct stat st;

    if (path && path[0] == '/' && stat(path, &st) == 0)
        hear_node(e, &st, what, 0);
}

static void hear_mount(Evidence *e, const char *folder) {
    _cleanup_free_ char *source = NULL;
    char strings[2 * PATH_MAX];
    struct mntent entry;
    struct stat st;

    if (stat(folder, &st) < 0)
        return;
    /* UBIFS has no block device, but its number leads to the volume as a ubiblock's does. */
    hear_node(e, &(struct stat){.st_mode = S_IFBLK, .st_rdev = st.st_dev}, folder, 0);
    if (major(st.st_dev) != 0)
        return;
    /* Btrfs has a device number of its own. */
    FILE *mounts = setmntent("/proc/self/mounts", "re");
    while (mounts && getmntent_r(mounts, &entry, strings, sizeof(strings)))
        if (streq(entry.mnt_dir, folder))
            set_string(&source, entry.mnt_fsname);
    if (mounts)
        endmntent(mounts);
    hear_device(e, source, folder);
}

/* Not UUID= or LABEL=: after an update both slots may hold a file system of that name. */
static void hear_root_parameter(Evidence *e, const char *word) {
    const char *device = startswith(word, "root="), *name;
    _cleanup_free_ char *link = NULL;

    if (!device && !(device = startswith(word, "systemd.verity_root_data=")))
        return;
    if ((name = startswith(device, "PARTLABEL=")))
        link = xasprintf("/dev/disk/by-partlabel/%s", name);
    else if ((name = startswith(device, "PARTUUID="))) {
        link = xasprintf("/dev/disk/by-partuuid/%s", name);
        for (char *p = link; *p; p++)
            *p = (char) tolower((unsigned char) *p);
    }
    hear_device(e, link ? link : device, word);
}

int detect_running_slot(const BootContext *c, const BootBackend *backend, Error *doubt) {
    _cleanup_(strv_freep) char **words = command_line_read();
    _cleanup_(evidence_done) Evidence e = {.context = c};

    for (char **word = words; word && *word; word++)
        hear_parameter(&e, *word);
    hear_bootconfig(&e);
    if (is_silent(&e) && backend && backend->started) {
        int slot = backend->started(c);
        if (slot != SLOT_NONE)
            testify(&e, slot, "the bootloader");
    }
    hear_mount(&e, "/");
    hear_mount(&e, "/usr");
    /* An overlay hides the device behind the root. */
    if (is_silent(&e))
        for (char **word = words; word && *word; word++)
            hear_root_parameter(&e, *word);

    if (e.outsider)
        error_advise(doubt, ERROR_GENERIC, "boot one of them, or give their names in Names= of [Boot]",
                     "cannot tell which slot is running: %s names neither slot", e.outsider);
    else if (e.witness[0] && e.witness[1])
        error_advise(doubt, ERROR_GENERIC, ADVICE, "cannot tell which slot is running: %s means A, but %s means B",
                     e.witness[0], e.witness[1]);
    else if (is_silent(&e))
        error_advise(doubt, ERROR_GENERIC, ADVICE,
                     "cannot tell which slot is running: the kernel command line names none, and the root file system "
                     "is on neither");
    else
        return e.witness[0] ? 0 : 1;
    return SLOT_NONE;
}
