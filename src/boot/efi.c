/* The UEFI boot manager, as RAUC uses it: a slot is a boot entry with its name for a label, BootNext tries it once,
 * and BootOrder lists the good ones. A variable of ours says what those cannot, such as why a slot is not listed. */
#include "base/fileio.h"
#include "boot/backend.h"
#include "boot/efivars.h"
#include "boot/one-try.h"

#define NOTES "UpdateEngineSlots-6f3c1d52-9b0e-4a7d-8c41-2e5a7b90d3f6"
/* Firmware that has this keeps what Linux writes only in memory. */
#define VOLATILE_STORE "RTStorageVolatile-b2ac5fc9-92b7-4acd-aeac-11e818c3130c"
#define LOAD_OPTION_ACTIVE 1u
#define AT_LABEL 6
#define NO_NUMBER (-1)

/* Our variable: one of these letters for each slot, the first slot's name, and a boot ID if the running slot is bad. */
static const char letters[] = {[SLOT_BAD] = 'b', [SLOT_TRIAL] = 't', [SLOT_GOOD] = 'g'};

typedef struct Notes {
    SlotState states[N_SLOTS];
    int first;
    bool from_this_boot;
} Notes;

typedef struct Entry {
    int number, slot;
    size_t rank; /* among several of one slot, the lowest is the best */
} Entry;

typedef struct Firmware {
    Entry *entries; /* the slots' active ones, best first */
    size_t n_entries;
    Buffer order;
    int current, next;
    bool has_unreadable;
    size_t places[N_SLOTS]; /* in BootOrder, or SIZE_MAX */
} Firmware;

static void firmware_done(Firmware *f) {
    free(f->entries);
    buffer_done(&f->order);
}

static size_t order_length(const Firmware *f) {
    return f->order.size / 2;
}

static int order_at(const Firmware *f, size_t place) {
    return (int) read_le(f->order.data + 2 * place, 2);
}

static size_t place_of(const Firmware *f, int number) {
    for (size_t place = 0; place < order_length(f); place++)
        if (order_at(f, place) == number)
            return place;
    return SIZE_MAX;
}

static bool is_listed(const Firmware *f, int slot) {
    return f->places[slot] != SIZE_MAX;
}

static int slot_of(const Firmware *f, int number) {
    for (size_t i = 0; i < f->n_entries; i++)
        if (f->entries[i].number == number)
            return f->entries[i].slot;
    return SLOT_NONE;
}

static int number_of(const Firmware *f, int slot) {
    for (size_t i = 0; i < f->n_entries; i++)
        if (f->entries[i].slot == slot)
            return f->entries[i].number;
    return NO_NUMBER;
}

static int read_number(const BootContext *c, const char *name, int *ret, Error *error) {
    _cleanup_(buffer_done) Buffer value = {0};

    if (efivar_read(c->path, name, &value, error) < 0)
        return -1;
    *ret = value.size >= 2 ? (int) read_le(value.data, 2) : NO_NUMBER;
    return 0;
}

static void load_entry(const BootContext *c, Firmware *f, const char *name) {
    _cleanup_(buffer_done) Buffer option = {0};
    const char *digits = startswith(name, "Boot");
    Error ignored;

    if (!digits || strspn(digits, "0123456789ABCDEF") != 4 || !streq(digits + 4, EFI_GLOBAL("")))
        return;
    /* Some firmware has entries that cannot be read. If this one is a slot's, that slot is missed where it matters. */
    f->has_unreadable |= efivar_read(c->path, name, &option, &ignored) < 0;
    if (option.size < AT_LABEL || !(option.data[0] & LOAD_OPTION_ACTIVE))
        return;

    _cleanup_free_ char *label = efi_string(option.data + AT_LABEL, option.size - AT_LABEL);
    Entry e = {.number = (int) strtol(digits, NULL, 16), .slot = boot_slot_named(c, label)};
    if (e.slot == SLOT_NONE)
        return;
    size_t place = place_of(f, e.number);
    f->places[e.slot] = MIN(f->places[e.slot], place);
    /* The entry that started this system is known to work. */
    e.rank = e.number == f->current ? 0 : 1 + MIN(place, order_length(f));
    *APPEND(f->entries, f->n_entries) = e;
}

