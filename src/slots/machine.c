/* What each event does: whether it is refused, and which writes it takes in which order. */
#include <assert.h>

#include "slots/situation.h"

typedef struct Machine {
    Situation s;
    const Event *event;
    Transition *transition;
} Machine;

static Write *add_write(Machine *m, WriteType type, OnFailure on_failure) {
    assert(m->transition->n_writes < WRITES_MAX);

    Write *w = &m->transition->writes[m->transition->n_writes++];
    *w = (Write){.type = type, .on_failure = on_failure};
    return w;
}

static void save(Machine *m, OnFailure on_failure) {
    Write *w = add_write(m, WRITE_RECORD, on_failure);

    w->record = m->s.record;
    w->news = m->s.news;
    m->s.news = (News){0};
}

/* Without the record a failed release would be installed for ever, unless somebody is there to see it. */
static void save_for_attempt(Machine *m, OnFailure if_unattended) {
    save(m, m->event->unattended ? if_unattended : FAILURE_GO_ON);
}

static void change_boot(Machine *m, int first, SlotMark here, SlotMark there, OnFailure on_failure) {
    BootChange *change = &add_write(m, WRITE_BOOT, on_failure)->change;

    change->first = first;
    change->marks[m->s.here] = here;
    change->marks[m->s.there] = there;
}

/* Even if the marker reads so already: an earlier write may have reached only the cache. */
static void change_snapshot(Machine *m, SnapshotPhase phase, int slot, OnFailure on_failure) {
    SnapshotState *now = &m->s.snapshot;

    if (now->phase != SNAPSHOT_UNUSED)
        *now = add_write(m, WRITE_SNAPSHOT, on_failure)->snapshot = (SnapshotState){.phase = phase, .slot = slot};
}

/* In two steps, so that the room comes back even if the power fails in between. */
static void drop_stores(Machine *m, int owner, OnFailure on_failure) {
    change_snapshot(m, SNAPSHOT_SPENT, owner, on_failure);
    change_snapshot(m, SNAPSHOT_NONE, owner, on_failure);
}

/* The stores are in use, so they cannot take another update. */
static bool awaits_merge(const Situation *s) {
    return s->snapshot.phase >= SNAPSHOT_MERGING || snapshot_view(&s->snapshot, s->here) == VIEW_STORE;
}

/* Gives a slot back the tries that it has spent, without promoting it. */
static SlotMark renewal(const Situation *s, int slot) {
    return s->boot->opaque ? MARK_KEEP : has_proof(s, slot) ? MARK_GOOD : MARK_TRIAL;
}

static bool needs_reboot(const Situation *s) {
    return other_is_next(s) && (is_leaving(s) || phase_of(s, s->there) == PHASE_SWITCHED);
}

/* Whether the device can do without what the other slot holds. */
static Answer check_other_is_spare(const Machine *m) {
    const Situation *s = &m->s;

    if (is_fallback(s, s->there) && standing(s) == STANDING_TRIAL)
        return ANSWER_ON_TRIAL;
    /* Somebody who asks for an update in person vouches for a system that the bootloader calls good. */
    if (is_enabled(s, s->there) && has_root(s, s->there) && standing(s) == STANDING_UNSURE &&
        (m->event->unattended || !is_enabled(s, s->here)))
        return ANSWER_NOT_MARKED_GOOD;
    /* A one-shot bootloader keeps its default until the running slot is marked good, even one that has lost its root.
     */
    if (s->boot->opaque && !is_enabled(s, s->here) && !has_root(s, s->there) && s->boot->table.first == s->there)
        return ANSWER_NOT_MARKED_GOOD;
    return is_leaving(s) ? ANSWER_ROLLBACK_WAITS : awaits_merge(s) ? ANSWER_MERGE_WAITS : ANSWER_YES;
}

