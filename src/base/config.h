#pragma once

/* The configuration file, and what os-release says of the running system. */

#include "base/error.h"

#define CONFIG_DEFAULT_PATH "/etc/update-engine/engine.conf"
#define HOOKS_DEFAULT_PATH "/usr/lib/update-engine/hooks"
#define N_SLOTS 2
#define SLOT_NONE (-1)
#define SNAPSHOT_PARTITIONS_MAX 16
#define PARTITION_NAME_MAX 64

static inline const char *slot_name(int slot) {
    return slot == 0 ? "A" : slot == 1 ? "B" : "";
}

/* A, B, _a, _b, 0 or 1 in either case, else SLOT_NONE. */
int slot_from_name(const char *name);

typedef struct PartitionConfig {
    char *name;
    char *path[N_SLOTS];
    char *device; /* of a partition that has one copy, which is then the path of both slots */
    /* Of a partition that alternates between the halves of a region. The disk is then the path of both slots. */
    char *disk;
    uint64_t region_start, region_size;
} PartitionConfig;

/* Whether path[] names a device for each slot. */
static inline bool partition_has_slots(const PartitionConfig *p) {
    return !p->device && !p->disk;
}

typedef enum RebootPolicy {
    REBOOT_NEVER,
    REBOOT_NOW,
    REBOOT_WINDOW,
} RebootPolicy;

/* Minutes after local midnight. The window may span midnight. */
typedef struct TimeWindow {
    unsigned start, end;
} TimeWindow;

/* Strings are NULL where unset. Nothing changes after loading, so any thread may read it. */
typedef struct Config {
    char *path;

    char *state_directory, *keys, *os_release, *hooks, *decryption_key;
    char **compatibles;
    const char *compatible; /* the last of them, which names the device to servers */
    char *version;          /* of the running system, from os-release unless set */
    uint64_t build_time;    /* likewise; 0 when unknown */
    /* The version is IMAGE_VERSION. VERSION_ID may be the distribution's, and Version= may serve both slots. */
    bool version_is_own;
    bool allow_unsigned, allow_downgrade;
    uint64_t workers, memory_budget, postinstall_timeout, hook_timeout;

    struct {
        char *authorities, *revocations;
        bool clock;
    } trust;

    struct {
        char *backend, *path, **names;
        char *state_name, *device_tree; /* barebox's */
        int booted;
        uint64_t tries, timeout;
        bool use_boot_next;
    } boot;

    PartitionConfig *partitions;
    size_t n_partitions;

    struct {
        size_t n_partitions; /* that have one copy */
        char *directory, *marker;
        uint64_t max_bytes_per_second;
    } snapshot;

    struct {
        char *ca_bundle, *client_certificate, *client_key, *proxy;
        char *user; /* as written; see net/user.h */
        uint64_t max_bytes_per_second, connect_timeout, stall_timeout, retries, retry_delay;
    } network;

    struct {
        bool enabled, discover, share_authenticated;
        char *listen, **peers;
        uint64_t max_size, max_age, keep_free, max_connections, peer_timeout;
    } sharing;

    struct {
        char *url, *full_url, *headers;
        RebootPolicy reboot;
        TimeWindow window;
        uint64_t interval; /* 0 leaves it to the protocol */
    } poll;

    struct {
        char *url, *tenant, *id, *target_token_file, *gateway_token_file, *distribution_set, **attributes;
    } hawkbit;

    struct {
        char *url, *app_id, *track, *id;
    } omaha;

    struct {
        char *root, *properties, *functions;
    } recovery;
} Config;

/* A NULL path means $UPDATE_ENGINE_CONFIG, else the default. */
int config_load(const char *path, Config **ret, Error *error);
/* Parses text as if it were the file at path, without consulting os-release. */
int config_parse(const char *path, const char *text, Config **ret, Error *error);
void config_free(Config *c);
DEFINE_CLEANUP(Config *, config_free);

const PartitionConfig *config_find_partition(const Config *c, const char *name);
bool partition_name_is_valid(const char *name);
