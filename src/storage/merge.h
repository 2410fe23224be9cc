#pragma once

/* Copies the stores onto the origins, in short steps that the caller paces. It keeps no log: the stores stay as they
 * are, and what the origin has already is not written again, so after a cut it just starts over. */

#include "base/config.h"

typedef struct Merge Merge;

/* Each goes over all the partitions. */
typedef enum MergeStage {
    MERGE_VERIFY, /* hashes the snapshots */
    MERGE_COPY,   /* only while the marker says so */
    MERGE_CHECK,  /* hashes the origins */
    N_MERGE_STAGES,
} MergeStage;

typedef struct MergeProgress {
    uint64_t done, total; /* of the stage */
    uint64_t written;     /* in all */
    const char *partition;
} MergeProgress;

/* A store that is lost, or an image that has the wrong hash, gives ERROR_TARGET_HASH here and in merge_step(). */
int merge_new(const Config *config, Merge **ret, Error *error);
void merge_free(Merge *m);

/* Whether an earlier merge may have written to the origins. */
bool merge_is_resumed(const Merge *m);

void merge_begin(Merge *m, MergeStage stage);
/* Returns 1 while the stage has more to do. What it wrote is synced. */
int merge_step(Merge *m, Error *error);
/* Not while a step runs. */
MergeProgress merge_progress(const Merge *m);
