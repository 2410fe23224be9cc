/* GRUB's environment block, with RAUC's variables ORDER, <name>_OK and <name>_TRY. Our boot script also reads
 * <name>_PROVEN and <name>_RETRIES, which RAUC's scripts never see. */
#include <errno.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/text.h"
#include "boot/order.h"

#define SIGNATURE "# GRUB Environment Block\n"
#define BLOCK_SIZE 1024u
#define BLOCK_SIZE_MAX (64 * KIB)
#define REPAIR_ADVICE "run 'update-enginectl mark-good' to repair it"

#ifndef EXT4_IOC_CHECKPOINT
#define EXT4_IOC_CHECKPOINT _IOW('f', 43, uint32_t)
#endif

typedef struct Block {
    Buffer file;
    char **entries; /* as stored, escapes and comments included */
    bool repairable;
} Block;

static void block_done(Block *b) {
    buffer_done(&b->file);
    strv_free(b->entries);
}

/* Where the entry at p ends, as GRUB reads it, or NULL. A name runs up to the next '=', even across lines. */
static const char *entry_end(const char *p) {
    if (*p != '#')
        p += strcspn(p, "=");
    for (; *p && *p != '\n'; p++)
        p += *p == '\\' && p[1];
    return *p ? p : NULL;
}

/* Takes the whole entries. True if nothing but padding follows them. */
static bool parse_entries(Block *b) {
    const char *p = buffer_string(&b->file) + strlen(SIGNATURE), *end;

    /* At the end, a line without '=' hides nothing. */
    for (; (end = entry_end(p)) || (!strchr(p, '=') && (end = strchr(p, '\n'))); p = end + 1) {
        _cleanup_free_ char *entry = xasprintf("%s%.*s", entry_end(p) ? "" : "#", (int) (end - p), p);
        /* An editor ends the padding with a newline, after which GRUB cannot save. */
        if (entry[strspn(entry, "#")] != 0)
            strv_add(&b->entries, entry);
    }
    return p + strspn(p, "#") == buffer_string(&b->file) + b->file.size;
}

static int block_load(const char *path, Block *b, Error *error) {
    if (read_file(path, BLOCK_SIZE_MAX, &b->file, error) < 0) {
        b->repairable = error->errnum == ENOENT;
        if (b->repairable)
            error->advice = "mount the boot partition, or run 'update-enginectl mark-good' to create the file";
        return -1;
    }

    size_t size = b->file.size;
    bool has_signature = memcmp(b->file.data, SIGNATURE, MIN(size, strlen(SIGNATURE))) == 0;
    bool whole = has_signature && size >= strlen(SIGNATURE) && parse_entries(b);

    /* Anything else may be some other file, named by mistake. */
    b->repairable = has_signature || size == BLOCK_SIZE || memory_is_zero(b->file.data, size);
    if (!b->repairable)
        return error_advise(error, ERROR_GENERIC, "check Path= in [Boot]", "%s is not a GRUB environment block", path);
    if (size == 0)
        return error_advise(error, ERROR_GENERIC, REPAIR_ADVICE, "%s is empty", path);
    if (size < BLOCK_SIZE)
        return error_advise(error, ERROR_GENERIC, REPAIR_ADVICE, "%s is cut short, at %zu of %u bytes", path, size,
                            BLOCK_SIZE);
    if (!whole)
        return error_advise(error, ERROR_GENERIC, REPAIR_ADVICE, "%s has a damaged %s", path,
                            has_signature ? "line" : "header");
    return 0;
}

/* The last one counts, as it does for load_env. */
static const char *block_get(const Block *b, const char *name, const char *suffix, const char *unset) {
    _cleanup_free_ char *prefix = xasprintf("%s%s=", name, suffix);
    const char *value = unset;

    for (char **entry = b->entries; entry && *entry; entry++)
        if (startswith(*entry, prefix))
            value = *entry + strlen(prefix);
    return value;
}

static void comment_out(char **entry) {
    Buffer comment = {0};

    buffer_printf(&comment, "#");
    for (const char *p = *entry; *p; p++)
        buffer_printf(&comment, "%c%s", *p, *p == '\n' ? "#" : "");
    free(*entry);
    *entry = buffer_take(&comment);
}

static void block_set(Block *b, const char *name, const char *suffix, const char *value) {
    _cleanup_free_ char *hidden = xasprintf("\n%s%s=", name, suffix);
    _cleanup_free_ char *assignment = xasprintf("%s%s", hidden + 1, value);
    bool found = false;

    for (char **entry = b->entries; entry && *entry; entry++) {
        const char *joined = strstr(*entry, hidden);

        if (startswith(*entry, hidden + 1)) {
            set_string(entry, assignment);
            found = true;
        } else if (**entry != '#' && joined && joined < strchr(*entry, '='))
            /* load_env does not see it, but save_env would count the tries there. */
            comment_out(entry);
    }
    if (!found)
        strv_add(&b->entries, assignment);
}

/* Boot scripts have a default. */
static char *block_order(const BootContext *c, const Block *b) {
    const char *order = block_get(b, "ORDER", "", NULL);

    return order ? xstrdup(order) : xasprintf("%s %s", c->names[0], c->names[1]);
}