/* Makes the other slot unbootable, which also undoes a switch to it. */
static void disable_other(Machine *m) {
    Situation *s = &m->s;

    /* So that a cut after the bootloader's write is not taken for a rollback. */
    if (is_armed(phase_of(s, s->there))) {
        set_phase(s, PHASE_SWITCHING);
        s->record.verdict = NULL;
    }
    /* An unattended install learns here that it could not be remembered, while nothing is lost yet. */
    if (is_armed(phase_of(s, s->there)) || m->event->unattended)
        save_for_attempt(m, FAILURE_REFUSE);
    change_boot(m, s->here, renewal(s, s->here), MARK_BAD, FAILURE_REFUSE);
    add_write(m, WRITE_NO_POWERWASH, FAILURE_REFUSE);
    s->record.departure = RECORD_INIT.departure;
}

static Answer disarm(Machine *m) {
    if (!is_armed(phase_of(&m->s, m->s.there)))
        return ANSWER_YES;

    Answer answer = check_other_is_spare(m);
    if (answer != ANSWER_YES)
        return answer;
    disable_other(m);
    set_staged(&m->s);
    save(m, FAILURE_GO_ON);
    return ANSWER_YES;
}

static bool is_release(Release a, Release b) {
    return same(a.build, b.build) || same(a.version, b.version);
}

static bool was_rejected(const Machine *m, bool by_version_too) {
    const Record *r = &m->s.record;

    for (size_t i = 0; i < r->n_rejected && !m->event->force; i++)
        if (by_version_too ? is_release(r->rejected[i], m->event->release)
                           : same(r->rejected[i].build, m->event->release.build))
            return true;
    return false;
}

static Answer check_running_release(const Machine *m) {
    const Situation *s = &m->s;
    const Release *held = s->record.holds, *offer = &m->event->release;

    if (m->event->same_age || same(offer->version, s->facts->version))
        return ANSWER_IS_RUNNING;
    if (!offer->version || !s->facts->version_is_own)
        return is_release(held[s->here], *offer) ? ANSWER_IS_RUNNING : ANSWER_YES;
    if (!same(held[s->here].build, offer->build))
        return ANSWER_YES;
    /* These images were written here, and another version came up. If it is the one that ran before, the slot may
     * have been put back behind our back, which one more install settles. Otherwise the label is wrong. */
    return same(s->facts->version, s->record.update.previous_version) && !same(held[s->there].build, offer->build)
               ? ANSWER_YES
               : ANSWER_IS_MISLABELLED;
}

static Answer check_is_news(const Machine *m) {
    const Situation *s = &m->s;
    Answer answer = check_running_release(m);
    Phase phase = is_release(s->record.holds[s->there], m->event->release) ? phase_of(s, s->there) : PHASE_NONE;

    if (answer != ANSWER_YES)
        return answer;
    if (phase == PHASE_SWITCHED)
        return ANSWER_IS_WAITING;
    if (phase == PHASE_IGNORED)
        return ANSWER_WAS_IGNORED;
    if (phase == PHASE_STAGED && !m->event->switch_slot)
        return ANSWER_IS_STAGED;
    return was_rejected(m, true) ? ANSWER_WAS_ROLLED_BACK : ANSWER_YES;
}

static Answer may_install(Machine *m) {
    const Event *e = m->event;
    Answer answer;

    /* It all depends on the release. */
    if (e->unattended && !e->release.build)
        return ANSWER_YES;
    if (e->unattended && (answer = check_is_news(m)) != ANSWER_YES)
        return answer;
    if (was_rejected(m, false))
        return ANSWER_REJECTED;
    if ((answer = check_other_is_spare(m)) != ANSWER_YES)
        return answer;
    if (e->unattended)
        return m->s.facts->forgetful ? ANSWER_FORGETFUL : ANSWER_YES;
    return needs_reboot(&m->s) ? ANSWER_UPDATE_WAITS : ANSWER_YES;
}

static void start_update(Machine *m) {
    Situation *s = &m->s;
    Release *running = &s->record.holds[s->here];

    if (!running->version)
        running->version = s->facts->version;
    forget_update(s);
    s->record.update = (Update){.slot = s->there, .release = m->event->release, .previous_version = running->version};
    s->record.holds[s->there] = (Release){0};
    set_phase(s, PHASE_WRITING);
}