static int compare_entries(const void *left, const void *right) {
    const Entry *a = left, *b = right;

    return a->rank != b->rank ? (a->rank < b->rank ? -1 : 1) : a->number - b->number;
}

/* Entries are looked up anew each time, since firmware renumbers them. */
static int firmware_load(const BootContext *c, Firmware *f, Error *error) {
    _cleanup_(strv_freep) char **names = NULL;

    f->places[0] = f->places[1] = SIZE_MAX;
    if (list_directory(c->path, &names, error) < 0 || !names[0])
        return error_advise(error, ERROR_GENERIC,
                            "boot through UEFI, mount efivarfs there, and pass efi=runtime to a real-time kernel",
                            "%s holds no EFI variables", c->path);
    if (efivar_read(c->path, EFI_GLOBAL("BootOrder"), &f->order, error) < 0 ||
        read_number(c, EFI_GLOBAL("BootCurrent"), &f->current, error) < 0 ||
        read_number(c, EFI_GLOBAL("BootNext"), &f->next, error) < 0)
        return -1;
    for (char **name = names; *name; name++)
        load_entry(c, f, *name);
    if (f->entries)
        qsort(f->entries, f->n_entries, sizeof(Entry), compare_entries);
    return 0;
}

static int require_entry(const BootContext *c, const Firmware *f, int slot, Error *error) {
    if (number_of(f, slot) != NO_NUMBER)
        return 0;
    return error_advise(error, ERROR_GENERIC, "create it with efibootmgr, or give its label in Names= of [Boot]",
                        "slot %s has no active EFI boot entry labelled '%s'", slot_name(slot), c->names[slot]);
}

static bool notes_parse(const BootContext *c, const char *text, Notes *ret) {
    for (int slot = 0; slot < N_SLOTS; slot++) {
        const char *letter = memchr(letters, *text++, sizeof(letters));
        if (!letter)
            return false;
        ret->states[slot] = (SlotState) (letter - letters);
    }
    if (*text != 'A' && *text != 'B')
        return false;
    ret->first = *text - 'A';
    ret->from_this_boot = streq(text + 1, c->boot_id);
    return true;
}

static int notes_read(const BootContext *c, const Firmware *f, Notes *ret, Error *error) {
    _cleanup_(buffer_done) Buffer text = {0};

    if (efivar_read(c->path, NOTES, &text, error) < 0)
        return -1;
    if (notes_parse(c, buffer_string(&text), ret))
        return 0;
    /* As RAUC has it, a listed slot is good, and the running one goes to the front once it has passed its check. */
    *ret = (Notes){.states = {SLOT_GOOD, SLOT_GOOD}, .first = c->booted};
    if (c->booted != SLOT_NONE && f->places[c->booted] > f->places[!c->booted])
        ret->states[c->booted] = SLOT_TRIAL;
    return 0;
}

static char letter_of(const BootSlot *s) {
    return letters[!s->enabled ? SLOT_BAD : s->trial ? SLOT_TRIAL : SLOT_GOOD];
}

static int notes_write(const BootContext *c, const BootTable *t, Error *error) {
    _cleanup_free_ char *text = xasprintf("%c%c%s%s", letter_of(&t->slots[0]), letter_of(&t->slots[1]),
                                          slot_name(t->first), t->slots[c->booted].enabled ? "" : c->boot_id);

    return efivar_write(c->path, NOTES, text, strlen(text), error);
}

/* A good slot must be both listed and noted: firmware lists entries again that were taken out, and RAUC takes a slot
 * out before it writes there. Nor does RAUC change our notes, so a slot that is started after all is taken to be on
 * trial. */
static BootSlot slot_read(const BootContext *c, const Firmware *f, const Notes *notes, int slot) {
    SlotState noted = notes->states[slot];
    bool runs = slot == c->booted, is_next = slot == slot_of(f, f->next);

    if (noted == SLOT_GOOD && is_listed(f, slot))
        return (BootSlot){.enabled = true};
    if (runs ? noted == SLOT_BAD && notes->from_this_boot : noted != SLOT_TRIAL && !is_next)
        return (BootSlot){0};
    return (BootSlot){.enabled = true, .trial = true, .untried = is_next, .exhausted = !is_next && !is_listed(f, slot)};
}

