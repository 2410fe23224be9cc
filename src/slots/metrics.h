#pragma once

/* Figures about the latest update, kept over its attempts and reboots. */

#include "slots/state.h"

/* Journal MESSAGE_IDs; update-engined(8) lists them. */
#define MESSAGE_ATTEMPT_STARTED "6f0c3d1b7a5e4c58a1f29b84d03e7c61"
#define MESSAGE_ATTEMPT_ENDED "b3a91e6c52d7470f8c4e15a7f96d2083"
#define MESSAGE_COMMITTED "2d84f7a0c19b4e36b57a60e3c8f1d492"
#define MESSAGE_ROLLED_BACK "e15b68c94f0a4d27935cd2b7a4e086f3"
#define MESSAGE_CERTIFICATE_CHANGED "97c2a45e0b834f19ae6d3f58b12c70d4"

typedef enum Metric {
    METRIC_ATTEMPTS,
    METRIC_REBOOTS,
    METRIC_ABNORMAL_ENDS,
    METRIC_BYTES_DOWNLOADED,
    METRIC_BYTES_FROM_PEERS,
    METRIC_PLAN_USEC,
    METRIC_DOWNLOAD_USEC,
    METRIC_VERIFY_USEC,
    METRIC_FINALIZE_USEC,
    METRIC_TIME_TO_REBOOT_USEC,
    N_METRICS,
} Metric;

typedef struct Metrics {
    uint64_t values[N_METRICS];
} Metrics;

const char *metric_name(Metric metric);
Metrics metrics_get(const State *s);
void metrics_add(State *s, Metric metric, uint64_t amount);
void metrics_add_all(State *s, const Metrics *amounts);
void metrics_reset(State *s);

/* Logs a message with its ID, the error number, the versions and all metrics as journal fields. */
void metrics_log(const State *s, int level, const char *message_id, ErrorCode code, const char *message);