static Answer install(Machine *m) {
    Answer answer = may_install(m);

    if (answer != ANSWER_YES)
        return answer;
    disable_other(m);
    change_snapshot(m, SNAPSHOT_NONE, m->s.here, FAILURE_REFUSE);
    start_update(m);
    save_for_attempt(m, FAILURE_REFUSE);
    return ANSWER_YES;
}

static Answer may_reopen(Machine *m) {
    const Situation *s = &m->s;
    const char *installed = s->record.update.release.build, *wanted = m->event->release.build;
    Phase phase = phase_of(s, s->there);

    if (!installed || (phase != PHASE_STAGED && !is_armed(phase)))
        return ANSWER_NOTHING_INSTALLED;
    return wanted && !same(installed, wanted) ? ANSWER_ANOTHER_INSTALLED : check_other_is_spare(m);
}

static Answer reopen(Machine *m) {
    Answer answer = may_reopen(m);

    return answer == ANSWER_YES && m->event->disarm ? disarm(m) : answer;
}

static Answer verified(Machine *m) {
    Situation *s = &m->s;

    change_snapshot(m, SNAPSHOT_READY, s->there, FAILURE_REFUSE);
    if (phase_of(s, s->there) == PHASE_NONE || !same(s->record.update.release.build, m->event->release.build))
        start_update(m);
    s->record.update.release = s->record.holds[s->there] = m->event->release;
    if (!m->event->switch_slot) {
        if (!is_armed(s->record.update.phase))
            set_staged(s);
        save(m, FAILURE_GO_ON);
        return ANSWER_YES;
    }

    s->record.verdict = NULL;
    s->record.departure = RECORD_INIT.departure;
    set_phase(s, PHASE_SWITCHING);
    save_for_attempt(m, FAILURE_UNDO);
    if (m->event->powerwash)
        add_write(m, WRITE_POWERWASH, FAILURE_UNDO);
    change_boot(m, s->there, renewal(s, s->here), MARK_TRIAL, FAILURE_UNDO);
    set_phase(s, PHASE_SWITCHED);
    save(m, FAILURE_GO_ON);
    return ANSWER_YES;
}

/* What was reserved, or half written. A whole snapshot is for look() to drop. */
static void drop_unfinished_stores(Machine *m) {
    if (m->s.snapshot.phase == SNAPSHOT_FRESH || m->s.snapshot.phase == SNAPSHOT_NONE)
        drop_stores(m, m->s.here, FAILURE_STOP);
}

static Answer discard(Machine *m) {
    Situation *s = &m->s;

    if (phase_of(s, s->there) == PHASE_NONE)
        return ANSWER_YES;
    if (is_armed(s->record.update.phase) && check_other_is_spare(m) == ANSWER_YES)
        disable_other(m);
    s->record.holds[s->there] = (Release){0};
    /* If the slot is bootable all the same, it is the record that was wrong. */
    if (has_proof(s, s->there))
        forget_update(s);
    else
        set_phase(s, PHASE_WRITING);
    save(m, FAILURE_GO_ON);
    drop_unfinished_stores(m);
    return ANSWER_YES;
}

/* The update in the other slot has just fallen back by itself, and was not left on request. */
static bool other_fell_back(const Situation *s) {
    const Record *r = &s->record;

    return phase_of(s, s->there) == PHASE_ROLLED_BACK && is_this_boot(s, r->update.boot_id) &&
           standing(s) == STANDING_UNSURE && r->n_rejected > 0 &&
           is_release(r->rejected[r->n_rejected - 1], r->update.release);
}

/* A slot that has failed but is not marked bad can still come up, as a last resort. */
static bool other_is_leftover(const Situation *s) {
    if (other_is_next(s) || is_armed(phase_of(s, s->there)))
        return false;
    if (s->boot->opaque)
        return s->boot->table.first == s->there || (is_enabled(s, s->there) && other_fell_back(s));
    return has_failed(s, s->there) ||
           (phase_of(s, s->there) == PHASE_ROLLED_BACK && s->boot->slots[s->there] == SLOT_TRIAL);
}