static int table_read(const BootContext *c, Firmware *f, BootTable *ret, Error *error) {
    int here = c->booted;
    Notes notes;

    if (firmware_load(c, f, error) < 0 || notes_read(c, f, &notes, error) < 0 ||
        (here != SLOT_NONE && require_entry(c, f, here, error) < 0))
        return -1;
    for (int slot = 0; slot < N_SLOTS; slot++)
        ret->slots[slot] = slot_read(c, f, &notes, slot);

    if (slot_of(f, f->next) != SLOT_NONE)
        ret->first = slot_of(f, f->next);
    else if (here != SLOT_NONE && ret->slots[here].trial &&
             (!is_listed(f, here) || notes.states[here] == SLOT_BAD || notes.first == here))
        ret->first = here;
    else
        ret->first = f->places[1] < f->places[0];
    return 0;
}

static int efi_read(const BootContext *c, BootTable *ret, Error *error) {
    _cleanup_(firmware_done) Firmware f = {0};

    return table_read(c, &f, ret, error);
}

static int check_persistent(const BootContext *c, Error *error) {
    _cleanup_(buffer_done) Buffer file = {0};

    if (efivar_read(c->path, VOLATILE_STORE, &file, error) < 0)
        return -1;
    return file.size == 0 ? 0
                          : error_advise(error, ERROR_GENERIC, "use another back end, such as uboot or systemd-boot",
                                         "this firmware forgets the EFI variables that Linux writes");
}

static void append_number(Buffer *list, int number) {
    write_le(buffer_extend(list, 2), 2, (uint64_t) number);
}

/* The slots go before all other entries, any of which might start the old system for ever. */
static int order_write(const BootContext *c, const Firmware *f, const OneTry *plan, Error *error) {
    _cleanup_(buffer_done) Buffer order = {0};

    for (int turn = 0; turn < N_SLOTS; turn++) {
        int slot = plan->table.first ^ turn;

        for (size_t i = 0; i < f->n_entries; i++)
            if (f->entries[i].slot == slot && plan->ready[slot] && slot != plan->once)
                append_number(&order, f->entries[i].number);
    }
    for (size_t place = 0; place < order_length(f); place++)
        if (slot_of(f, order_at(f, place)) == SLOT_NONE)
            append_number(&order, order_at(f, place));
    return efivar_write(c->path, EFI_GLOBAL("BootOrder"), order.data, order.size, error);
}

/* Sets BootNext to a slot, or deletes it. */
static int next_write(const BootContext *c, Firmware *f, int slot, Error *error) {
    _cleanup_(buffer_done) Buffer next = {0};

    if (slot == slot_of(f, f->next))
        return 0;
    if (slot != SLOT_NONE)
        append_number(&next, number_of(f, slot));
    f->next = slot != SLOT_NONE ? number_of(f, slot) : NO_NUMBER;
    return efivar_write(c->path, EFI_GLOBAL("BootNext"), next.data, next.size, error);
}

/* Only states that a cut or the boot menu left need these two, so that another cut does not make them worse. */
static int clear_the_way(const BootContext *c, Firmware *f, const OneTry *plan, Error *error) {
    int first = plan->table.first;
    const OneTry demoted = {.table.first = !first, .ready = {true, true}, .once = SLOT_NONE};

    if (slot_of(f, f->next) == c->booted && plan->once != c->booted && next_write(c, f, SLOT_NONE, error) < 0)
        return -1;
    /* Nothing counts a slot on trial that is ahead in BootOrder. */
    if (plan->once != SLOT_NONE && !plan->table.slots[!first].trial && is_listed(f, !first) &&
        f->places[first] < f->places[!first])
        return order_write(c, f, &demoted, error);
    return 0;
}

/* A slot must not enter BootOrder under an old note that calls it bad, or good. */
static int note_before_listing(const BootContext *c, const Firmware *f, const OneTry *plan, Error *error) {
    Notes notes;

    if (notes_read(c, f, &notes, error) < 0)
        return -1;
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (plan->ready[slot] && slot != plan->once && !is_listed(f, slot) && notes.states[slot] != SLOT_TRIAL)
            return notes_write(c, &plan->table, error);
    return 0;
}

