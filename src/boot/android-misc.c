/* Android's bootloader_control structure in the misc partition. It lies within one sector, so a write is atomic. */
#include <lzma.h>

#include "base/memory.h"
#include "base/sectors.h"
#include "boot/backend.h"

#define CONTROL_OFFSET 2048u
#define CONTROL_SIZE 32u
#define MAGIC 0x42414342u
#define VERSION 1
#define PRIORITY_MAX 15u

enum {
    AT_SUFFIX = 0,
    AT_MAGIC = 4,
    AT_VERSION = 8,
    AT_SLOT_COUNT = 9,
    AT_SLOTS = 12,
    AT_CRC = 28
};

typedef struct Slot {
    unsigned priority, tries;
    bool successful, corrupted;
} Slot;

typedef struct Misc {
    Disk disk;
    uint8_t *sector, *control;
    bool repairable;
} Misc;

static void misc_done(Misc *m) {
    disk_done(&m->disk);
    free(m->sector);
}

static Slot slot_get(const Misc *m, int slot) {
    const uint8_t *p = m->control + AT_SLOTS + 2 * slot;

    return (Slot){.priority = p[0] & 15, .tries = p[0] >> 4 & 7, .successful = p[0] >> 7, .corrupted = p[1] & 1};
}

static void slot_put(const Misc *m, int slot, Slot s) {
    uint8_t *p = m->control + AT_SLOTS + 2 * slot;

    p[0] = (uint8_t) (s.priority | s.tries << 4 | (unsigned) s.successful << 7);
    p[1] = (uint8_t) ((p[1] & ~1) | s.corrupted);
}

static bool is_blank(const uint8_t *control) {
    return (control[0] == 0 || control[0] == 0xff) && memcmp(control, control + 1, CONTROL_SIZE - 1) == 0;
}

static int misc_load(const char *path, bool writable, Misc *m, Error *error) {
    static const char repair[] = "run 'update-enginectl mark-good' to write a new one";

    if (disk_open(&m->disk, path, writable, error) < 0)
        return -1;
    m->sector = disk_read(&m->disk, CONTROL_OFFSET / m->disk.sector_size, 1, error);
    if (!m->sector)
        return -1;
    m->control = m->sector + CONTROL_OFFSET % m->disk.sector_size;

    m->repairable = is_blank(m->control);
    if (read_le(m->control + AT_MAGIC, 4) != MAGIC)
        return error_advise(error, ERROR_GENERIC, m->repairable ? repair : "check Path= in [Boot]",
                            "%s holds no boot control block", path);
    m->repairable = read_le(m->control + AT_CRC, 4) != lzma_crc32(m->control, AT_CRC, 0);
    if (m->repairable)
        return error_advise(error, ERROR_GENERIC, repair, "the boot control block in %s has a bad CRC", path);
    if (m->control[AT_VERSION] > VERSION || (m->control[AT_SLOT_COUNT] & 7) != N_SLOTS)
        return error_advise(error, ERROR_GENERIC, "only version 1 with two slots is supported",
                            "the boot control block in %s has version %u and %u slots", path, m->control[AT_VERSION],
                            m->control[AT_SLOT_COUNT] & 7u);
    return 0;
}

static void misc_reset(const Misc *m, int booted) {
    memset(m->control, 0, CONTROL_SIZE);
    m->control[AT_SUFFIX] = '_';
    m->control[AT_SUFFIX + 1] = (uint8_t) ('a' + booted);
    write_le(m->control + AT_MAGIC, 4, MAGIC);
    m->control[AT_VERSION] = VERSION;
    m->control[AT_SLOT_COUNT] = N_SLOTS;
    slot_put(m, booted, (Slot){.priority = PRIORITY_MAX});
}

static unsigned rank(Slot s) {
    return s.priority << 4 | (unsigned) s.successful << 3 | s.tries;
}

static int misc_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_(misc_done) Misc m = {.disk = DISK_INIT};

    if (misc_load(c->path, false, &m, error) < 0)
        return -1;
    ret->first = rank(slot_get(&m, 1)) > rank(slot_get(&m, 0));
    for (int slot = 0; slot < N_SLOTS; slot++) {
        Slot s = slot_get(&m, slot);
        ret->slots[slot] = (BootSlot){
            .enabled = !s.corrupted && (s.priority > 0 || s.tries > 0),
            .exhausted = s.tries == 0,
            .trial = !s.successful,
            .untried = !s.successful && s.tries >= c->tries,
        };
    }
    return 0;
}

static int misc_change(const BootContext *c, const BootChange *change, Error *error) {
    _cleanup_(misc_done) Misc m = {.disk = DISK_INIT};

    if (misc_load(c->path, true, &m, error) < 0) {
        if (!m.repairable)
            return -1;
        misc_reset(&m, c->booted);
    }

    /* Marking a slot good raises its rank among equal priorities, so a tie is settled as it stands. */
    int first = change->first;
    if (first == SLOT_NONE && slot_get(&m, 0).priority == slot_get(&m, 1).priority)
        first = rank(slot_get(&m, 1)) > rank(slot_get(&m, 0)) ? 1 : 0;

    for (int slot = 0; slot < N_SLOTS; slot++) {
        Slot s = slot_get(&m, slot);
        SlotMark mark = change->marks[slot];

        if (first != SLOT_NONE)
            s.priority = slot == first ? PRIORITY_MAX : MIN(s.priority, PRIORITY_MAX - 1);
        /* A successful slot keeps one try: without any it counts as unbootable. */
        if (mark == MARK_GOOD || mark == MARK_TRIAL)
            s = (Slot){.priority = MAX(s.priority, 1),
                       .tries = mark == MARK_GOOD ? 1 : c->tries,
                       .successful = mark == MARK_GOOD};
        else if (mark == MARK_BAD)
            s = (Slot){0};
        slot_put(&m, slot, s);
    }
    write_le(m.control + AT_CRC, 4, lzma_crc32(m.control, AT_CRC, 0));
    return disk_update(&m.disk, CONTROL_OFFSET / m.disk.sector_size, 1, m.sector, error);
}

const BootBackend boot_backend_android_misc = {
    .name = "android-misc",
    .default_path = "/dev/disk/by-partlabel/misc",
    .read = misc_read,
    .change = misc_change,
    .check_writable = boot_check_own_path,
};