static Answer mark_good(Machine *m) {
    Situation *s = &m->s;
    /* A slot that comes back from bad must not overtake the other. */
    int first = !is_enabled(s, s->here) && !s->boot->opaque ? s->boot->active : SLOT_NONE;
    bool leftover = other_is_leftover(s);

    /* Some programs behind the exec back end cannot be told twice. */
    if (!s->boot->opaque || !s->facts->passed || !is_enabled(s, s->here))
        change_boot(m, first, MARK_GOOD, MARK_KEEP, FAILURE_REFUSE);
    if (s->boot->opaque)
        add_write(m, WRITE_PASSED, FAILURE_GO_ON);
    note_passed(s);
    /* The spent tries are the evidence of a failure, until the record has it. */
    save(m, FAILURE_STOP);
    if (leftover)
        change_boot(m, s->here, s->boot->opaque ? MARK_KEEP : MARK_GOOD, MARK_BAD, FAILURE_GO_ON);
    return ANSWER_YES;
}

/* The reason is saved first, because the other slot must find it. */
static void depart(Machine *m, const char *reason) {
    m->s.record.departure = (Departure){.from = m->s.here, .boot_id = m->s.boot->boot_id, .reason = reason};
    save(m, FAILURE_GO_ON);
}

static Answer mark_bad(Machine *m) {
    Situation *s = &m->s;

    /* An update that is under way, or has just failed, is no fallback for the slot that installed it. */
    if (standing(s) == STANDING_PROVEN || other_fell_back(s) ||
        (standing(s) == STANDING_UNSURE && (s->facts->busy || phase_of(s, s->there) == PHASE_SWITCHED)))
        return ANSWER_NOT_ON_TRIAL;
    if (!is_fallback(s, s->there))
        return ANSWER_NO_FALLBACK;
    depart(m, m->event->reason);
    change_boot(m, s->there, MARK_BAD, renewal(s, s->there), FAILURE_UNDO);
    return ANSWER_YES;
}

static Answer rollback(Machine *m) {
    Situation *s = &m->s;
    Phase phase = phase_of(s, s->there);

    if (is_leaving(s) && (!s->boot->opaque || !is_enabled(s, s->here)))
        return ANSWER_YES;
    if (is_armed(phase))
        return ANSWER_FALLBACK_IS_NEW;
    if (phase == PHASE_WRITING || phase == PHASE_STAGED)
        return ANSWER_FALLBACK_OVERWRITTEN;
    /* A slot that has lost its store cannot boot again, and the origins are as the other one left them. */
    if (!is_fallback(s, s->there) && !(snapshot_view(&s->snapshot, s->here) == VIEW_STORE && s->snapshot.lost))
        return ANSWER_NO_FALLBACK;
    depart(m, m->event->reason ? m->event->reason : "a rollback was requested");
    /* On trial: that it worked once does not show that it still does. */
    change_boot(m, s->there, renewal(s, s->here), MARK_TRIAL, FAILURE_UNDO);
    return ANSWER_YES;
}

static Answer deactivate(Machine *m) {
    Situation *s = &m->s;

    if (s->record.departure.from != s->here && disarm(m) == ANSWER_YES)
        return ANSWER_YES;
    /* What has just failed may fail again, and the record must not go on claiming that it worked. */
    if (m->event->force) {
        s->record.departure = RECORD_INIT.departure;
        save(m, FAILURE_GO_ON);
    }
    /* The other slot stays bootable, and on trial: only its own check promotes a slot. */
    change_boot(m, s->here, standing(s) == STANDING_PROVEN ? MARK_GOOD : MARK_TRIAL, MARK_KEEP, FAILURE_REFUSE);
    s->record.departure = RECORD_INIT.departure;
    if (is_armed(phase_of(s, s->there)))
        set_staged(s);
    save(m, FAILURE_GO_ON);
    return ANSWER_YES;
}

