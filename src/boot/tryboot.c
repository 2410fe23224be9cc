/* The Raspberry Pi's firmware. autoboot.txt names the default slot's boot partition and the one that a one-shot flag
 * selects. The firmware knows neither good nor bad and counts nothing, so a comment in the same sector has the rest. */
#include <bsd/string.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/device.h"
#include "base/fileio.h"
#include "base/text.h"
#include "boot/autoboot.h"
#include "boot/backend.h"
#include "boot/detect.h"

#define MAILBOX "/dev/vcio"
#define MAILBOX_PROPERTY _IOWR(100, 0, char *)
#define MAILBOX_ANSWERED 0x80000000u
#define TAG_GET_REBOOT_FLAGS 0x30064u
#define TAG_SET_REBOOT_FLAGS 0x38064u
#define FLAG_TRYBOOT 1u
#define BOOTED_PARTITION "/sys/firmware/devicetree/base/chosen/bootloader/partition"

typedef struct Tryboot {
    int home; /* the slot that boots without the flag */
    SlotState states[N_SLOTS];
    bool trying;      /* the other slot is first, and on trial */
    unsigned retries; /* how often the flag is set again if that slot does not come up */
    bool flag;
    char left[9]; /* how the ID of the boot begins in which the other slot gave itself up, or empty */
} Tryboot;

typedef struct Board {
    uint64_t partitions[N_SLOTS];
    uint32_t reboot_flags;
    Buffer text;
    Autoboot autoboot;
    bool is_blank;
    Tryboot state;
} Board;

static void board_done(Board *b) {
    buffer_done(&b->text);
}

