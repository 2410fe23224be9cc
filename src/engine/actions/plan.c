/* Reads and authenticates the metadata, and runs the pre-flight checks. It changes nothing. */
#include "engine/action.h"
#include "engine/intake.h"
#include "engine/preflight.h"
#include "engine/transactions.h"

typedef struct PlanAction {
    Action action;
    Intake intake;
    size_t next;
} PlanAction;

static int plan_check(void *userdata, Error *error) {
    Attempt *a = ((Action *) userdata)->attempt;
    Plan *plan = a->plan;

    if (preflight_devices(a->config, plan, &a->gate, error) < 0) {
        a->discard = plan->kind != PLAN_INSTALL && error->code == ERROR_READ_BACK;
        return -1;
    }

    const Target *only = plan->only_partition ? plan_find_target(plan, plan->only_partition) : NULL;
    if (plan->only_partition && (!only || !only->partition || !only->partition->postinstall))
        return error_advise(error, ERROR_POSTINSTALL, "name another partition",
                            "the update has no postinstall step for '%.80s'", plan->only_partition);
    return gate_pass(&a->gate, error);
}

/* Before any device is opened, so that a poll that finds nothing new costs nothing. */
static int plan_ask(Slots *s, void *userdata, Error *error) {
    const Attempt *a = ((Action *) userdata)->attempt;

    return preflight_targets(a->config, a->plan, error) < 0 ? -1 : transaction_ask(s, a->plan, error);
}

static void plan_on_asked(void *userdata, const Error *error) {
    Action *action = userdata;

    if (error || action->terminated)
        action_complete(action, error);
    else
        pool_submit(action->attempt->workers, plan_check, action_complete, action);
}

static void plan_on_payload(void *userdata, const Error *error) {
    PlanAction *p = userdata;
    Attempt *a = p->action.attempt;

    if (error && error->code == ERROR_DOWNGRADE && a->plan->if_newer) {
        Error nothing = *error;
        nothing.code = ERROR_NO_UPDATE;
        action_complete(p, &nothing);
    } else if (error || p->action.terminated)
        action_complete(p, error);
    else if (p->next < a->plan->n_payloads) {
        intake_start(&p->intake, a, a->plan->payloads[p->next++], plan_on_payload, p);
        intake_suspend(&p->intake, p->action.suspended);
    } else
        slots_submit(a->slots, plan_ask, plan_on_asked, p);
}

static void plan_start(Action *action) {
    plan_on_payload(action, NULL);
}

static void plan_on_suspend(Action *action) {
    intake_suspend(&((PlanAction *) action)->intake, action->suspended);
}

static void plan_terminate(Action *action) {
    intake_cancel(&((PlanAction *) action)->intake);
}

const ActionType action_plan = {
    .size = sizeof(PlanAction),
    .status = STATUS_UPDATE_AVAILABLE,
    .start = plan_start,
    .suspend = plan_on_suspend,
    .resume = plan_on_suspend,
    .terminate = plan_terminate,
};
