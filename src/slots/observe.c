/* Works out from the facts what has happened since the record was written, and drops what does not fit them.
 * It changes only the record: no belief of ours ever reaches the bootloader from here. */
#include "slots/situation.h"

void set_phase(Situation *s, Phase phase) {
    s->record.update.phase = phase;
    s->record.update.boot_id = s->boot->boot_id;
}

void forget_update(Situation *s) {
    s->record.update = RECORD_INIT.update;
    s->record.verdict = NULL;
    s->news = (News){.new_update = true};
}

void set_staged(Situation *s) {
    s->record.verdict = NULL;
    if (s->record.update.release.build)
        set_phase(s, PHASE_STAGED);
    else
        forget_update(s);
}

static void give_verdict(Situation *s, Cause cause, const char *detail) {
    s->news.cause = cause;
    s->news.detail = detail;
}

static void drop_departure(Situation *s) {
    s->record.departure = RECORD_INIT.departure;
}

static void remove_rejected(Record *r, size_t index) {
    memmove(r->rejected + index, r->rejected + index + 1, (--r->n_rejected - index) * sizeof(Release));
    r->rejected[r->n_rejected] = (Release){0};
}

static void pardon(Record *r, Release release) {
    for (size_t i = r->n_rejected; i-- > 0;)
        if (release.build ? same(r->rejected[i].build, release.build) : same(r->rejected[i].version, release.version))
            remove_rejected(r, i);
}

static void reject(Record *r, Release release) {
    if (!release.build && !release.version)
        return;
    pardon(r, release);
    if (r->n_rejected == REJECTED_MAX)
        remove_rejected(r, 0);
    r->rejected[r->n_rejected++] = release;
}

static void roll_back(Situation *s, Cause cause, const char *detail) {
    /* Somebody may just have picked the other slot in the boot menu. */
    if (cause != CAUSE_PASSED_OVER)
        reject(&s->record, s->record.update.release);
    set_phase(s, PHASE_ROLLED_BACK);
    give_verdict(s, cause, detail);
    s->withdraw_powerwash = true;
}

void note_passed(Situation *s) {
    if (s->record.departure.from == s->there)
        drop_departure(s);
    if (phase_of(s, s->here) != PHASE_TRIAL)
        return;
    set_phase(s, PHASE_SUCCESSFUL);
    pardon(&s->record, s->record.update.release);
    s->news.committed = true;
}

/* Returns true if the running slot was rewritten since the record last saw it. Then all of the record is too old. */
static bool check_version(Situation *s) {
    Release *held = &s->record.holds[s->here];
    Phase phase = phase_of(s, s->here);

    if (!s->facts->version_is_own || same(held->version, s->facts->version))
        return false;

    /* A rescue system that installed the update has left its own version here. The failure counts all the same. */
    bool fell_back = is_armed(phase_of(s, s->there)) && s->boot->slots[s->there] == SLOT_BAD;
    bool rewritten = held->version && phase != PHASE_STAGED && !is_armed(phase) && !fell_back;
    if (rewritten) {
        forget_update(s);
        drop_departure(s);
        s->record.holds[0] = s->record.holds[1] = (Release){0};
    }
    *held = (Release){s->record.update.slot == s->here ? held->build : NULL, s->facts->version};
    return rewritten;
}

/* A slot on trial that the record cannot account for: a later update than the one it knows. */
static int find_newcomer(const Situation *s) {
    Phase here = phase_of(s, s->here), there = phase_of(s, s->there);

    if (s->boot->opaque || s->record.departure.from != SLOT_NONE)
        return SLOT_NONE;
    if (has_proof(s, s->here))
        return other_is_next(s) && !has_proof(s, s->there) && !is_armed(there) && there != PHASE_TRIAL ? s->there
                                                                                                       : SLOT_NONE;
    /* Without a fallback there is no trial to speak of: that is how some devices leave the factory. */
    if (!is_enabled(s, s->here) || !is_enabled(s, s->there) || here > PHASE_WRITING || s->boot->table.first != s->here)
        return SLOT_NONE;
    return has_proof(s, s->there) || there <= PHASE_WRITING ? s->here : SLOT_NONE;
}

static void adopt(Situation *s, int slot) {
    Release release = {.version = slot == s->here && s->facts->version_is_own ? s->facts->version : NULL};

    forget_update(s);
    s->record.update = (Update){.slot = slot, .release = release};
    s->record.holds[slot] = release;
    set_phase(s, PHASE_SWITCHED);
}

