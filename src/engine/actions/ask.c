/* Gives the hooks their say: before the first write, and before the switch. */
#include "engine/action.h"
#include "engine/hooks.h"

typedef struct AskAction {
    Action action;
    Hooks *hooks;
} AskAction;

static void ask_on_pending(void *userdata, const Hold *hold) {
    ((Action *) userdata)->attempt->hold = *hold;
}

static void ask_on_answer(void *userdata, const Hold *hold) {
    Action *action = userdata;
    Attempt *a = action->attempt;
    Error error;

    if (!hold || hold->answer == HOOK_GO) {
        action_complete(action, hold ? NULL : &error_cancelled);
        return;
    }
    a->hold = *hold;
    a->plan->held = true;
    a->plan->switch_slot = false;
    hold_to_error(hold, &error);
    /* What has been written and verified goes on to be recorded as staged. */
    action_complete(action, action->type == &action_ask_last ? NULL : &error);
}

static bool is_asked(const Attempt *a, HookStage stage) {
    const Plan *plan = a->plan;

    /* Only a person overrules the hooks. */
    if (!a->asks_hooks || plan->kind == PLAN_POSTINSTALL || (plan->force && !plan->if_newer))
        return false;
    return stage == HOOK_DOWNLOAD || (plan->switch_slot && a->slots->summary.result != RESULT_NEED_REBOOT);
}

static void ask(Action *action, HookStage stage) {
    Attempt *a = action->attempt;
    const Question question = {
        .stage = stage,
        .version = a->plan->version,
        .size = plan_size(a->plan),
        .slot = a->plan->target_slot,
        .unattended = a->plan->if_newer,
        .on_pending = ask_on_pending,
        .on_answer = ask_on_answer,
        .userdata = action,
    };

    if (is_asked(a, stage))
        ((AskAction *) action)->hooks = hooks_ask(a->event, a->config, a->workers, &question);
    else
        action_complete(action, NULL);
}

/* With nothing left to download the question is the switch, so that a held update is not read back at every poll. */
static void ask_first_start(Action *action) {
    ask(action, action->attempt->plan->needs_download ? HOOK_DOWNLOAD : HOOK_SWITCH);
}

static void ask_last_start(Action *action) {
    ask(action, HOOK_SWITCH);
}

static void ask_on_suspend(Action *action) {
    hooks_suspend(((AskAction *) action)->hooks, action->suspended);
}

static void ask_terminate(Action *action) {
    hooks_cancel(((AskAction *) action)->hooks);
}

static void ask_done(Action *action) {
    hooks_free(((AskAction *) action)->hooks);
}

#define ASK_ACTION(shown, starter)                                                                                     \
    {                                                                                                                  \
        .size = sizeof(AskAction), .status = (shown), .start = (starter), .suspend = ask_on_suspend,                   \
        .resume = ask_on_suspend, .terminate = ask_terminate, .done = ask_done,                                        \
    }

const ActionType action_ask_first = ASK_ACTION(STATUS_UPDATE_AVAILABLE, ask_first_start);
const ActionType action_ask_last = ASK_ACTION(STATUS_FINALIZING, ask_last_start);
