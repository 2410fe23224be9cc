#include "fleet/round.h"

#include <errno.h>

#include "base/log.h"
#include "fleet/install.h"
#include "fleet/orders.h"
#include "fleet/schedule.h"
#include "slots/directory.h"

static int try_files(Server *server, Engine *engine, RoundResult *ret, Error *error) {
    _cleanup_(order_done) Order order = {0};
    Installer installer = {.engine = engine, .server = server, .switch_slot = true};

    if (server->protocol->ask(server, &order, error) < 0 || installer_run(&installer, &order.sources, error) < 0)
        return -1;
    ret->switched = engine->status.code == ERROR_NONE;
    if (engine->status.code != ERROR_TRANSFER)
        schedule_note_contact(server->config);
    return 0;
}

int round_run(const Config *config, Engine *engine, RoundResult *ret, Error *error) {
    _cleanup_(server_close) Server server = {0};
    _cleanup_(session_close) Session session = SESSION_INIT;

    int r = server_open(&server, config, error);
    server.status = &engine->status;
    *ret = (RoundResult){.has_orders = server.protocol->conclude};
    if (r == 0 && !ret->has_orders)
        r = try_files(&server, engine, ret, error);
    else if (r == 0)
        r = session_open(&session, &server, error) < 0 ? -1 : orders_serve(&session, engine, ret, error);

    ret->owes_verdict = job_owes_verdict(&session.job);
    ret->interval_usec = server.interval_usec > 0 ? server_interval(&server) : 0;
    return r;
}

bool round_may_reboot(const Config *config, const RoundResult *round) {
    Error error;

    if (round->cancel_is_open)
        return false;
    /* Without a record, a switch that the bootloader ignores looks new after every boot. That we
     * may not write to it ourselves says nothing about the daemon. */
    if (round->switched || directory_check(config, &error) == 0 || error.errnum == EACCES)
        return true;
    log_warning("Not rebooting for an earlier update, because that might never end: %s.", error.message);
    return false;
}

void round_report_obstacle(const Config *config, const char *sentence) {
    _cleanup_(server_close) Server server = {0};
    _cleanup_(session_close) Session session = SESSION_INIT;
    Error ignored;

    if (!server_protocol(config)->report || server_open(&server, config, &ignored) < 0 ||
        session_open(&session, &server, &ignored) < 0 || !session.job.installed)
        return;
    session_report(&session, (Report){.step = STEP_SWITCHED, .held = true, .text = sentence});
}
