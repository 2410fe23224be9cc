#include "records.h"

#include <assert.h>
#include <stdio.h>

#define TABLE_SIZE (1u << 20)

static const char *const builds[] = {NULL, "1-images", "2-images", "3-images"};
static const char *const versions[] = {NULL, "1", "2", "3"};
static const char *const boots[] = {NULL, BOOT_NOW, "earlier"};

static struct {
    uint64_t key;
    RecordId id;
} table[TABLE_SIZE];
static struct {
    Record record;
    RecordId variants[N_VARIANTS];
} * entries;
static size_t n_entries;

Release release_numbered(unsigned number) {
    return (Release){builds[number], versions[number]};
}

/* The stand-in for an unknown build matches no release, and so counts as none. */
static unsigned number_of(const char *s) {
    return !s ? 0 : s[1] == '-' || s[1] == 0 ? (unsigned) (s[0] - '0') : 0;
}

static unsigned boot_of(const char *s) {
    return !s ? 0 : s[0] == BOOT_NOW[0] ? 1 : 2;
}

static unsigned release_key(Release r) {
    return number_of(r.build) * (N_RELEASES + 1) + number_of(r.version);
}

static Release own_release(Release r) {
    return (Release){builds[number_of(r.build)], versions[number_of(r.version)]};
}

/* Reasons and verdicts decide only what is said, and the order of rejections matters only when there are too many. */
static uint64_t key_of(const Record *r) {
    uint64_t key = 0;

    for (size_t i = 0; i < r->n_rejected; i++)
        key |= UINT64_C(1) << release_key(r->rejected[i]);
    key = key << 5 | release_key(r->holds[0]);
    key = key << 5 | release_key(r->holds[1]);
    key = key << 5 | release_key(r->update.release);
    key = key << 2 | number_of(r->update.previous_version);
    key = key << 4 | r->update.phase;
    key = key << 2 | (unsigned) (r->update.slot + 1);
    key = key << 2 | boot_of(r->update.boot_id);
    key = key << 2 | (unsigned) (r->departure.from + 1);
    key = key << 2 | boot_of(r->departure.boot_id);
    return key << 1 | 1;
}

static RecordId *slot_for(uint64_t key) {
    static size_t used;
    size_t at = key * UINT64_C(0x9e3779b97f4a7c15) >> 44;

    while (table[at].key != 0 && table[at].key != key)
        at = (at + 1) % TABLE_SIZE;
    used += table[at].key == 0;
    assert(used < TABLE_SIZE / 2);
    table[at].key = key;
    return &table[at].id;
}

static Record through_the_state_file(const Record *in) {
    _cleanup_(state_done) State state = {0};

    record_store(in, &state);

    Record r = record_load(&state);
    r.update.release = own_release(r.update.release);
    r.update.previous_version = versions[number_of(r.update.previous_version)];
    r.update.boot_id = boots[boot_of(r.update.boot_id)];
    r.departure.boot_id = boots[boot_of(r.departure.boot_id)];
    r.departure.reason = r.departure.reason ? "a reason" : NULL;
    r.verdict = NULL;
    for (int slot = 0; slot < N_SLOTS; slot++)
        r.holds[slot] = own_release(r.holds[slot]);
    for (size_t i = 0; i < r.n_rejected; i++)
        r.rejected[i] = own_release(r.rejected[i]);
    return r;
}

RecordId record_intern(const Record *r) {
    RecordId *id = slot_for(key_of(r));

    if (*id)
        return *id;

    Record loaded = through_the_state_file(r);
    RecordId *loaded_id = slot_for(key_of(&loaded));
    if (!*loaded_id) {
        APPEND(entries, n_entries)->record = loaded;
        *loaded_id = (RecordId) n_entries;
    }
    return *id = *loaded_id;
}

const Record *record_get(RecordId id) {
    return &entries[id - 1].record;
}

static void vary(Record *r, Variant variant) {
    const Record old = *r;

    if (variant == VARIANT_REBOOTED) {
        r->update.boot_id = r->update.boot_id ? boots[2] : NULL;
        r->departure.boot_id = r->departure.boot_id ? boots[2] : NULL;
    } else if (variant == VARIANT_MIRRORED) {
        r->update.slot = r->update.slot == SLOT_NONE ? SLOT_NONE : !r->update.slot;
        r->departure.from = r->departure.from == SLOT_NONE ? SLOT_NONE : !r->departure.from;
        r->holds[0] = old.holds[1];
        r->holds[1] = old.holds[0];
    } else {
        r->holds[0].build = r->holds[1].build = r->update.previous_version = NULL;
        r->n_rejected = 0;
        for (size_t i = 0; i < old.n_rejected && r->n_rejected == 0; i++)
            if (variant == VARIANT_BARE_BUT_WATCHED && number_of(old.rejected[i].version) == WATCHED_RELEASE)
                r->rejected[r->n_rejected++] = old.rejected[i];
    }
}

RecordId record_variant(RecordId id, Variant variant) {
    if (id && !entries[id - 1].variants[variant]) {
        Record r = *record_get(id);

        vary(&r, variant);

        RecordId varied = record_intern(&r);
        entries[id - 1].variants[variant] = varied;
    }
    return id ? entries[id - 1].variants[variant] : 0;
}

void record_print(RecordId id) {
    static const char *const phases[] = {"nothing", "writing", "staged",     "switching",  "switched",
                                         "ignored", "trial",   "successful", "rolled back"};
    const Record *r = record_get(id);

    printf("%s", phases[r->update.phase]);
    if (r->update.phase != PHASE_NONE)
        printf(" %s in %s (%s)", strempty(r->update.release.version), slot_name(r->update.slot), r->update.boot_id);
    if (r->departure.from != SLOT_NONE)
        printf(", leaving %s (%s)", slot_name(r->departure.from), r->departure.boot_id);
    printf(", A=%s B=%s", strempty(r->holds[0].version), strempty(r->holds[1].version));
    for (size_t i = 0; i < r->n_rejected; i++)
        printf(", rejected %s", strempty(r->rejected[i].version));
}
