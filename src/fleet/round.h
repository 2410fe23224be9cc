#pragma once

/* One round with whichever server is configured: give it the verdict that it is owed, ask, and carry out the order. */

#include "fleet/engine.h"

/* Filled in also after a failure. */
typedef struct RoundResult {
    /* The server takes reports. If not, the round made at least one attempt, and the last one's end is the round's. */
    bool has_orders;
    bool switched; /* this very round set an update to boot */
    bool on_trial; /* an order's verdict waits for the running slot to be marked good */
    bool owes_verdict;
    bool cancel_is_open;    /* the server is taking an order back, and the round failed before that was settled */
    uint64_t interval_usec; /* 0 unless the server named one */
} RoundResult;

int round_run(const Config *config, Engine *engine, RoundResult *ret, Error *error);

/* Whether to reboot for an update that is set to boot. Not if that could go on for ever. */
bool round_may_reboot(const Config *config, const RoundResult *round);
/* Tells the server, if it takes reports, what the reboot waits for. */
void round_report_obstacle(const Config *config, const char *sentence);
