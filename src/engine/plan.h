#pragma once

/* What a request asks for, and what the actions learn and achieve on the way. */

#include "base/config.h"
#include "base/device.h"
#include "fetch/fetcher.h"
#include "payload/probe.h"
#include "slots/state.h"
#include "storage/storage.h"

#define PAYLOADS_MAX 64

typedef enum PlanKind {
    PLAN_INSTALL,
    PLAN_ACTIVATE,    /* verify what was installed earlier, and switch to it */
    PLAN_POSTINSTALL, /* verify it, and run one partition's postinstall step */
    PLAN_CLEANUP,     /* wait until the running slot is marked good, and merge its snapshot */
    PLAN_QUERY,       /* only look at a payload */
} PlanKind;

/* The finished prefix of a payload's operations, counted across its partitions. */
typedef struct Cursor {
    size_t next;
    PayloadHashes hashes;
    bool has_gaps;   /* data was left out that the device had, so the hashes say nothing */
    Extents damaged; /* numbers of operations that were passed over because their source is wrong */
} Cursor;

typedef struct Payload {
    char *url;
    int fd;
    Headers headers;

    Probe probe;
    Manifest *manifest;
    Digest id;    /* of the metadata and its signature, which fix every other byte that is applied */
    bool signed_; /* and trusted; otherwise it is allowed to be unsigned */

    uint32_t unfit_formats; /* see compressors.h */
    Cursor cursor;
    /* What a checkpoint gives until the cursor has reached restart_until: the start of a target that cannot resume. */
    Cursor restart;
    size_t restart_until;
    bool healed, heals_in_order;
    Digest heal_id; /* of the full payload that heal_next counts in */
    size_t heal_next;

    Fetcher *fetcher;
    uint64_t received, spared;
} Payload;

/* One partition of the inactive slot. */
typedef struct Target {
    const PartitionConfig *config;
    Payload *payload;           /* NULL for a partition that is copied from the running slot */
    const Partition *partition; /* likewise */
    Image image;                /* a copy's hash is known once it is made */
    Volume volume;
    Device *source, *device;
    Room room;
    bool distrust_source;

    size_t verity_next;
    uint64_t copied;
    Sha256 copy_hash;
    uint64_t write_stamp; /* of the device, when it was last read back */
    bool was_written;     /* since then */
    bool is_altered;      /* by postinstall, to this hash */
    Digest altered;
} Target;

typedef struct Plan {
    PlanKind kind;
    Payload **payloads;
    size_t n_payloads;
    char *only_partition;
    bool powerwash, switch_slot, run_postinstall, force, if_newer;

    int source_slot, target_slot;
    Trust trust;
    Target *targets;
    size_t n_targets;
    Digest build; /* of the new images, and so the same for a delta and its full payload */
    const char *version;
    int64_t timestamp;
    bool needs_download;
    bool held;         /* by a hook */
    bool was_complete; /* an earlier attempt had applied all the data */
    bool postinstall_done;
    bool claimed; /* a cleanup holds the other slot */
} Plan;

Plan *plan_new(PlanKind kind);
void plan_free(Plan *p);
DEFINE_CLEANUP(Plan *, plan_free);

/* Checks one part of a request and adds it. It reads a copy of fd, or url if fd is negative. */
int plan_add_payload(Plan *p, const char *url, int fd, int64_t offset, int64_t size, char *const *headers,
                     Error *error);
void plan_close_devices(Plan *p);
/* Of all its payloads, once their metadata is read. */
uint64_t plan_size(const Plan *p);

/* What all its targets borrow, once they are open. */
Room plan_room(const Plan *p);
int plan_reserve(Plan *p, Error *error);
int plan_activate(const Plan *p, Error *error);

Payload *payload_new(const char *url, uint64_t offset, uint64_t size, const Headers *headers);
void payload_free(Payload *p);
/* The keys that the payload signature must match, or NULL for a payload that needs none. */
const Trust *payload_trust(const Plan *plan, const Payload *p);
/* Whether its server is shown any credentials. */
bool payload_is_authenticated(const Config *config, const Payload *p);
/* Whether it may be read in part. */
bool payload_allows_gaps(const Payload *p);
/* Offsets within the payload: where the data starts, where the cursor stands, and the end. */
uint64_t payload_data_start(const Payload *p);
uint64_t payload_cursor_offset(const Payload *p);
uint64_t payload_end(const Payload *p);

Target *plan_find_target(const Plan *p, const char *name);
/* The running slot's counterpart. */
int target_open_running(const Target *t, Device **ret, Error *error);
/* Again once the payload is unlocked. */
void target_take_image(Target *t);
size_t target_verity_steps(const Target *t);
/* For a copy, only once it is made. */
Digest target_expected_hash(const Target *t);
/* Whether this attempt is to run the target's postinstall step; and any at all. */
bool target_runs_postinstall(const Plan *plan, const Target *t);
bool plan_runs_postinstall(const Plan *plan);
