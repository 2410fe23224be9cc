#pragma once

/* The life of an update from the switch on: trial, commit and rollback. All of it runs within transactions. */

#include "engine/ledger.h"

/* The state's groups. UPDATE describes the latest update that began to write, PROGRESS its checkpoint. */
#define UPDATE "update"
#define PROGRESS "progress"
#define REJECTED "rejected" /* build id = version, for builds that were rolled back */
#define BUILDS "build"      /* slot = build id */
#define VERSIONS "version"  /* slot = version */

typedef enum Phase {
    PHASE_NONE,
    PHASE_WRITING,
    PHASE_STAGED,    /* written and verified, but not switched to */
    PHASE_SWITCHING, /* recorded before the bootloader is told, so the switch may or may not have happened */
    PHASE_SWITCHED,
    PHASE_IGNORED, /* the old slot came up, and the new one was never tried */
    PHASE_TRIAL,
    PHASE_SUCCESSFUL,
    PHASE_ROLLED_BACK,
} Phase;

Phase slots_phase(const Ledger *l);
void slots_set_phase(Ledger *l, Phase phase);
bool slots_need_reboot(const Ledger *l);
bool slots_on_trial(const Ledger *l);
bool slots_rollback_is_pending(const Ledger *l);
void slots_set_error(Ledger *l, const Error *error);

/* Works out from the boot state what happened since the record was written. */
void slots_reconcile(Ledger *l);
void slots_summarise(const Ledger *l, Summary *ret);

/* The marker that asks the slot's first boot to wipe the user's data. */
int powerwash_request(const Config *config, int slot, Error *error);
int powerwash_withdraw(const Config *config, Error *error);

/* Marks the slot that is not running unbootable, which also undoes a switch to it. */
int slots_disable_other(Ledger *l, Error *error);
int slots_mark_failed(Ledger *l, const char *detail, Error *error);

/* Transactions, which ignore their userdata. */
int slots_mark_good(Ledger *l, void *userdata, Error *error);

int slots_rollback(Ledger *l, void *userdata, Error *error);
/* Undoes a pending switch or rollback, and keeps the installed update. */
int slots_unswitch(Ledger *l, void *userdata, Error *error);
/* The same, and forgets the update and its checkpoint. */
int slots_reset(Ledger *l, void *userdata, Error *error);
