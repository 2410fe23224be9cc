#pragma once

/* The machine's inside: a record beside the facts, and the questions that both halves ask of the two. observe.c
 * makes the record fit, and machine.c acts on it. */

#include "slots/machine.h"

typedef struct Situation {
    Record record;
    News news;
    bool withdraw_powerwash;

    const Facts *facts;
    const BootState *boot;
    SnapshotState snapshot; /* as the writes so far leave it */
    int here, there;        /* the running slot, and the other */
} Situation;

/* What is known of the running slot. */
typedef enum Standing {
    STANDING_PROVEN,
    STANDING_TRIAL,
    STANDING_UNSURE, /* the bootloader is opaque, and neither this boot nor the record speaks for the slot */
} Standing;

void observe(Situation *s);
void forget_update(Situation *s);
void set_phase(Situation *s, Phase phase);
/* The other slot is whole, and no longer boots next. */
void set_staged(Situation *s);
/* The running slot has passed its check. */
void note_passed(Situation *s);

/* False if either is unknown. */
static inline bool same(const char *a, const char *b) {
    return a && b && streq(a, b);
}

/* It may be out of tries, but holds a whole system. */
static inline bool is_enabled(const Situation *s, int slot) {
    return s->boot->table.slots[slot].enabled;
}

static inline bool has_proof(const Situation *s, int slot) {
    return !s->boot->opaque && is_enabled(s, slot) && !s->boot->table.slots[slot].trial;
}

/* Enabled, but it has used up its tries without ever being marked good. */
static inline bool has_failed(const Situation *s, int slot) {
    return is_enabled(s, slot) && s->boot->table.slots[slot].exhausted && !has_proof(s, slot);
}

/* Whatever the bootloader thinks, a slot can be without its share of the partitions that have one copy. */
static inline bool has_root(const Situation *s, int slot) {
    return s->snapshot.phase == SNAPSHOT_FRESH ? slot == s->here : snapshot_has_root(&s->snapshot, slot);
}

static inline bool is_fallback(const Situation *s, int slot) {
    return is_enabled(s, slot) && !has_failed(s, slot) && has_root(s, slot);
}

static inline Phase phase_of(const Situation *s, int slot) {
    return s->record.update.slot == slot ? s->record.update.phase : PHASE_NONE;
}

static inline bool is_this_boot(const Situation *s, const char *boot_id) {
    return same(boot_id, s->boot->boot_id);
}

/* The bootloader was, or may have been, told to try the update. */
static inline bool is_armed(Phase phase) {
    return phase == PHASE_SWITCHING || phase == PHASE_SWITCHED || phase == PHASE_IGNORED;
}

static inline bool is_leaving(const Situation *s) {
    return s->record.departure.from == s->here && is_this_boot(s, s->record.departure.boot_id);
}

/* An opaque bootloader need not show a switch until it has happened, so there the record speaks for this boot. */
static inline bool other_is_next(const Situation *s) {
    bool switched = phase_of(s, s->there) == PHASE_SWITCHED && is_this_boot(s, s->record.update.boot_id);

    return s->boot->active == s->there || (s->boot->opaque && (switched || is_leaving(s)) && has_root(s, s->there));
}

static inline Standing standing(const Situation *s) {
    if (!s->boot->opaque)
        return has_proof(s, s->here) ? STANDING_PROVEN : STANDING_TRIAL;
    if (s->facts->passed && is_enabled(s, s->here))
        return STANDING_PROVEN;
    if (phase_of(s, s->here) == PHASE_TRIAL || s->record.departure.from == s->there)
        return STANDING_TRIAL;
    /* A rollback that was noted in this very boot may be a stale record's mistake. */
    bool passed_earlier = phase_of(s, s->here) == PHASE_SUCCESSFUL ||
                          (phase_of(s, s->there) == PHASE_ROLLED_BACK && !is_this_boot(s, s->record.update.boot_id));
    return passed_earlier && is_enabled(s, s->here) ? STANDING_PROVEN : STANDING_UNSURE;
}

/* The running slot is the update's, and calls itself something else. */
static inline bool has_wrong_version(const Situation *s) {
    const Update *u = &s->record.update;

    return u->slot == s->here && u->release.version && s->facts->version_is_own &&
           !same(u->release.version, s->facts->version);
}
