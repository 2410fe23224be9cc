/* The poll verb: a round with the server through the daemon, then the reboot policy; with --loop, again and again. */
#include <stdio.h>
#include <unistd.h>

#include "base/log.h"
#include "fleet/reboot.h"
#include "fleet/schedule.h"
#include "fleet/server.h"
#include "programs/ctl/ctl.h"

#define PAUSE_USEC_MAX (30 * USEC_PER_SEC)

typedef struct Poller {
    Remote *remote;
    const Arguments *arguments;
    const Config *config;
    RemoteEngine daemon;

    Schedule schedule;
    RoundResult round;
    uint64_t due_usec; /* of the next round */
    Obstacle told;
    bool reboot_waits, rebooting;
} Poller;

static void sleep_until(uint64_t usec) {
    for (uint64_t now; (now = now_usec()) < usec;)
        usleep((useconds_t) MIN(usec - now, 3600 * USEC_PER_SEC));
}

/* Off the bus, so that the daemon may exit. The new connection has no state loaded. */
static int pause_until(Poller *p, uint64_t usec, Error *error) {
    remote_done(p->remote);
    sleep_until(usec);
    return remote_open(p->remote, p->arguments->session, error);
}

static void tell_obstacle(Poller *p, const Obstacle *o) {
    _cleanup_free_ char *sentence = xasprintf("The reboot waits for %s.", o->what);

    if (streq(o->what, p->told.what))
        return;
    p->told = *o;
    log_info("The reboot waits for %s%s%s.", o->what, o->seconds_left ? ", which opens in " : "",
             o->seconds_left ? format_duration(o->seconds_left).s : "");
    round_report_obstacle(p->config, sentence);
}

/* A server that gives orders may take one back, so there the wait lasts only until the next round. */
static bool round_is_due(const Poller *p) {
    return p->round.has_orders && now_usec() >= p->due_usec;
}

/* Returns 1 if it had to wait. */
static int wait_for_reboot_policy(Poller *p, Error *error) {
    Obstacle obstacle;

    /* Short sleeps, because the clock may be set and a lock dropped at any time. */
    for (uint64_t pause = USEC_PER_SEC;; pause = MIN(2 * pause, PAUSE_USEC_MAX)) {
        if (reboot_find_obstacle(p->config, p->remote->bus, &obstacle, error) < 0)
            return -1;
        if (!*obstacle.what)
            return pause > USEC_PER_SEC;
        tell_obstacle(p, &obstacle);
        if (pause_until(p, MIN(now_usec() + pause, p->round.has_orders ? p->due_usec : UINT64_MAX), error) < 0)
            return -1;
        if (round_is_due(p))
            return 1;
    }
}

static int reboot_by_policy(Poller *p, Error *error) {
    Remote *r = p->remote;

    /* The update may be withdrawn during a wait, and asking the daemon takes time in which a lock may be taken. */
    while (p->config->poll.reboot != REBOOT_NEVER && r->state.status == STATUS_NEED_REBOOT &&
           round_may_reboot(p->config, &p->round)) {
        int waited = wait_for_reboot_policy(p, error);

        if (waited == 0) {
            log_info("Rebooting into slot %s.", r->state.active);
            p->rebooting = remote_reboot(r, false, error) == 0;
            return p->rebooting ? 0 : -1;
        }
        if (waited < 0)
            return error->code == ERROR_NO_UPDATE ? 0 : -1;
        /* The server has the last word after a wait, however short. */
        p->reboot_waits = p->round.has_orders;
        if (p->reboot_waits)
            return 0;
        if (remote_load(r, error) < 0)
            return -1;
    }
    return 0;
}

/* Returns the exit status. */
static int poll_once(Poller *p) {
    Remote *r = p->remote;
    int status = EXIT_SUCCESS;
    Error error = {0};

    p->round = (RoundResult){0};
    p->reboot_waits = false;
    bool bound = remote_bind(r, &error) == 0;
    bool ran = bound && round_run(p->config, &p->daemon.engine, &p->round, &error) == 0;
    bool busy = !ran && error.code == ERROR_BUSY;

    if (busy)
        log_info("%s.", error.message);
    else if (!ran)
        status = log_failure(&error);
    else if (!p->round.has_orders) /* A round that a hook has put off has not failed. */
        status = report_outcome(r, r->code == ERROR_DEFERRED ? ERROR_NO_UPDATE : r->code);
    fflush(stdout);

    uint64_t delay = schedule_next(&p->schedule, &p->round, status != EXIT_SUCCESS);
    p->due_usec = now_usec() + delay;
    if (p->arguments->loop || p->round.has_orders)
        schedule_note_next(p->config, delay);

    /* Also after a failure: an update may be waiting from an earlier round. */
    if (!bound || busy || reboot_by_policy(p, &error) == 0)
        return status;

    _cleanup_free_ char *sentence = error_sentence(&error);
    round_report_obstacle(p->config, sentence);
    return log_failure(&error);
}

/* Stays on the bus, so that the verdict goes out as soon as there is one. */
static void wait_for_trial(Poller *p) {
    Engine *engine = &p->daemon.engine;
    _cleanup_free_ char *result = xstrdup(p->remote->state.result);
    Error ignored;

    while (now_usec() < p->due_usec && streq(p->remote->state.result, result)) {
        int r = engine->wait(engine, p->due_usec, &ignored);

        if (r < 0 || (r > 0 && engine->look(engine, &ignored) < 0)) {
            p->due_usec = MIN(p->due_usec, now_usec() + PAUSE_USEC_MAX);
            return;
        }
    }
    p->due_usec = 0;
}

int verb_poll(Remote *r, const Arguments *a) {
    _cleanup_(config_freep) Config *config = NULL;
    Error error;

    if (config_load(a->config_path, &config, &error) < 0 || server_check_choice(config, &error) < 0)
        return log_failure(&error);

    Poller p = {
        .remote = r, .arguments = a, .config = config, .daemon = remote_engine(r), .schedule = schedule_new(config)};
    if (a->loop) {
        uint64_t delay = schedule_first(&p.schedule, config);
        schedule_note_next(config, delay);
        if (pause_until(&p, now_usec() + delay, &error) < 0)
            return log_failure(&error);
    }
    for (;;) {
        int status = poll_once(&p);

        if (p.rebooting || (!a->loop && !p.reboot_waits))
            return status;
        if (p.round.on_trial && !p.reboot_waits)
            wait_for_trial(&p);
        if (pause_until(&p, p.reboot_waits ? 0 : p.due_usec, &error) < 0)
            return log_failure(&error);
    }
}
