#include "slots/record.h"

#include "base/sha256.h"
#include "base/text.h"

/* A rollback hands these keys to an older engine, so each keeps its meaning. */
#define GROUP_DEPARTURE "rollback"
#define GROUP_REJECTED "rejected" /* build = version */
#define GROUP_BUILDS "build"      /* slot = build */
#define GROUP_VERSIONS "version"  /* slot = version */

static const char *const phase_names[] = {"none",    "writing", "staged",     "switching",  "switched",
                                          "ignored", "trial",   "successful", "rolled-back"};

static const char *empty_to_null(const char *s) {
    return isempty(s) ? NULL : s;
}

static Update load_update(const State *s) {
    Update u = {
        .slot = slot_from_name(state_get(s, GROUP_UPDATE, "slot")),
        .release = {state_get(s, GROUP_UPDATE, "build"), state_get(s, GROUP_UPDATE, "version")},
        .previous_version = state_get(s, GROUP_UPDATE, "previous_version"),
        .boot_id = state_get(s, GROUP_UPDATE, "boot_id"),
    };

    for (size_t i = 0; i < ELEMENTSOF(phase_names); i++)
        if (state_is(s, GROUP_UPDATE, "phase", phase_names[i]))
            u.phase = (Phase) i;
    return u.phase == PHASE_NONE || u.slot == SLOT_NONE ? RECORD_INIT.update : u;
}

static Departure load_departure(const State *s, const Update *u) {
    Departure d = {
        .from = slot_from_name(state_get(s, GROUP_DEPARTURE, "from")),
        .boot_id = state_get(s, GROUP_DEPARTURE, "boot_id"),
        .reason = state_get(s, GROUP_DEPARTURE, "reason"),
    };

    /* The first release did not name the slot. */
    if (d.from == SLOT_NONE && u->phase != PHASE_NONE)
        d.from = u->phase == PHASE_ROLLED_BACK ? !u->slot : u->slot;
    return d.boot_id && d.reason && d.from != SLOT_NONE ? d : RECORD_INIT.departure;
}

Record record_load(const State *s) {
    Record r = {.update = load_update(s), .verdict = state_get(s, GROUP_UPDATE, "verdict")};

    r.departure = load_departure(s, &r.update);
    for (int slot = 0; slot < N_SLOTS; slot++)
        r.holds[slot] =
            (Release){state_get(s, GROUP_BUILDS, slot_name(slot)), state_get(s, GROUP_VERSIONS, slot_name(slot))};
    for (size_t i = 0; i < s->n_entries && r.n_rejected < REJECTED_MAX; i++) {
        const char *build = startswith(s->entries[i].key, GROUP_REJECTED ".");
        if (build)
            r.rejected[r.n_rejected++] = (Release){build, empty_to_null(s->entries[i].value)};
    }
    return r;
}

static void store_rejected(const Record *r, State *s) {
    const Record stored = record_load(s);
    bool changed = stored.n_rejected != r->n_rejected;

    for (size_t i = 0; i < r->n_rejected && !changed; i++)
        changed = !streq(stored.rejected[i].build, strempty(r->rejected[i].build));
    if (!changed)
        return;
    state_remove_group(s, GROUP_REJECTED);
    for (const Release *x = r->rejected; x < r->rejected + r->n_rejected; x++) {
        const char *version = strempty(x->version);
        /* For a release that we found running, and know only by its version. */
        Digest stand_in = sha256_of(version, strlen(version));
        state_set(s, GROUP_REJECTED, x->build ? x->build : DIGEST_HEX(stand_in), version);
    }
}

void record_store(const Record *r, State *s) {
    const Update *u = &r->update;
    const Departure *d = &r->departure;

    state_set(s, GROUP_UPDATE, "phase", u->phase == PHASE_NONE ? NULL : phase_names[u->phase]);
    state_set(s, GROUP_UPDATE, "slot", empty_to_null(slot_name(u->slot)));
    state_set(s, GROUP_UPDATE, "build", u->release.build);
    state_set(s, GROUP_UPDATE, "version", u->release.version);
    state_set(s, GROUP_UPDATE, "previous_version", u->previous_version);
    state_set(s, GROUP_UPDATE, "boot_id", u->boot_id);
    state_set(s, GROUP_UPDATE, "verdict", r->verdict);
    state_set(s, GROUP_DEPARTURE, "from", empty_to_null(slot_name(d->from)));
    state_set(s, GROUP_DEPARTURE, "boot_id", d->boot_id);
    state_set(s, GROUP_DEPARTURE, "reason", d->reason);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        state_set(s, GROUP_BUILDS, slot_name(slot), r->holds[slot].build);
        state_set(s, GROUP_VERSIONS, slot_name(slot), r->holds[slot].version);
    }
    store_rejected(r, s);
}