static Answer reset(Machine *m) {
    Situation *s = &m->s;
    Answer answer = deactivate(m);

    if (answer != ANSWER_YES)
        return answer;
    if (phase_of(s, s->there) == PHASE_WRITING || phase_of(s, s->there) == PHASE_STAGED) {
        s->record.holds[s->there] = (Release){0};
        forget_update(s);
    }
    s->news.reset = true;
    save(m, FAILURE_GO_ON);
    drop_unfinished_stores(m);
    return ANSWER_YES;
}

/* There is no way back from a merge, so here not even an opaque bootloader's record can speak for the slot. */
static bool merge_is_due(const Situation *s) {
    bool passed = standing(s) == STANDING_PROVEN && (!s->boot->opaque || s->facts->passed);

    return s->snapshot.phase == SNAPSHOT_MERGING ||
           (snapshot_view(&s->snapshot, s->here) == VIEW_STORE && passed && !needs_reboot(s));
}

static Answer merge(Machine *m) {
    Situation *s = &m->s;
    int new = s->snapshot.slot;

    if (!merge_is_due(s))
        return awaits_merge(s) && needs_reboot(s) ? ANSWER_ROLLBACK_WAITS : ANSWER_NOTHING_TO_MERGE;
    if (new == s->here)
        change_boot(m, new, renewal(s, new), MARK_BAD, FAILURE_REFUSE);
    else
        add_write(m, WRITE_BOOT, FAILURE_REFUSE)->change = machine_redirect(s->boot);
    change_snapshot(m, SNAPSHOT_MERGING, new, FAILURE_REFUSE);
    s->record.holds[!new] = (Release){0};
    s->record.departure = RECORD_INIT.departure;
    save(m, FAILURE_GO_ON);
    return ANSWER_YES;
}

static Answer merged(Machine *m) {
    if (m->s.snapshot.phase != SNAPSHOT_MERGING)
        return ANSWER_NOTHING_TO_MERGE;
    drop_stores(m, m->s.snapshot.slot, FAILURE_REFUSE);
    return ANSWER_YES;
}

/* The other slot is a snapshot that nobody is going to boot, or to fall back on. */
static bool other_is_abandoned(const Situation *s) {
    Phase phase = phase_of(s, s->there);

    if (s->snapshot.phase != SNAPSHOT_READY || s->snapshot.slot != s->there)
        return false;
    return s->snapshot.lost || (!other_is_next(s) && phase != PHASE_STAGED && !is_armed(phase) &&
                                (!is_enabled(s, s->there) || standing(s) == STANDING_PROVEN));
}

static void drop_abandoned(Machine *m) {
    Situation *s = &m->s;

    /* An update that has lost its store before it was tried has not failed. */
    if (phase_of(s, s->there) != PHASE_NONE && phase_of(s, s->there) != PHASE_ROLLED_BACK)
        forget_update(s);
    s->record.holds[s->there] = (Release){0};
    s->record.departure = RECORD_INIT.departure;
    /* As in mark_good(), what is about to go is the evidence of a failure. */
    save(m, FAILURE_STOP);
    if (is_enabled(s, s->there) || s->boot->table.first == s->there || s->snapshot.lost)
        change_boot(m, s->here, is_enabled(s, s->here) ? renewal(s, s->here) : MARK_TRIAL, MARK_BAD, FAILURE_REFUSE);
    drop_stores(m, s->here, FAILURE_REFUSE);
}

/* Also gives back the room that no slot needs, so that this takes no request. */
static Answer look(Machine *m) {
    if (m->s.snapshot.phase == SNAPSHOT_SPENT)
        change_snapshot(m, SNAPSHOT_NONE, m->s.snapshot.slot, FAILURE_GO_ON);
    if (other_is_abandoned(&m->s))
        drop_abandoned(m);
    else
        save(m, FAILURE_GO_ON);
    return ANSWER_YES;
}