/* GRUB does not replay ext4's journal, so after a power cut it would still find the file that we replaced.
 * Dropping the cached copy makes the read-back come from the medium. */
static void settle(const char *path) {
    _cleanup_close_ int fd = open(path, O_RDONLY | O_CLOEXEC);
    struct stat file, root;
    struct statfs fs;
    uint32_t flags = 0;

    if (fd < 0)
        return;
    if (fstatfs(fd, &fs) == 0 && fs.f_type == EXT4_SUPER_MAGIC && fstat(fd, &file) == 0 && stat("/", &root) == 0 &&
        file.st_dev != root.st_dev)
        ioctl(fd, EXT4_IOC_CHECKPOINT, &flags);
    posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
}

static int block_store(const char *path, const Block *b, Error *error) {
    _cleanup_(buffer_done) Buffer out = {0};

    buffer_printf(&out, SIGNATURE);
    for (char **entry = b->entries; entry && *entry; entry++)
        buffer_printf(&out, "%s\n", *entry);

    size_t used = MAX(out.size + 1, b->file.size - b->file.size % BLOCK_SIZE);
    size_t padding = ROUND_UP(used, BLOCK_SIZE) - out.size;
    memset(buffer_extend(&out, padding), '#', padding);
    if (out.size > BLOCK_SIZE_MAX)
        return error_advise(error, ERROR_GENERIC, "remove variables with grub-editenv", "%s is full", path);
    if (out.size == b->file.size && memcmp(out.data, b->file.data, out.size) == 0)
        return 0;
    if (replace_file(path, out.data, out.size, error) < 0)
        return -1;
    settle(path);
    return 0;
}

static int grub_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_(block_done) Block b = {0};

    if (block_load(c->path, &b, error) < 0)
        return -1;

    _cleanup_free_ char *order = block_order(c, &b);
    ret->first = order_first(c, order);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        const char *name = c->names[slot];
        bool exhausted = strtoul(block_get(&b, name, "_TRY", "0"), NULL, 10) != 0;
        /* Before we have set the flag, a spent try is all that tells a slot that was not marked good. */
        bool trial = streq(block_get(&b, name, "_PROVEN", exhausted ? "0" : "1"), "0");
        ret->slots[slot] = (BootSlot){
            .enabled = order_has(order, name) && streq(block_get(&b, name, "_OK", "0"), "1"),
            .exhausted = exhausted,
            .trial = trial,
            .untried = trial && !exhausted && strtoul(block_get(&b, name, "_RETRIES", "0"), NULL, 10) >= c->tries - 1,
        };
    }
    return 0;
}

static int grub_change(const BootContext *c, const BootChange *change, Error *error) {
    _cleanup_(block_done) Block b = {0};
    bool damaged = block_load(c->path, &b, error) < 0;

    if (damaged && !b.repairable)
        return -1;

    _cleanup_free_ char *old_order = damaged ? xstrdup(block_get(&b, "ORDER", "", "")) : block_order(c, &b);
    _cleanup_free_ char *order = order_change(c, old_order, change, false);
    block_set(&b, "ORDER", "", order);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        SlotMark mark = change->marks[slot];
        char retries[16];

        if (mark == MARK_KEEP)
            continue;
        snprintf(retries, sizeof(retries), "%u", mark == MARK_TRIAL ? c->tries - 1 : 0);
        block_set(&b, c->names[slot], "_OK", mark == MARK_BAD ? "0" : "1");
        block_set(&b, c->names[slot], "_TRY", "0");
        block_set(&b, c->names[slot], "_PROVEN", mark == MARK_GOOD ? "1" : "0");
        block_set(&b, c->names[slot], "_RETRIES", retries);
    }
    return block_store(c->path, &b, error);
}

static void grub_check(const BootContext *c, char ***warnings) {
    _cleanup_(block_done) Block b = {0};
    struct stat file, root;
    Error reported_by_read;
    struct statfs fs;

    if (stat(c->path, &file) < 0 || statfs(c->path, &fs) < 0)
        return;
    block_load(c->path, &b, &reported_by_read);
    for (char **entry = b.entries; entry && *entry; entry++)
        if (**entry != '#' && (*entry)[strcspn(*entry, "=\n")] == '\n')
            boot_warn(warnings, "%s has the line '%.*s', which hides the variable after it from GRUB; remove it.",
                      c->path, (int) MIN(strcspn(*entry, "\n"), 80), *entry);
    boot_warn_if_full(c->path, warnings);
    if (stat("/", &root) == 0 && file.st_dev == root.st_dev)
        boot_warn(warnings, "%s is on the root file system; keep it on a boot partition outside both slots.", c->path);
    if ((uint32_t) fs.f_type == BTRFS_SUPER_MAGIC || fs.f_type == XFS_SUPER_MAGIC)
        boot_warn(warnings, "%s is on Btrfs or XFS, where GRUB cannot count boots reliably; keep it on FAT or ext4.",
                  c->path);
}

const BootBackend boot_backend_grub = {
    .name = "grub",
    .default_path = "/boot/grub/grubenv",
    .default_names = {"A", "B"},
    .read = grub_read,
    .change = grub_change,
    .check_writable = boot_check_own_path,
    .check = grub_check,
};
