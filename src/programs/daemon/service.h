#pragma once

/* The engine on the bus. */

#include "engine/attempter.h"

/* What the properties last announced. */
typedef struct Published {
    int status, suspended, error_code, http_status;
    double progress;
    uint64_t bytes_done, bytes_total, max_bytes_per_second, retry_seconds;
    int64_t seconds_left;
    char partition[80], booted[2], active[2], result[16];
    char error_message[SENTENCE_SIZE], reason[SENTENCE_SIZE], boot_error[SENTENCE_SIZE], retry_reason[SENTENCE_SIZE];
    char hold_stage[16], hold_answer[16];
    Hold hold;
    Label version, update_version, previous_version;
    struct {
        char state[8];
        Label version;
    } slots[N_SLOTS];
    Metrics metrics;
} Published;

typedef struct Service {
    sd_event *event;
    sd_bus *bus;
    const Config *config;
    Attempter *attempter;
    Sharing *sharing;
    sd_bus_track *bound;
    sd_event_source *watch;
    Published published;

    /* Calls that have not been answered. Questions about payloads run on a lane of their own. */
    LIST_HEAD(, Call) calls;
    Pool *queries;
    Gate query_gate;

    uint64_t idle_usec; /* 0 never exits */
    Timer idle;
    struct {
        bool begun;
        Timer timer;
        sd_bus_slot *call;
    } overtime;
    bool ready, refreshing, refresh_again, leaving, stopping, disconnected;
} Service;

typedef struct Call Call;
struct Call {
    Service *service;
    sd_bus_message *message;
    const char *action;
    int (*run)(Call *call, Error *error);
    void (*decided)(Call *call, const sd_bus_error *refusal);
    sd_bus_slot *pending; /* while it is being authorised */

    Plan *plan;
    Event event;
    char *reason;
    const char *text;
    uint64_t number;
    LIST_ENTRY(Call) link;
};

/* Serves until it is told to stop or has been idle. */
int service_run(sd_event *event, sd_bus *bus, const Config *config, uint64_t idle_usec, Error *error);
/* To be called whenever something that keeps the service alive may have ended. */
void service_check_idle(Service *s);
/* Ends any update at a checkpoint, and then the service. */
void service_stop(Service *s);
/* A NULL destination is everyone. */
void service_send_status(Service *s, const char *destination);

/* overtime.c: calls service_stop() when systemd wants us gone and will not send a signal. */
void overtime_begin(Service *s);
void overtime_end(Service *s);

/* properties.c */
extern const sd_bus_vtable property_vtable[];
/* Brings s->published up to date, and announces the differences. */
void properties_publish(Service *s);

/* methods.c */
extern const sd_bus_vtable method_vtable[];
void call_free(Call *call);

/* authorize.c: asks the bus and polkit, without blocking, whether the caller may do call->action. */
void authorize(Call *call);