static void follow_update_here(Situation *s) {
    Phase phase = s->record.update.phase;

    if (phase == PHASE_WRITING)
        forget_update(s);
    else if (phase == PHASE_SUCCESSFUL && standing(s) == STANDING_TRIAL && !s->boot->opaque)
        set_phase(s, PHASE_TRIAL);
    else if (phase != PHASE_TRIAL && phase != PHASE_SUCCESSFUL) {
        set_phase(s, PHASE_TRIAL);
        s->record.verdict = NULL;
        s->news.arrived = true;
        if (has_wrong_version(s))
            give_verdict(s, CAUSE_WRONG_VERSION, s->facts->version);
    }
}

/* From the switch until the update is marked good, with the old slot running. */
static void follow_switch(Situation *s, Phase phase) {
    const BootTable *table = &s->boot->table;
    bool rebooted = !is_this_boot(s, s->record.update.boot_id) || phase == PHASE_TRIAL || has_failed(s, s->there);
    bool was_switched = phase != PHASE_SWITCHING || is_enabled(s, s->there) || table->first == s->there;

    if (table->set_this_boot && other_is_next(s))
        set_phase(s, PHASE_SWITCHED);
    else if (!rebooted && other_is_next(s)) {
        if (phase == PHASE_SWITCHING && s->boot->active == s->there)
            set_phase(s, PHASE_SWITCHED);
    } else if (rebooted && has_proof(s, s->there))
        roll_back(s, CAUSE_PASSED_OVER, NULL);
    else if (other_is_next(s)) {
        set_phase(s, PHASE_IGNORED);
        give_verdict(s, s->boot->untried[s->there] && phase != PHASE_TRIAL ? CAUSE_NEVER_TRIED : CAUSE_SKIPPED, NULL);
    } else if (rebooted && was_switched)
        roll_back(s, phase == PHASE_TRIAL || phase == PHASE_IGNORED ? CAUSE_NEVER_MARKED_GOOD : CAUSE_NEVER_UP, NULL);
    else if (rebooted || !s->boot->opaque) {
        /* The switch was never made, or it was undone. */
        set_staged(s);
        s->withdraw_powerwash = true;
    }
}

static void follow_update_there(Situation *s) {
    const Departure *d = &s->record.departure;
    Phase phase = s->record.update.phase;

    if (d->from == s->there && (phase == PHASE_TRIAL || phase == PHASE_SUCCESSFUL))
        roll_back(s, CAUSE_DEPARTED, d->reason);
    else if (phase == PHASE_SUCCESSFUL)
        roll_back(s, CAUSE_PASSED_OVER, NULL);
    else if (is_armed(phase) || phase == PHASE_TRIAL)
        follow_switch(s, phase);
    else if (phase != PHASE_ROLLED_BACK && !is_this_boot(s, s->record.update.boot_id)) {
        set_phase(s, phase);
        s->news.rebooted = true;
    }
}

/* was_left: the running slot had been left for the other before. */
static void follow_departure(Situation *s, bool was_left) {
    const Departure *d = &s->record.departure;

    if (d->from == s->there && !is_enabled(s, s->there)) {
        if (was_left)
            give_verdict(s, CAUSE_RETURN_FAILED, d->reason);
        drop_departure(s);
    } else if (d->from == s->here && !other_is_next(s)) {
        if (!is_leaving(s) || has_failed(s, s->there))
            give_verdict(s, CAUSE_RETURN_FAILED, NULL);
        drop_departure(s);
    } else if (d->from == s->here && s->boot->table.set_this_boot)
        s->record.departure.boot_id = s->boot->boot_id;
    else if (d->from == s->here && !is_leaving(s) && !s->record.verdict)
        give_verdict(s, CAUSE_RETURN_IGNORED, NULL);
}

static void follow(Situation *s, int newcomer) {
    if (newcomer != SLOT_NONE)
        adopt(s, newcomer);

    bool was_left = phase_of(s, s->here) == PHASE_ROLLED_BACK;
    if (s->record.update.slot == s->here)
        follow_update_here(s);
    else if (s->record.update.slot == s->there)
        follow_update_there(s);
    follow_departure(s, was_left);
    if (standing(s) == STANDING_PROVEN)
        note_passed(s);
}

void observe(Situation *s) {
    bool rewritten = check_version(s);

    /* A slot that is still a snapshot was the last to be installed. */
    if (snapshot_view(&s->snapshot, s->here) == VIEW_STORE && s->record.update.slot == s->there)
        forget_update(s);
    follow(s,
           rewritten && s->boot->opaque && !s->facts->passed && is_enabled(s, s->there) ? s->here : find_newcomer(s));
    /* What a stale record seemed to account for is left over once that record has run its course. */
    if (find_newcomer(s) != SLOT_NONE)
        follow(s, find_newcomer(s));
}
