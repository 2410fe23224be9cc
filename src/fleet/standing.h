#pragma once

/* What has become of a job's release on this device. It follows from the record and the daemon's status alone, so it
 * does not matter where the last round was cut off. */

#include "fleet/engine.h"
#include "fleet/job.h"

typedef enum Place {
    PLACE_ABSENT,
    PLACE_WRITING,
    PLACE_STAGED,
    PLACE_SWITCHED,
    PLACE_ON_TRIAL,
    PLACE_GOOD,
    PLACE_FAILED,
} Place;

typedef struct Standing {
    Place place;
    Error failure; /* with PLACE_FAILED */
} Standing;

/* The status must be fresh: the daemon brings the record up to date before it answers. */
int standing_find(const Config *config, const EngineStatus *status, const Job *job, Standing *ret, Error *error);
/* After an attempt has succeeded: the files behind the job's links may have been replaced since they were chosen. */
void standing_adopt_installed(const Config *config, Job *job);