static int efi_change(const BootContext *c, const BootChange *change, Error *error) {
    _cleanup_(firmware_done) Firmware f = {0};
    BootTable now;

    if (check_persistent(c, error) < 0 || table_read(c, &f, &now, error) < 0)
        return -1;

    OneTry plan = one_try_plan(&now, change);
    int first = plan.table.first;
    if (!c->config->boot.use_boot_next)
        plan.once = SLOT_NONE;
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (plan.ready[slot] && require_entry(c, &f, slot, error) < 0)
            return -1;
    /* An entry that we cannot tell from another system's would stay in BootOrder, and start a half-written slot. */
    if (f.has_unreadable && change->marks[!c->booted] == MARK_BAD && require_entry(c, &f, !c->booted, error) < 0)
        return -1;
    if (clear_the_way(c, &f, &plan, error) < 0)
        return -1;

    /* A slot that is noted as on trial, and is neither listed nor next, has failed. So that a cut does not make it look
     * so, BootNext is set before the note and deleted after it. Only a listed slot can be noted first, and has to be,
     * or it would come up as good. */
    if (plan.table.slots[first].trial && now.slots[first].enabled && is_listed(&f, first) &&
        notes_write(c, &plan.table, error) < 0)
        return -1;
    if (plan.once != SLOT_NONE && next_write(c, &f, plan.once, error) < 0)
        return -1;
    if (note_before_listing(c, &f, &plan, error) < 0 || order_write(c, &f, &plan, error) < 0 ||
        notes_write(c, &plan.table, error) < 0)
        return -1;
    return plan.once == SLOT_NONE ? next_write(c, &f, SLOT_NONE, error) : 0;
}

static int efi_started(const BootContext *c) {
    _cleanup_(firmware_done) Firmware f = {0};
    Error reported_by_read;

    return firmware_load(c, &f, &reported_by_read) < 0 ? SLOT_NONE : slot_of(&f, f.current);
}

static int efi_check_writable(const BootContext *c, Error *error) {
    if (boot_check_own_path(c, error) == 0)
        return check_persistent(c, error);
    error->advice =
        "mount efivarfs for writing, or use another back end if the firmware cannot store variables at run time";
    return -1;
}

static void check_slot(const BootContext *c, const Firmware *f, const BootTable *table, int slot, char ***warnings) {
    size_t count = 0;
    Error error;

    for (size_t i = 0; i < f->n_entries; i++)
        count += f->entries[i].slot == slot;
    if (require_entry(c, f, slot, &error) < 0)
        boot_warn_error(warnings, &error);
    if (count > 1)
        boot_warn(
            warnings,
            "%zu EFI boot entries are labelled '%s', and a trial starts Boot%04X; delete any that are out of date.",
            count, c->names[slot], (unsigned) number_of(f, slot));
    if (!table->slots[slot].enabled && is_listed(f, slot))
        boot_warn(warnings,
                  "Slot %s is bad but back in BootOrder, where it can be started half written; stop the firmware from "
                  "adding entries.",
                  slot_name(slot));
}

static void efi_check(const BootContext *c, char ***warnings) {
    _cleanup_(firmware_done) Firmware f = {0};
    BootTable table;
    Error reported_by_read;

    if (table_read(c, &f, &table, &reported_by_read) < 0)
        return;
    for (int slot = 0; slot < N_SLOTS; slot++)
        check_slot(c, &f, &table, slot, warnings);
    if (order_length(&f) > 0 && slot_of(&f, order_at(&f, 0)) == SLOT_NONE)
        boot_warn(
            warnings,
            "Boot%04X is first in BootOrder and belongs to neither slot; if it is there again after mark-good and "
            "a reboot, fix the order in the firmware's set-up.",
            (unsigned) order_at(&f, 0));
    if (!c->config->boot.use_boot_next)
        boot_warn(warnings, "With UseBootNext=no, only the firmware can leave a new system that never comes up; remove "
                            "that line unless it does so.");
}

const BootBackend boot_backend_efi = {
    .name = "efi",
    .default_path = EFIVARS_FOLDER,
    .default_names = {"system0", "system1"},
    .started = efi_started,
    .read = efi_read,
    .change = efi_change,
    .check_writable = efi_check_writable,
    .check = efi_check,
};