static int mailbox_call(uint32_t tag, uint32_t *value, Error *error) {
    uint32_t words[] = {7 * sizeof(uint32_t), 0, tag, sizeof(*value), 0, *value, 0};
    _cleanup_close_ int fd = open(MAILBOX, O_RDONLY | O_CLOEXEC);

    if (fd < 0 && errno == ENOENT)
        return error_advise(error, ERROR_GENERIC, "use Raspberry Pi's own kernel, with CONFIG_BCM_VCIO",
                            "there is no " MAILBOX " to set the tryboot flag through");
    if (fd < 0 || ioctl(fd, MAILBOX_PROPERTY, words) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot reach the firmware through " MAILBOX);
    if (tag == TAG_GET_REBOOT_FLAGS && !(words[4] & MAILBOX_ANSWERED))
        return error_advise(error, ERROR_GENERIC, "update it and the EEPROM", "the firmware has no tryboot flag");
    *value = words[5];
    return 0;
}

static int slot_of(const Board *b, uint64_t partition) {
    return partition == b->partitions[0] ? 0 : partition == b->partitions[1] ? 1 : SLOT_NONE;
}

static int parse_names(const BootContext *c, Board *b, Error *error) {
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (c->names[slot][0] == '0' || !parse_u64(c->names[slot], &b->partitions[slot]))
            return error_advise(error, ERROR_GENERIC, BOOT_MANUAL,
                                "Names= in [Boot] takes the numbers of the two boot partitions, not '%s'",
                                c->names[slot]);
    return 0;
}

static Label format_note(const Tryboot *t) {
    Label note;
    int n = snprintf(note.s, sizeof(note.s), "default=%s A=%s B=%s", slot_name(t->home), slot_state_name(t->states[0]),
                     slot_state_name(t->states[1]));

    if (t->trying)
        snprintf(note.s + n, sizeof(note.s) - (size_t) n, " retries=%u", t->retries);
    else if (t->left[0])
        snprintf(note.s + n, sizeof(note.s) - (size_t) n, " left=%s", t->left);
    return note;
}

/* False unless it is one that we would write beside this default. */
static bool parse_note(const char *note, Tryboot *t) {
    const char *retries = strstr(note, " retries="), *left = strstr(note, " left=");
    uint64_t n = 0;

    t->trying = retries && parse_u64(strchr(retries, '=') + 1, &n) && n < 8;
    t->retries = (unsigned) n;
    if (left)
        strlcpy(t->left, strchr(left, '=') + 1, sizeof(t->left));
    for (SlotState home = SLOT_TRIAL; home <= SLOT_GOOD; home++)
        for (SlotState other = SLOT_BAD; other <= SLOT_GOOD; other++) {
            t->states[t->home] = home;
            t->states[!t->home] = other;
            if (streq(note, format_note(t).s))
                return !t->trying || other == SLOT_TRIAL;
        }
    return false;
}

static void derive_state(const BootContext *c, Board *b, int home) {
    Tryboot *t = &b->state;
    bool can_try = slot_of(b, b->autoboot.tryboot) == !home, flag = b->reboot_flags & FLAG_TRYBOOT;

    *t = (Tryboot){.home = home, .flag = flag};
    if (!parse_note(b->autoboot.note, t) || (t->trying && !can_try)) {
        /* As the factory, RAUC or Rugix left it. The other slot is known to be whole only if it runs or is about to. */
        *t = (Tryboot){.home = home, .flag = flag, .trying = c->booted == !home || (flag && can_try)};
        t->states[home] = SLOT_GOOD;
    }
    /* If a slot that gave itself up runs again, RAUC in the other one has installed into it and left the file alone. */
    t->trying |= t->left[0] && c->booted == !home && !startswith(c->boot_id, t->left);
    if (t->trying)
        t->states[!home] = SLOT_TRIAL;
}

static int board_load(const BootContext *c, Board *b, Error *error) {
    if (parse_names(c, b, error) < 0 || mailbox_call(TAG_GET_REBOOT_FLAGS, &b->reboot_flags, error) < 0)
        return -1;

    /* In the page cache, a write that failed looks like one that worked. */
    _cleanup_close_ int fd = open(c->path, O_RDONLY | O_CLOEXEC);
    if (fd >= 0)
        posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED);
    if (read_file(c->path, AUTOBOOT_SIZE_MAX, &b->text, error) < 0) {
        error->advice = "check Path= in [Boot], mount the first FAT partition, and keep the file within 512 bytes";
        return -1;
    }

    const char *text = buffer_string(&b->text);
    if ((b->is_blank = !text[strspn(text, "\r\n")]))
        return error_advise(error, ERROR_GENERIC, "run 'update-enginectl mark-good' to repair it", "%s is empty",
                            c->path);
    if (autoboot_parse(text, &b->autoboot, error) < 0)
        return error_prefix(error, "cannot use %s", c->path);
    if (slot_of(b, b->autoboot.normal) == SLOT_NONE)
        return error_advise(error, ERROR_GENERIC, "set boot_partition= under [all], and compare Names= in [Boot]",
                            "%s boots partition %" PRIu64 ", not %s or %s", c->path, b->autoboot.normal, c->names[0],
                            c->names[1]);
    derive_state(c, b, slot_of(b, b->autoboot.normal));
    return 0;
}

/* In place, since a rename on FAT is not atomic. The file has one sector, but its length is in another, so it grows
 * by blank lines in a step of its own. */
