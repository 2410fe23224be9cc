/* Asks the hooks whether the device may reboot. It is no attempt, so it leaves the status and the last error alone. */
#include "engine/attempter.h"
#include "engine/transactions.h"

static int check_reboot_is_due(const Attempter *a, Error *error) {
    if (a->stopping)
        return error_set(error, ERROR_BUSY, "the engine is stopping");
    if (a->slots->summary.result != RESULT_NEED_REBOOT)
        return error_set(error, ERROR_NO_UPDATE, "nothing is waiting for a reboot");
    return 0;
}

static void finish(Attempter *a, bool asked, const Error *error) {
    RebootQuestion q = a->reboot;

    a->reboot = (RebootQuestion){0};
    hooks_free(q.hooks);
    q.done(q.userdata, asked, error);
}

static void reboot_on_pending(void *userdata, const Hold *hold) {
    attempter_set_hold(userdata, hold);
}

static void reboot_on_answer(void *userdata, const Hold *hold) {
    Attempter *a = userdata;
    Error error;

    /* The update may have been withdrawn meanwhile. */
    if (check_reboot_is_due(a, &error) < 0) {
        finish(a, true, &error);
        return;
    }
    if (hold->answer != HOOK_GO || a->hold.stage == HOOK_REBOOT)
        attempter_set_hold(a, hold);
    hold_to_error(hold, &error);
    finish(a, hooks_exist(a->reboot.hooks), hold->answer == HOOK_GO ? NULL : &error);
}

static int reboot_look(Slots *s, void *userdata, _unused_ Error *error) {
    ((Attempter *) userdata)->reboot.size = transaction_installed_size(s);
    return 0;
}

static void reboot_on_looked(void *userdata, _unused_ const Error *failure) {
    Attempter *a = userdata;
    const Summary *s = &a->slots->summary;
    Error error;

    if (check_reboot_is_due(a, &error) < 0) {
        finish(a, false, &error);
        return;
    }

    const Question question = {
        .stage = HOOK_REBOOT,
        .version = s->versions[!s->booted].s,
        .size = s->leaving ? 0 : a->reboot.size,
        .slot = !s->booted,
        .unattended = true,
        .on_pending = reboot_on_pending,
        .on_answer = reboot_on_answer,
        .userdata = a,
    };
    a->reboot.hooks = hooks_ask(a->event, a->config, a->slots->lane, &question);
}

void attempter_ask_reboot(Attempter *a, RebootAnswered done, void *userdata) {
    Error error;

    if (a->reboot.done) {
        error_advise(&error, ERROR_BUSY, "try again", "the hooks are being asked already");
        done(userdata, false, &error);
        return;
    }
    a->reboot = (RebootQuestion){.done = done, .userdata = userdata};
    slots_submit(a->slots, reboot_look, reboot_on_looked, a);
}
