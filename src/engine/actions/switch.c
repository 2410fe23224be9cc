/* Makes the verified slot the next to boot. This is the only moment at which a shutdown is asked to wait. */
#include <fcntl.h>

#include "base/fileio.h"
#include "base/log.h"
#include "engine/action.h"
#include "engine/transactions.h"

#define INHIBIT_TIMEOUT_USEC (1 * USEC_PER_SEC)

typedef struct SwitchAction {
    Action action;
    sd_bus_slot *call;
    int inhibitor_fd;
    bool submitted;
} SwitchAction;

static int switch_run(Slots *s, void *userdata, Error *error) {
    return transaction_finish(s, ((Action *) userdata)->attempt->plan, error);
}

/* Once submitted, the switch goes through: it is too short to suspend and too late to cancel. */
static void switch_submit(Action *action) {
    SwitchAction *s = (SwitchAction *) action;

    if (s->call || s->submitted || action->suspended)
        return;
    s->submitted = true;
    slots_submit(action->attempt->slots, switch_run, action_complete, s);
}

static int switch_on_inhibited(sd_bus_message *reply, void *userdata, _unused_ sd_bus_error *unused) {
    SwitchAction *s = userdata;
    int fd;

    /* The switch is power-safe by itself, so it does without logind too. */
    if (sd_bus_message_is_method_error(reply, NULL) || sd_bus_message_read(reply, "h", &fd) < 0)
        log_debug("Switching without an inhibitor lock.");
    else
        s->inhibitor_fd = fcntl(fd, F_DUPFD_CLOEXEC, 3);
    s->call = sd_bus_slot_unref(s->call);
    switch_submit(&s->action);
    return 0;
}

static void inhibit(SwitchAction *s, sd_bus *bus) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *m = NULL;

    if (sd_bus_message_new_method_call(bus, &m, "org.freedesktop.login1", "/org/freedesktop/login1",
                                       "org.freedesktop.login1.Manager", "Inhibit") >= 0 &&
        sd_bus_message_append(m, "ssss", "shutdown:sleep", "update-engine", "Switching the boot slot", "delay") >= 0)
        sd_bus_call_async(bus, &s->call, m, switch_on_inhibited, s, INHIBIT_TIMEOUT_USEC);
}

static void switch_start(Action *action) {
    SwitchAction *s = (SwitchAction *) action;

    s->inhibitor_fd = -1;
    if (action->attempt->bus && action->attempt->plan->switch_slot)
        inhibit(s, action->attempt->bus);
    switch_submit(action);
}

static void switch_terminate(Action *action) {
    SwitchAction *s = (SwitchAction *) action;

    if (s->submitted)
        return;
    s->call = sd_bus_slot_unref(s->call);
    action_complete(action, &error_cancelled);
}

static void switch_progress(_unused_ const Action *action, Progress *ret) {
    ret->fraction = 1;
}

static void switch_done(Action *action) {
    closep(&((SwitchAction *) action)->inhibitor_fd);
}

const ActionType action_switch = {
    .size = sizeof(SwitchAction),
    .status = STATUS_FINALIZING,
    .start = switch_start,
    .resume = switch_submit,
    .terminate = switch_terminate,
    .progress = switch_progress,
    .done = switch_done,
};
