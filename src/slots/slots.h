#pragma once

/* Gathers the machine's facts and carries out its writes. The state file and the bootloader change only in
 * transactions, which run in order on one lane, under a lock that other processes honour. The loop sees a summary. */

#include "base/loop.h"
#include "base/pool.h"
#include "base/text.h"
#include "slots/machine.h"
#include "slots/metrics.h"

#define SENTENCE_SIZE 1024

typedef struct Summary {
    int booted, active;
    SnapshotState snapshot;
    Error boot_error; /* its code is ERROR_NONE unless the boot state is unknown */
    LastResult result;
    bool leaving, merge_is_due;
    SlotState slots[N_SLOTS];
    char reason[SENTENCE_SIZE]; /* the record's verdict */
    int error_code;
    char error_message[SENTENCE_SIZE];
    Label versions[N_SLOTS], update_version, previous_version;
    Metrics metrics;
} Summary;

typedef struct Slots {
    const Config *config;

    /* The lane's. */
    State state;
    bool unsaved; /* the state could not be written, so the copy in memory counts */
    bool loaded;
    Error load_error; /* why not */
    BootState boot;
    SnapshotState snapshot;
    Error boot_error; /* of either */
    int lock_fd;
    bool has_lock_file, claimed;

    /* The loop's. */
    Pool *lane;
    Summary summary;
    Callback changed;
    void *userdata;
} Slots;

/* Runs on the lane, with the state loaded. The state is saved afterwards, whether it fails or not. */
typedef int (*Transaction)(Slots *s, void *userdata, Error *error);

Slots *slots_new(sd_event *event, const Config *config, Callback changed, void *userdata);
/* It must be idle. */
void slots_free(Slots *s);

/* Looks at the bootloader, runs the transaction, which may be NULL, and refreshes the summary before done is called. */
void slots_submit(Slots *s, Transaction run, JobDone done, void *userdata);
/* For frequent changes that do not concern the bootloader. */
void slots_submit_light(Slots *s, Transaction run, JobDone done, void *userdata);

/* Within a transaction. */

/* Takes one transition of the machine. Fails with its refusal, or with a write that it could not do without. */
int slots_handle(Slots *s, const Event *event, Error *error);
/* Fails unless the boot state and the running slot are known. */
int slots_check_boot(const Slots *s, Error *error);
/* Only one attempt at a time, in any process, may change the other slot. The claim lasts until it is released. */
int slots_claim(Slots *s, Error *error);
void slots_release(Slots *s);
/* Until the claim is released: if the process dies, the next one reports that. */
void slots_note_writing(Slots *s);
