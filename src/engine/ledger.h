#pragma once

/* Everything that persists: the state file and the bootloader's variables. Both are changed only in transactions,
 * which run in order on one lane, under a lock that other processes honour. The loop sees a summary. */

#include "base/loop.h"
#include "base/pool.h"
#include "base/text.h"
#include "boot/boot.h"
#include "engine/metrics.h"

typedef enum LastResult {
    RESULT_NOT_ATTEMPTED,
    RESULT_NEED_REBOOT,
    RESULT_ON_TRIAL,
    RESULT_SUCCESSFUL,
    RESULT_ROLLED_BACK,
} LastResult;

#define SENTENCE_SIZE 1024

typedef struct Summary {
    BootState boot;
    char boot_error[SENTENCE_SIZE]; /* empty unless the boot state is unknown */
    LastResult result;
    char reason[SENTENCE_SIZE]; /* why the last update does not run */
    int error_code;
    char error_message[SENTENCE_SIZE];
    Label versions[N_SLOTS], update_version, previous_version;
    Metrics metrics;
} Summary;

typedef struct Ledger {
    const Config *config;

    /* The lane's. */
    State state;
    BootState boot;
    Error boot_error; /* its code is ERROR_NONE while the boot state is known */
    int lock_fd;
    bool has_lock_file, claimed;
    bool unsaved; /* the state could not be written, so the copy in memory counts */

    /* The loop's. */
    Pool *lane;
    Summary summary;
    Callback changed;
    void *userdata;
} Ledger;

/* Runs on the lane, with the state loaded. The state is saved afterwards, whether it fails or not. */
typedef int (*Transaction)(Ledger *l, void *userdata, Error *error);

Ledger *ledger_new(sd_event *event, const Config *config, Callback changed, void *userdata);
/* It must be idle. */
void ledger_free(Ledger *l);

/* Reads the boot state and brings the record up to date with it, runs the transaction, which may be NULL, and
 * refreshes the summary before done is called. */
void ledger_submit(Ledger *l, Transaction run, JobDone done, void *userdata);
/* For frequent changes that do not concern the bootloader. */
void ledger_submit_light(Ledger *l, Transaction run, JobDone done, void *userdata);

/* Within a transaction. */

void ledger_read_boot(Ledger *l);
/* Makes the state durable before a change to the slots. If it cannot, it warns, and the update goes on without it. */
void ledger_save(Ledger *l);
/* Only one process at a time may change the inactive slot. The claim lasts until it is released. */
int ledger_claim(Ledger *l, Error *error);
void ledger_release(Ledger *l);
bool ledger_is_claimed(const Ledger *l);
/* Fails unless the boot state and the running slot are known. */
int ledger_check_boot(const Ledger *l, Error *error);
/* A file in the state directory. The caller frees the path. */
char *ledger_path(const Config *config, const char *name);

const char *last_result_name(LastResult result);
