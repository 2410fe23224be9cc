#pragma once

/* A whole device around the real machine: what its slots really hold, its bootloader, its record, and all that can
 * happen to them. */

#include "loaders.h"
#include "records.h"
#include "slots/machine.h"

typedef struct Content {
    uint8_t release;  /* 0 for a slot that is half written */
    uint8_t vouched;  /* it passed its check, or somebody who rewrote it left it marked good */
    uint8_t switched; /* we told the bootloader to try it, and have not taken that back */
} Content;

typedef enum Attempt {
    ATTEMPT_NONE,
    ATTEMPT_INSTALL,
    ATTEMPT_REOPEN,
    ATTEMPT_MERGE,
} Attempt;

/* A partition that has one copy, beside those that the slots hold. */
typedef struct Root {
    uint8_t phase, slot; /* the marker */
    uint8_t origin;      /* its release, or 0 while it is half merged */
    uint8_t store;       /* its release, or 0 if it is half written or absent */
    uint8_t has_store;
    uint8_t padding;
} Root;

/* It is compared as bytes. Whether a system works is not part of it: any boot may panic, and any check pass or fail. */
typedef struct World {
    RecordId disk, memory; /* memory is set while the record cannot be saved */
    Loader loader;
    Content slots[N_SLOTS];
    Root root;
    uint8_t versioned; /* the images have IMAGE_VERSION */
    uint8_t running, up, passed;
    uint8_t attempt, attempt_release, unattended;
    /* What only the walk knows. */
    uint8_t failed; /* the watched release was switched to, and fell back */
    uint8_t misled; /* since the last install began, the record was lost or the slots were tampered with */
    uint8_t padding;
} World;

typedef enum MoveType {
    MOVE_START,
    /* Requests. */
    MOVE_LOOK,
    MOVE_INSTALL,
    MOVE_POLL,
    MOVE_FORCE,
    MOVE_ACTIVATE,
    MOVE_POSTINSTALL,
    MOVE_STAGE,
    MOVE_SWITCH,
    MOVE_DISCARD,
    MOVE_MERGE,
    MOVE_MERGED,
    MOVE_MARK_GOOD,
    MOVE_MARK_BAD,
    MOVE_ROLLBACK,
    MOVE_DEACTIVATE,
    MOVE_RESET,
    /* The rest of life. */
    MOVE_CANCEL,
    MOVE_CRASH,
    MOVE_BOOT,
    MOVE_PANIC,
    MOVE_POWER_CUT,
    MOVE_MENU,
    MOVE_LOSE_STORE,
    MOVE_REWRITE,
    MOVE_FOREIGN_INSTALL,
    MOVE_REFLASH,
    MOVE_RECORD,
    N_MOVES,
} MoveType;

typedef enum Fault {
    FAULT_NONE,
    FAULT_CUT,       /* before the write */
    FAULT_FAIL,      /* the write has no effect */
    FAULT_FAIL_LATE, /* it has, but is reported to have failed */
    FAULT_BROKEN,    /* it fails, and so does each later one of its kind */
    N_FAULTS,
} Fault;

typedef struct Move {
    uint8_t type;
    uint8_t release; /* for the moves that write a slot; MOVE_MENU has the slot in release */
    uint8_t fault : 4;
    uint8_t steps : 4; /* how many of a write's own steps are made before the fault, where the back end has several */
    uint8_t write;     /* which write of the request the fault strikes */
    RecordId record;   /* MOVE_RECORD */
} Move;

typedef struct Outcome {
    Answer answer;
    bool accepted;
    unsigned n_writes, boot_write; /* those attempted, and the number of the first to the bootloader, from 1 */
    unsigned boot_steps;           /* the most that one of those to the bootloader has */
    uint32_t boot_writes;          /* a bit for each of them */
    uint32_t record_writes;        /* a bit for each that was to the record */
    const char *violation;
} Outcome;

extern const char *const move_names[N_MOVES], *const fault_names[N_FAULTS];

/* A device as it leaves the factory, by the names of its bootloader and its kind of images: versioned,
 * unversioned, or one-copy, which has versions too. */
bool world_parse(const char *loader, const char *images, World *ret);
/* Every move but MOVE_RECORD, without faults. Returns how many. */
size_t world_moves(const World *w, Move ret[static 64]);
/* Swaps the names of the slots. */
void world_mirror(World *w);
Outcome world_move(World *w, Move move);
/* What the daemon would show now. The record is the one that it would have by then. */
SlotsStatus world_status(const World *w, Record *ret_record);
/* All that the engine and the bootloader can see of it. */
uint64_t world_key(const World *w);
void world_print(const World *w);

/* root.c */
SnapshotState root_facts(const Root *r);
/* The release that the initramfs mounts for a slot, 0 for a half-merged one, or -1 if it refuses. */
int root_mount(const World *w, int slot);
bool root_is_ruined(const World *w);
/* Returns false if the write fails by itself. */
bool root_change(World *w, SnapshotPhase phase, int slot, const char **violation);

/* rules.c. Each returns the violation, or NULL. */
const char *check_change(const World *w, const Event *event, const BootChange *change);
const char *check_install(const World *w, const Event *event);
const char *check_departure(const World *before, const World *after, Move move);
const char *check_world(const World *w);
const char *check_recovery(const World *w);
