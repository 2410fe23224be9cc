/* The properties of the bus object, and the signal when they change. */
#include <bsd/string.h>

#include "programs/daemon/service.h"
#include "slots/report.h"

static int get_text(_unused_ sd_bus *bus, _unused_ const char *path, _unused_ const char *interface,
                    _unused_ const char *name, sd_bus_message *reply, void *field, _unused_ sd_bus_error *error) {
    return sd_bus_message_append(reply, "s", (const char *) field);
}

static int get_slots(_unused_ sd_bus *bus, _unused_ const char *path, _unused_ const char *interface,
                     _unused_ const char *name, sd_bus_message *reply, void *field, _unused_ sd_bus_error *error) {
    const Published *p = CONTAINER_OF(field, Published, slots);

    return sd_bus_message_append(reply, "a(sss)", N_SLOTS, slot_name(0), p->slots[0].state, p->slots[0].version.s,
                                 slot_name(1), p->slots[1].state, p->slots[1].version.s);
}

static int get_metrics(_unused_ sd_bus *bus, _unused_ const char *path, _unused_ const char *interface,
                       _unused_ const char *name, sd_bus_message *reply, void *field, _unused_ sd_bus_error *error) {
    const Metrics *metrics = field;
    int r = sd_bus_message_open_container(reply, 'a', "{st}");

    for (Metric m = 0; r >= 0 && m < N_METRICS; m++)
        r = sd_bus_message_append(reply, "{st}", metric_name(m), metrics->values[m]);
    return r < 0 ? r : sd_bus_message_close_container(reply);
}

#define PROPERTIES(X)                                                                                                  \
    X("Status", "i", NULL, status)                                                                                     \
    X("Progress", "d", NULL, progress)                                                                                 \
    X("Suspended", "b", NULL, suspended)                                                                               \
    X("Partition", "s", get_text, partition)                                                                           \
    X("BytesDone", "t", NULL, bytes_done)                                                                              \
    X("BytesTotal", "t", NULL, bytes_total)                                                                            \
    X("SecondsLeft", "x", NULL, seconds_left)                                                                          \
    X("MaxBytesPerSecond", "t", NULL, max_bytes_per_second)                                                            \
    X("RetryReason", "s", get_text, retry_reason)                                                                      \
    X("RetrySeconds", "t", NULL, retry_seconds)                                                                        \
    X("HeldBy", "s", get_text, hold.hook)                                                                              \
    X("HoldStage", "s", get_text, hold_stage)                                                                          \
    X("HoldAnswer", "s", get_text, hold_answer)                                                                        \
    X("HoldReason", "s", get_text, hold.reason)                                                                        \
    X("LastErrorCode", "i", NULL, error_code)                                                                          \
    X("LastErrorMessage", "s", get_text, error_message)                                                                \
    X("LastHttpStatus", "i", NULL, http_status)                                                                        \
    X("BootedSlot", "s", get_text, booted)                                                                             \
    X("ActiveSlot", "s", get_text, active)                                                                             \
    X("LastResult", "s", get_text, result)                                                                             \
    X("LastResultReason", "s", get_text, reason)                                                                       \
    X("BootError", "s", get_text, boot_error)                                                                          \
    X("Version", "s", get_text, version)                                                                               \
    X("UpdateVersion", "s", get_text, update_version)                                                                  \
    X("PreviousVersion", "s", get_text, previous_version)                                                              \
    X("Slots", "a(sss)", get_slots, slots)                                                                             \
    X("Metrics", "a{st}", get_metrics, metrics)

#define AS_VTABLE(name, type, getter, member)                                                                          \
    SD_BUS_PROPERTY(name, type, getter, offsetof(Service, published.member), SD_BUS_VTABLE_PROPERTY_EMITS_CHANGE),
#define AS_FIELD(name, type, getter, member) {name, offsetof(Published, member), sizeof(((Published *) NULL)->member)},

const sd_bus_vtable property_vtable[] = {SD_BUS_VTABLE_START(0), PROPERTIES(AS_VTABLE) SD_BUS_VTABLE_END};

static const struct {
    const char *name;
    size_t offset, size;
} fields[] = {PROPERTIES(AS_FIELD)};

#define COPY(to, from) strlcpy(to, from, sizeof(to))

static void collect_fetching(const FetchControl *c, Published *p) {
    uint64_t now = now_usec();

    p->max_bytes_per_second = c->max_bytes_per_second;
    if (c->retry_usec <= now)
        return;

    /* Without its advice, which is for when the retries have run out. */
    Error cause = c->retry_cause;
    cause.advice = "";
    _cleanup_free_ char *sentence = error_sentence(&cause);
    COPY(p->retry_reason, sentence);
    p->retry_seconds = DIV_ROUND_UP(c->retry_usec - now, USEC_PER_SEC);
    p->seconds_left = -1;
}

static void collect_hold(const Hold *hold, Published *p) {
    if (hold->answer == HOOK_GO)
        return;
    p->hold = *hold;
    COPY(p->hold_stage, hook_stage_name(hold->stage));
    COPY(p->hold_answer, hook_answer_name(hold->answer));
}

/* p starts as zeros, so that equal values are equal bytes. */
static void collect(const Service *s, Published *p) {
    const Summary *summary = &s->attempter->slots->summary;
    Progress progress = attempter_progress(s->attempter);
    _cleanup_free_ char *boot_error =
        summary->boot_error.code != ERROR_NONE ? error_sentence(&summary->boot_error) : NULL;

    p->status = (int) progress.status;
    p->progress = progress.fraction;
    p->suspended = attempter_is_suspended(s->attempter);
    p->bytes_done = progress.bytes_done;
    p->bytes_total = progress.bytes_total;
    p->seconds_left = progress.seconds_left;
    p->error_code = s->attempter->error_code;
    p->http_status = s->attempter->http_status;
    if (s->attempter->attempt)
        collect_fetching(&s->attempter->attempt->fetching, p);
    collect_hold(attempter_hold(s->attempter), p);
    p->metrics = summary->metrics;
    COPY(p->partition, progress.partition);
    COPY(p->error_message, s->attempter->error_message);
    COPY(p->booted, slot_name(summary->booted));
    COPY(p->active, slot_name(summary->active));
    COPY(p->result, last_result_name(summary->result));
    COPY(p->reason, summary->reason);
    COPY(p->boot_error, strempty(boot_error));
    COPY(p->version.s, strempty(s->config->version));
    text_make_printable(p->version.s);
    COPY(p->update_version.s, summary->update_version.s);
    COPY(p->previous_version.s, summary->previous_version.s);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        COPY(p->slots[slot].state, boot_error ? "unknown" : slot_state_name(summary->slots[slot]));
        COPY(p->slots[slot].version.s, summary->versions[slot].s);
    }
}

void properties_publish(Service *s) {
    char *changed[ELEMENTSOF(fields) + 1] = {NULL};
    Published now = {0};
    size_t n = 0;

    collect(s, &now);
    for (size_t i = 0; i < ELEMENTSOF(fields); i++)
        if (memcmp((char *) &now + fields[i].offset, (char *) &s->published + fields[i].offset, fields[i].size) != 0)
            changed[n++] = (char *) fields[i].name;
    s->published = now;
    if (n > 0 && s->ready)
        sd_bus_emit_properties_changed_strv(s->bus, BUS_PATH, BUS_INTERFACE, changed);
}
