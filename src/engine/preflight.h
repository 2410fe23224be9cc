#pragma once

/* The checks that come before the first write. They block, so they run on a worker. */

#include "base/gate.h"
#include "engine/plan.h"

/* From the raw metadata in p->probe to a trusted and checked manifest that is meant for this device. */
int preflight_payload(const Config *config, Plan *plan, Payload *p, Error *error);
/* Matches the payloads' partitions with the configured ones. */
int preflight_targets(const Config *config, Plan *plan, Error *error);
/* Unlocks encrypted payloads, opens the devices and checks their sizes and a delta's source: a sample for an install,
 * all of it for a query. Only an install opens the target for writing. */
int preflight_devices(const Config *config, Plan *plan, Gate *gate, Error *error);
/* Only opens the targets, to learn their sizes and the room that they borrow. */
int preflight_measure(const Config *config, Plan *plan, Error *error);
/* Refuses a configuration in which two slots or partitions share their bytes, or a name fits two disks. */
int preflight_distinct(const Config *config, Error *error);

/* Whether the running slot's partition is the image that the delta was made from. */
int preflight_check_old_image(const Target *t, Gate *gate, Error *error);
