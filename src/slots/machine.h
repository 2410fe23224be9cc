#pragma once

/* The life of the slots, as one pure function. docs/internals.md draws it, and tests/slots/ walks all of it. */

#include "boot/state.h"
#include "slots/record.h"
#include "storage/snapshot-state.h"

/* The truth, which the record must fit. */
typedef struct Facts {
    const BootState *boot; /* with the running slot known */
    SnapshotState snapshot;
    const char *version; /* of the running system, or NULL */
    bool version_is_own; /* the image itself says so, in the terms of a payload's version */
    bool passed;         /* this boot was marked good; counts only where the bootloader is opaque */
    bool busy;           /* an attempt other than the one that is asking holds the other slot */
    bool forgetful;      /* the record will not outlive this boot */
} Facts;

typedef enum EventType {
    EVENT_LOOK,

    /* An attempt's. The first two only answer whether the next two would be accepted. */
    EVENT_MAY_INSTALL,
    EVENT_MAY_REOPEN,
    EVENT_INSTALL,  /* the other slot is about to be written */
    EVENT_REOPEN,   /* the installed update is about to be verified again */
    EVENT_VERIFIED, /* it is whole, and postinstall is over */
    EVENT_DISCARD,  /* it is not what the record says */
    EVENT_MERGE,    /* the running slot's snapshot is verified, and is about to overwrite the old system */
    EVENT_MERGED,   /* the origins are verified */

    EVENT_MARK_GOOD,
    EVENT_MARK_BAD,
    EVENT_ROLLBACK,
    EVENT_DEACTIVATE,
    EVENT_RESET,
} EventType;

typedef struct Event {
    EventType type;
    Release release;    /* empty until the attempt has read its metadata */
    bool unattended;    /* IF_NEWER: nobody is there to stop a loop */
    bool same_age;      /* the release has no version, and the running system's build time */
    bool force;         /* INSTALL: even if it was rolled back. DEACTIVATE: to undo a write that failed. */
    bool disarm;        /* REOPEN: a postinstall transition is about to run, so the slot must not boot meanwhile */
    bool switch_slot;   /* VERIFIED */
    bool powerwash;     /* VERIFIED */
    const char *reason; /* MARK_BAD, and ROLLBACK unless somebody asked for it */
} Event;

typedef enum Answer {
    ANSWER_YES,
    ANSWER_BUSY,
    ANSWER_ON_TRIAL,
    ANSWER_NOT_MARKED_GOOD,
    ANSWER_NOT_ON_TRIAL,
    ANSWER_UPDATE_WAITS,
    ANSWER_ROLLBACK_WAITS,
    ANSWER_NOTHING_INSTALLED,
    ANSWER_ANOTHER_INSTALLED,
    ANSWER_NO_FALLBACK,
    ANSWER_FALLBACK_IS_NEW,
    ANSWER_FALLBACK_OVERWRITTEN,
    ANSWER_REJECTED,
    ANSWER_FORGETFUL,
    ANSWER_MERGE_WAITS,
    ANSWER_NOTHING_TO_MERGE,
    /* Why an unattended install has nothing to do. */
    ANSWER_IS_RUNNING,
    ANSWER_IS_MISLABELLED,
    ANSWER_IS_STAGED,
    ANSWER_IS_WAITING,
    ANSWER_WAS_IGNORED,
    ANSWER_WAS_ROLLED_BACK,
} Answer;

typedef enum Cause {
    CAUSE_NONE,
    /* The update was rolled back. */
    CAUSE_DEPARTED,
    CAUSE_NEVER_UP,
    CAUSE_NEVER_MARKED_GOOD,
    CAUSE_PASSED_OVER,
    /* It is still first, and does not run. */
    CAUSE_NEVER_TRIED,
    CAUSE_SKIPPED,
    /* It runs, and has another version. */
    CAUSE_WRONG_VERSION,
    /* The slot that was left runs again. */
    CAUSE_RETURN_FAILED,
    CAUSE_RETURN_IGNORED,
} Cause;

/* What a new record means for the log, the last error, the metrics and the checkpoint. */
typedef struct News {
    bool new_update; /* the earlier one's details are void */
    bool rebooted;   /* between the first write and the switch */
    bool arrived, committed, reset;
    Cause cause;        /* to be put into words, as the record's verdict */
    const char *detail; /* a departure's reason, or the version that runs */
} News;

typedef enum WriteType {
    WRITE_RECORD,
    WRITE_BOOT,
    WRITE_SNAPSHOT,
    WRITE_PASSED, /* Facts.passed */
    WRITE_POWERWASH,
    WRITE_NO_POWERWASH,
} WriteType;

typedef enum OnFailure {
    FAILURE_GO_ON,
    FAILURE_STOP,   /* the rest is left out, and the answer stands */
    FAILURE_REFUSE, /* the rest is left out, and the failure is the answer */
    FAILURE_UNDO,   /* the same, and a forced EVENT_DEACTIVATE follows */
} OnFailure;

typedef struct Write {
    WriteType type;
    OnFailure on_failure;
    BootChange change;      /* WRITE_BOOT */
    SnapshotState snapshot; /* WRITE_SNAPSHOT */
    Record record;          /* WRITE_RECORD. It counts from here on, in memory if it cannot be saved. */
    News news;              /* WRITE_RECORD */
} Write;

#define WRITES_MAX 12

typedef struct Transition {
    Record record;
    Write writes[WRITES_MAX]; /* each must be durable before the next begins */
    size_t n_writes;
    Answer answer;
} Transition;

/* Brings the record in line with the facts, then handles the event. The transition borrows from all three arguments. */
void machine_transition(const Record *record, const Facts *facts, const Event *event, Transition *ret);

/* For the initramfs, when the slot that was booted has no whole system and the other one has. */
BootChange machine_redirect(const BootState *boot);

typedef enum LastResult {
    RESULT_NOT_ATTEMPTED,
    RESULT_NEED_REBOOT,
    RESULT_ON_TRIAL,
    RESULT_SUCCESSFUL,
    RESULT_ROLLED_BACK,
    RESULT_WRONG_VERSION,
} LastResult;

typedef struct SlotsStatus {
    LastResult result;
    int active;   /* or SLOT_NONE where that is not known */
    bool leaving; /* the reboot that is needed is a rollback */
    bool merge_is_due;
    SlotState slots[N_SLOTS];
    const char *versions[N_SLOTS];
} SlotsStatus;

/* For a record that a transition has returned with these facts. */
SlotsStatus machine_status(const Record *record, const Facts *facts);
