#include "fleet/round.h"

#include "fleet/install.h"

int round_run(const Config *config, Engine *engine, Error *error) {
    _cleanup_(server_close) Server server = {0};
    _cleanup_(order_done) Order order = {0};

    if (server_open(&server, config, error) < 0 || server.protocol->ask(&server, &order, error) < 0)
        return -1;
    return installer_run(&(Installer){.engine = engine, .server = &server, .switch_slot = true}, &order.sources, error);
}
