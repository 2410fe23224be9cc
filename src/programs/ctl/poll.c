/* The poll verb: a round with the server through the daemon, then the reboot policy. */
#include <stdio.h>
#include <unistd.h>

#include "base/log.h"
#include "fleet/reboot.h"
#include "fleet/round.h"
#include "programs/ctl/ctl.h"

#define PAUSE_SECONDS_MAX 30u

/* Returns 1 if it had to wait. It is then on a new connection, and the state is not loaded. */
static int wait_for_reboot_policy(Remote *r, const Arguments *a, const Config *config, Error *error) {
    Obstacle told = {0}, obstacle;

    /* Short sleeps, because the clock may be set and a lock dropped at any time. */
    for (unsigned seconds = 1;; seconds = MIN(2 * seconds, PAUSE_SECONDS_MAX)) {
        if (reboot_find_obstacle(config, r->bus, &obstacle, error) < 0)
            return -1;
        if (!*obstacle.what)
            return *told.what != 0;
        if (!streq(obstacle.what, told.what))
            log_info("The reboot waits for %s%s%s.", obstacle.what, obstacle.seconds_left ? ", which opens in " : "",
                     obstacle.seconds_left ? format_duration(obstacle.seconds_left).s : "");
        told = obstacle;

        /* Off the bus, so that the daemon may exit. */
        remote_done(r);
        sleep(seconds);
        if (remote_open(r, a->session, error) < 0)
            return -1;
    }
}

static int reboot_by_policy(Remote *r, const Arguments *a, const Config *config, Error *error) {
    /* The update may be withdrawn during a wait, and asking the daemon takes time in which a lock may be taken. */
    while (config->poll.reboot != REBOOT_NEVER && r->state.status == STATUS_NEED_REBOOT) {
        int waited = wait_for_reboot_policy(r, a, config, error);

        if (waited == 0) {
            log_info("Rebooting into slot %s.", r->state.active);
            return remote_reboot(r, false, error);
        }
        if (waited < 0 && error->code == ERROR_NO_UPDATE)
            return 0;
        if (waited < 0 || remote_load(r, error) < 0)
            return -1;
    }
    return 0;
}

int verb_poll(Remote *r, const Arguments *a) {
    _cleanup_(config_freep) Config *config = NULL;
    RemoteEngine daemon = remote_engine(r);
    Error error;

    if (config_load(a->config_path, &config, &error) < 0)
        return log_failure(&error);
    if (remote_bind(r, &error) < 0 || round_run(config, &daemon.engine, &error) < 0) {
        if (error.code != ERROR_BUSY)
            return log_failure(&error);
        log_info("%s.", error.message);
        return EXIT_SUCCESS;
    }

    /* A round that a hook has put off has not failed. */
    int status = report_outcome(r, r->code == ERROR_DEFERRED ? ERROR_NO_UPDATE : r->code);
    fflush(stdout);
    /* Also after a failure: an update may be waiting from an earlier round. */
    return reboot_by_policy(r, a, config, &error) < 0 ? log_failure(&error) : status;
}