static int write_text(const char *path, const Buffer *old, const char *text, Error *error) {
    size_t size = MAX(old->size, strlen(text));
    char sector[AUTOBOOT_SIZE_MAX];

    if (size > sizeof(sector))
        return error_advise(error, ERROR_GENERIC, "remove some comments",
                            "%s would outgrow the 512 bytes that the firmware reads", path);
    memset(sector, '\n', size);
    memcpy(sector, text, strlen(text)); // NOLINT(bugprone-not-null-terminated-result)
    if (size == old->size && memcmp(sector, old->data, size) == 0)
        return 0;

    _cleanup_close_ int fd = open(path, O_WRONLY | O_CLOEXEC);
    char blank[AUTOBOOT_SIZE_MAX];
    memset(blank, '\n', sizeof(blank));
    if (fd < 0 || (size > old->size && (pwrite_full(fd, blank, size - old->size, old->size) < 0 || fsync(fd) < 0)) ||
        pwrite_full(fd, sector, size, 0) < 0 || fsync(fd) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot write %s", path);
    return 0;
}

static int set_flag(Board *b, bool flag, Error *error) {
    uint32_t flags = (b->reboot_flags & ~FLAG_TRYBOOT) | (flag ? FLAG_TRYBOOT : 0);

    if (flags == b->reboot_flags)
        return 0;
    b->reboot_flags = flags;
    return mailbox_call(TAG_SET_REBOOT_FLAGS, &flags, error);
}

static int board_store(const BootContext *c, Board *b, Error *error) {
    Tryboot *t = &b->state;
    bool is_bad = t->states[!t->home] == SLOT_BAD, is_running = c->booted != t->home;
    /* A slot that gives itself up is whole, and RAUC in the other one would never put its number back. */
    Autoboot a = {.normal = b->partitions[t->home],
                  .tryboot = b->partitions[is_bad && !is_running ? t->home : !t->home]};

    strlcpy(t->left, is_bad && is_running ? c->boot_id : "", sizeof(t->left));
    strlcpy(a.note, format_note(t).s, sizeof(a.note));
    _cleanup_free_ char *text =
        autoboot_edit(b->is_blank ? "[all]\ntryboot_a_b=1\nboot_partition=\n" : buffer_string(&b->text), &a);

    /* While the flag selects nothing new it can go first, which makes a switch one step. Otherwise a cut before it
     * follows leaves the state unsettled. */
    if (t->flag && b->autoboot.tryboot == b->autoboot.normal && set_flag(b, true, error) < 0)
        return -1;
    return write_text(c->path, &b->text, text, error) < 0 ? -1 : set_flag(b, t->flag, error);
}

/* The flag is gone. Unless the slot came up, nothing tells a power-off, which loses the flag, from a crash. */
static bool has_lapsed(const Tryboot *t) {
    return t->trying && !t->flag && t->retries > 0;
}

static void settle(Tryboot *t, int booted) {
    if (has_lapsed(t)) {
        t->flag = booted == t->home;
        t->retries = t->flag ? t->retries - 1 : 0;
    }
    t->flag &= t->trying;
}

static void apply(const BootContext *c, Tryboot *t, const BootChange *change) {
    int other = !t->home, first = change->first != SLOT_NONE ? change->first : t->trying ? other : t->home;

    /* Only the slot that is first can show that it has failed. */
    if (t->trying && !t->flag && first != other && c->booted != other)
        t->states[other] = SLOT_BAD;
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (change->marks[slot] != MARK_KEEP)
            t->states[slot] = slot_state_after(change->marks[slot]);
    if (t->states[first] == SLOT_BAD)
        first = !first;

    bool trying = t->states[first] == SLOT_TRIAL && t->states[!first] != SLOT_BAD;
    if (!trying || !t->trying || first != other || change->marks[first] == MARK_TRIAL) {
        t->flag = t->trying = trying;
        t->retries = trying ? c->tries - 1 : 0;
    }
    t->home = trying ? !first : first;
}

/* 0 if unknown, which is also what a Pi 5's firmware from before May 2024 reports. The tryboot property cannot stand
 * in, because it stays as it is when a commit swaps the numbers. */
static uint64_t booted_partition(void) {
    _cleanup_(buffer_done) Buffer cell = {0};
    Error ignored;

    return read_file(BOOTED_PARTITION, 4, &cell, &ignored) == 0 && cell.size == 4 ? read_be(cell.data, 4) : 0;
}

static int tryboot_started(const BootContext *c) {
    Error reported_by_read;
    Board b = {0};

    return parse_names(c, &b, &reported_by_read) < 0 ? SLOT_NONE : slot_of(&b, booted_partition());
}

static int tryboot_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_(board_done) Board b = {0};
    const Tryboot *t = &b.state;

    if (board_load(c, &b, error) < 0)
        return -1;
    ret->first = t->trying ? !t->home : t->home;
    ret->set_this_boot = t->trying && t->flag;
    ret->unsettled = has_lapsed(t) || (t->flag && !t->trying);
    for (int slot = 0; slot < N_SLOTS; slot++)
        ret->slots[slot] = (BootSlot){
            .enabled = t->states[slot] != SLOT_BAD,
            .exhausted = slot != t->home && t->trying && !t->flag,
            .trial = t->states[slot] != SLOT_GOOD,
            .untried = slot != t->home && t->trying && t->flag,
        };
    return 0;
}