static const struct {
    Answer (*handle)(Machine *m);
    bool needs_other_slot;
} handlers[] = {
    [EVENT_LOOK] = {look, false},
    [EVENT_MAY_INSTALL] = {may_install, true},
    [EVENT_MAY_REOPEN] = {may_reopen, true},
    [EVENT_INSTALL] = {install, true},
    [EVENT_REOPEN] = {reopen, true},
    [EVENT_VERIFIED] = {verified, true},
    [EVENT_DISCARD] = {discard, true},
    [EVENT_MERGE] = {merge, true},
    [EVENT_MERGED] = {merged, true},
    [EVENT_MARK_GOOD] = {mark_good, false},
    [EVENT_MARK_BAD] = {mark_bad, false},
    [EVENT_ROLLBACK] = {rollback, true},
    [EVENT_DEACTIVATE] = {deactivate, true},
    [EVENT_RESET] = {reset, true},
};

static Situation situation(const Record *record, const Facts *facts) {
    int here = facts->boot->booted;

    return (Situation){.record = *record,
                       .facts = facts,
                       .boot = facts->boot,
                       .snapshot = facts->snapshot,
                       .here = here,
                       .there = !here};
}

void machine_transition(const Record *record, const Facts *facts, const Event *event, Transition *ret) {
    Machine m = {situation(record, facts), event, ret};

    ret->n_writes = 0;
    observe(&m.s);
    /* Before the record, which would not bring us here again. */
    if (m.s.withdraw_powerwash)
        add_write(&m, WRITE_NO_POWERWASH, FAILURE_GO_ON);
    if (event->type != EVENT_LOOK)
        save(&m, FAILURE_GO_ON);

    if (facts->snapshot.phase == SNAPSHOT_MERGING && event->type >= EVENT_ROLLBACK && !event->force)
        ret->answer = ANSWER_MERGE_WAITS;
    else if (facts->busy && handlers[event->type].needs_other_slot)
        ret->answer = ANSWER_BUSY;
    else
        ret->answer = handlers[event->type].handle(&m);
    ret->record = m.s.record;
}

BootChange machine_redirect(const BootState *boot) {
    int other = !boot->booted;
    BootChange change = {.first = other};

    change.marks[boot->booted] = MARK_BAD;
    change.marks[other] = has_proof(&(Situation){.boot = boot}, other) ? MARK_GOOD : MARK_TRIAL;
    return change;
}

static LastResult last_result(const Situation *s) {
    if (needs_reboot(s))
        return RESULT_NEED_REBOOT;
    if (standing(s) == STANDING_TRIAL)
        return RESULT_ON_TRIAL;
    if (phase_of(s, s->here) == PHASE_SUCCESSFUL)
        return has_wrong_version(s) ? RESULT_WRONG_VERSION : RESULT_SUCCESSFUL;
    return phase_of(s, s->there) == PHASE_ROLLED_BACK ? RESULT_ROLLED_BACK : RESULT_NOT_ATTEMPTED;
}

SlotsStatus machine_status(const Record *record, const Facts *facts) {
    const Situation s = situation(record, facts);
    SlotsStatus status = {.result = last_result(&s),
                          .active = s.boot->active,
                          .leaving = is_leaving(&s),
                          .merge_is_due = merge_is_due(&s)};

    for (int slot = 0; slot < N_SLOTS; slot++) {
        status.slots[slot] = slot == s.here || has_root(&s, slot) ? s.boot->slots[slot] : SLOT_BAD;
        status.versions[slot] = record->holds[slot].version;
    }
    if (!status.versions[s.here])
        status.versions[s.here] = facts->version;
    if (!s.boot->opaque)
        return status;

    /* A one-shot bootloader names the old slot as its default until the new one is marked good. */
    if (needs_reboot(&s))
        status.active = s.there;
    else if (phase_of(&s, s.there) == PHASE_SWITCHING ||
             (status.active == s.there && phase_of(&s, s.there) != PHASE_IGNORED))
        status.active = SLOT_NONE;
    if (needs_reboot(&s) && (!is_leaving(&s) || is_enabled(&s, s.here)))
        status.slots[s.there] = SLOT_TRIAL;
    if (standing(&s) == STANDING_TRIAL && (!is_leaving(&s) || is_enabled(&s, s.here)))
        status.slots[s.here] = SLOT_TRIAL;
    return status;
}
