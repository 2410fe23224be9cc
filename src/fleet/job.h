#pragma once

/* The order that a device has taken, as the state directory keeps it: from before the first write until its verdict is
 * accepted, and then until the next one. */

#include "base/config.h"
#include "base/text.h"

/* Longer ones would outgrow the room that the file keeps for itself. */
#define JOB_ID_MAX 256
#define JOB_MEMO_MAX (4 * KIB)

/* Strings are owned, and NULL where unknown. */
typedef struct Job {
    char *protocol, *id, *memo, *previous_version;

    /* Once the payloads are chosen: their release, and the fingerprints of their URLs. */
    char *build, *version, *delta, *full;
    uint64_t begun, installed; /* booleans */
    uint64_t setbacks, best;   /* rounds in a row that got no further than best, in millionths */

    uint64_t reports, step; /* how many the server has heard, and the last one's step and fingerprint */
    char *told;

    char *verdict; /* its text */
    uint64_t outcome, code, delivered;
} Job;

/* A missing or damaged file, or one of another protocol, gives an empty job. */
int job_load(const Config *config, const char *protocol, Job *ret, Error *error);
/* Needs no free space once job_load() has had some. */
int job_save(const Config *config, const Job *job, Error *error);
void job_done(Job *job);

static inline bool job_is_open(const Job *job) {
    return job->id && !job->verdict;
}

static inline bool job_owes_verdict(const Job *job) {
    return job->verdict && !job->delivered;
}

static inline bool job_is(const Job *job, const char *id) {
    return job->id && id && streq(job->id, id);
}

/* Stands for a text that is long, or may hold a token. */
Label job_fingerprint(const char *text);
