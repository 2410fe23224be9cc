/* Priority, tries and success in the attribute bits of two GPT partitions, as ChromeOS and Flatcar keep them. */
#include "base/gpt-table.h"
#include "base/text.h"
#include "boot/detect.h"

#define PRIORITY_SHIFT 48
#define TRIES_SHIFT 52
#define SUCCESSFUL_SHIFT 56
#define OUR_BITS (UINT64_C(0x1ff) << PRIORITY_SHIFT)
#define PRIORITY_MAX 15u

/* ChromeOS's kernel and Flatcar's /usr, in the byte order of the disk. */
static const char *const known_types[] = {"5d2a3afe324fa741b725accc3285a309", "f4f5fb5d4828ac4baa5e0d9a20b745a6"};

typedef struct Slot {
    uint8_t *entry;
    unsigned priority, tries;
    bool successful;
} Slot;

static bool has_known_type(const uint8_t *entry) {
    for (size_t i = 0; i < ELEMENTSOF(known_types); i++)
        if (streq(format_hex(entry + GPT_ENTRY_TYPE, 16).s, known_types[i]))
            return true;
    return false;
}

static bool has_label(const uint8_t *entry, const char *label) {
    size_t room = (GPT_ENTRY_SIZE - GPT_ENTRY_NAME) / 2, length = strlen(label);

    for (size_t i = 0; i <= length && i < room; i++)
        if (read_le(entry + GPT_ENTRY_NAME + 2 * i, 2) != (uint8_t) label[i])
            return false;
    return length <= room;
}

/* By number or label; without a name, A is the first partition of a known type and B the second. */
static uint8_t *find_entry(const GptTable *t, const char *name, int slot) {
    uint64_t number;
    bool by_number = name && parse_u64(name, &number);

    for (size_t i = 0; i < t->n_entries; i++) {
        uint8_t *entry = gpt_table_entry(t, i);
        if (memory_is_zero(entry + GPT_ENTRY_TYPE, 16))
            continue;
        if (by_number ? number == i + 1 : name ? has_label(entry, name) : has_known_type(entry) && slot-- == 0)
            return entry;
    }
    return NULL;
}

static int load_slots(const BootContext *c, GptTable *t, bool writable, Slot *slots, Error *error) {
    static const char advice[] = "give the labels or numbers of both slots' partitions in Names= of [Boot]";

    if (gpt_table_load(t, c->path, writable, error) < 0)
        return -1;
    for (int slot = 0; slot < N_SLOTS; slot++) {
        uint8_t *entry = find_entry(t, c->names[slot], slot);
        if (!entry)
            return error_advise(error, ERROR_GENERIC, advice, "%s has no partition %s for slot %s", c->path,
                                c->names[slot] ? c->names[slot] : "of ChromeOS's or Flatcar's type", slot_name(slot));

        uint64_t bits = read_le(entry + GPT_ENTRY_ATTRIBUTES, 8);
        slots[slot] =
            (Slot){entry, bits >> PRIORITY_SHIFT & 15, bits >> TRIES_SHIFT & 15, bits >> SUCCESSFUL_SHIFT & 1};
    }
    if (slots[0].entry == slots[1].entry)
        return error_advise(error, ERROR_GENERIC, advice, "%s and %s are the same partition", c->names[0], c->names[1]);
    return 0;
}

static int first_slot(const Slot *slots) {
    return slots[0].priority == slots[1].priority ? slots[1].entry < slots[0].entry
                                                  : slots[1].priority > slots[0].priority;
}

static int gpt_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_(gpt_table_done) GptTable table = GPT_TABLE_INIT;
    Slot slots[N_SLOTS];

    if (load_slots(c, &table, false, slots, error) < 0)
        return -1;
    ret->first = first_slot(slots);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        const Slot *s = &slots[slot];
        ret->slots[slot] = (BootSlot){
            .enabled = s->priority > 0,
            .exhausted = !s->successful && s->tries == 0,
            .trial = !s->successful,
            .untried = !s->successful && s->tries >= c->tries,
        };
    }
    return 0;
}

static int gpt_change(const BootContext *c, const BootChange *change, Error *error) {
    _cleanup_(gpt_table_done) GptTable table = GPT_TABLE_INIT;
    Slot slots[N_SLOTS];

    if (load_slots(c, &table, true, slots, error) < 0)
        return -1;
    for (int slot = 0; slot < N_SLOTS; slot++) {
        SlotMark mark = change->marks[slot];
        if (mark == MARK_KEEP)
            continue;
        slots[slot].priority = mark == MARK_BAD ? 0 : MAX(slots[slot].priority, 1);
        slots[slot].tries = mark == MARK_TRIAL ? c->tries : 0;
        slots[slot].successful = mark == MARK_GOOD;
    }
    if (change->first != SLOT_NONE && slots[change->first].priority <= slots[!change->first].priority) {
        Slot *other = &slots[!change->first];
        other->priority = MIN(other->priority, PRIORITY_MAX - 1);
        slots[change->first].priority = other->priority + 1;
    }
    for (const Slot *s = slots; s < slots + N_SLOTS; s++)
        write_le(s->entry + GPT_ENTRY_ATTRIBUTES, 8,
                 (read_le(s->entry + GPT_ENTRY_ATTRIBUTES, 8) & ~OUR_BITS) | (uint64_t) s->priority << PRIORITY_SHIFT |
                     (uint64_t) s->tries << TRIES_SHIFT | (uint64_t) s->successful << SUCCESSFUL_SHIFT);
    return gpt_table_store(&table, error);
}

void boot_check_gpt(const char *disk, char ***warnings) {
    _cleanup_(strv_freep) char **words = command_line_read();
    _cleanup_(gpt_table_done) GptTable table = GPT_TABLE_INIT;
    Error no_gpt;

    if (gpt_table_load(&table, disk, false, &no_gpt) < 0)
        return;
    if (table.is_short)
        boot_warn(warnings,
                  "The backup partition table of %s is not at the end of the disk, where it is looked for after a "
                  "power cut; move it there with 'sfdisk --relocate gpt-bak-std'.",
                  disk);
    if (!strv_contains(words, "gpt"))
        boot_warn(warnings,
                  "Linux ignores the backup partition table, which a power cut during a switch can leave as the "
                  "only valid one; add 'gpt' to the kernel command line, unless the bootloader repairs the table.");
}

static void gpt_check(const BootContext *c, char ***warnings) {
    _cleanup_(gpt_table_done) GptTable table = GPT_TABLE_INIT;
    Error reported_by_read;

    if (gpt_table_load(&table, c->path, false, &reported_by_read) == 0 && table.damaged)
        boot_warn(warnings,
                  "One copy of the partition table of %s is damaged; 'update-enginectl mark-good' repairs it.",
                  c->path);
    boot_check_gpt(c->path, warnings);
}

const BootBackend boot_backend_gpt = {
    .name = "gpt",
    .read = gpt_read,
    .change = gpt_change,
    .check_writable = boot_check_own_path,
    .check = gpt_check,
};
