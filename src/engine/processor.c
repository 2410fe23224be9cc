#include "engine/processor.h"

#include <assert.h>

static bool is_running(const Processor *p) {
    return p->action && !p->completed;
}

static void processor_on_step(void *userdata) {
    Processor *p = userdata;

    if (p->finished || is_running(p))
        return;
    if (p->action) {
        if (p->error.code == ERROR_NONE)
            p->on_step(p->userdata);
        if (p->action->type->done)
            p->action->type->done(p->action);
        free(TAKE_PTR(p->action));
    }

    /* A cancel that comes during the last action is too late if that action succeeds. */
    if (p->error.code == ERROR_NONE && p->terminated && *p->next)
        p->error = error_cancelled;
    if (p->error.code != ERROR_NONE || !*p->next) {
        p->finished = true;
        p->on_finished(p->userdata, p->error.code != ERROR_NONE ? &p->error : NULL);
        return;
    }
    if (p->suspended)
        return;

    const ActionType *type = *p->next++;
    p->action = xcalloc(1, type->size);
    *p->action = (Action){.type = type, .attempt = p->attempt, .processor = p};
    p->completed = false;
    attempt_set_status(p->attempt, type->status);
    type->start(p->action);
    p->on_step(p->userdata);
}

void action_complete(void *action, const Error *error) {
    Processor *p = ((Action *) action)->processor;

    assert(is_running(p));
    p->completed = true;
    if (error)
        p->error = *error;
    timer_arm(&p->step, 0);
}

void processor_start(Processor *p, Attempt *attempt, const ActionType *const *actions, Callback on_step,
                     JobDone on_finished, void *userdata) {
    *p = (Processor){
        .attempt = attempt, .next = actions, .on_step = on_step, .on_finished = on_finished, .userdata = userdata};
    attempt_set_status(attempt, actions[0]->status);
    timer_init(&p->step, attempt->event, processor_on_step, p);
    timer_arm(&p->step, 0);
}

void processor_suspend(Processor *p, bool suspended) {
    if (p->finished || p->terminated || p->suspended == suspended)
        return;
    p->suspended = suspended;
    gate_suspend(&p->attempt->gate, suspended);
    if (!is_running(p)) {
        timer_arm(&p->step, 0);
        return;
    }

    void (*hook)(Action *) = suspended ? p->action->type->suspend : p->action->type->resume;
    p->action->suspended = suspended;
    if (hook)
        hook(p->action);
}

void processor_terminate(Processor *p) {
    if (p->finished || p->terminated)
        return;
    p->terminated = true;
    p->suspended = false;
    gate_cancel(&p->attempt->gate);
    if (!is_running(p)) {
        timer_arm(&p->step, 0);
        return;
    }
    p->action->terminated = true;
    if (p->action->type->terminate)
        p->action->type->terminate(p->action);
}

void processor_notify(Processor *p) {
    if (is_running(p) && p->action->type->changed)
        p->action->type->changed(p->action);
}

Progress processor_progress(const Processor *p) {
    Progress progress = {.status = p->attempt->status};

    if (p->action && p->action->type->progress)
        p->action->type->progress(p->action, &progress);
    return progress;
}
