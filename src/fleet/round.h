#pragma once

/* One round with whichever server is configured. */

#include "fleet/engine.h"

/* Makes at least one attempt, unless it fails. The last attempt's end is the round's. */
int round_run(const Config *config, Engine *engine, Error *error);