static int tryboot_change(const BootContext *c, const BootChange *change, Error *error) {
    _cleanup_(board_done) Board b = {0};

    if (board_load(c, &b, error) < 0) {
        if (!b.is_blank)
            return -1;
        derive_state(c, &b, c->booted);
    }
    if (boot_change_is_empty(change))
        settle(&b.state, c->booted);
    else
        apply(c, &b.state, change);
    return board_store(c, &b, error);
}

static void check_command_line(char ***warnings) {
    _cleanup_(strv_freep) char **words = command_line_read();
    bool has_watchdog = false;

    for (char **word = words; word && *word; word++) {
        /* The firmware passes kernel_watchdog_timeout on in this form. */
        const char *timeout = startswith(*word, "watchdog.open_timeout=");

        if (timeout)
            has_watchdog = !streq(timeout, "0");
        if (startswith(*word, "root=UUID=") || startswith(*word, "root=LABEL="))
            boot_warn(warnings,
                      "%s names a file system, which both slots may hold after an update; name the slot's partition "
                      "in its cmdline.txt.",
                      *word);
    }
    if (!has_watchdog)
        boot_warn(warnings, "No watchdog runs while the kernel starts, so a new slot that hangs there is not left; set "
                            "kernel_watchdog_timeout in config.txt.");
}

static void check_booted_partition(const BootContext *c, const Board *b, char ***warnings) {
    uint64_t partition = booted_partition();

    if (partition == 0)
        boot_warn(warnings, "The firmware does not say which partition it booted, so a cmdline.txt with the other "
                            "slot's root goes unnoticed; update the EEPROM (on a Pi 5, to May 2024 or later).");
    else if (c->booted != SLOT_NONE && slot_of(b, partition) != c->booted)
        boot_warn(warnings,
                  "The firmware booted partition %" PRIu64 ", but slot %s is running, whose number is %s; make each "
                  "slot's cmdline.txt name its own root, and compare Names= in [Boot].",
                  partition, slot_name(c->booted), c->names[c->booted]);
}

static void check_place(const BootContext *c, char ***warnings) {
    const Config *config = c->config;

    for (size_t i = 0; i < N_SLOTS * config->n_partitions; i++) {
        const char *device = config->partitions[i / N_SLOTS].path[i % N_SLOTS];

        if (device_holds_path(device, c->path))
            boot_warn(warnings, "%s is on %s, which updates overwrite; give it the first FAT partition to itself.",
                      c->path, device);
    }
}

static void tryboot_check(const BootContext *c, char ***warnings) {
    _cleanup_(board_done) Board b = {0};
    Error reported_by_read;

    if (board_load(c, &b, &reported_by_read) < 0)
        return;
    if (!b.autoboot.a_b)
        boot_warn(warnings,
                  "%s lacks tryboot_a_b=1, so the firmware looks for tryboot.txt in a new slot in place of config.txt; "
                  "add it under [all].",
                  c->path);
    check_place(c, warnings);
    check_booted_partition(c, &b, warnings);
    check_command_line(warnings);
}

const BootBackend boot_backend_tryboot = {
    .name = "tryboot",
    .default_path = "/boot/autoboot.txt",
    .default_names = {"2", "3"},
    .started = tryboot_started,
    .read = tryboot_read,
    .change = tryboot_change,
    .check_writable = boot_check_own_path,
    .check = tryboot_check,
};
