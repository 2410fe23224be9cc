#pragma once

/* The engine as its programs see it: requests in, status out. One attempt runs at a time. */

#include "engine/hooks.h"
#include "engine/processor.h"

typedef struct AttempterObserver {
    /* Anything visible may have changed. progressed means that a status report is due. */
    void (*changed)(void *userdata, bool progressed);
    /* Once for each accepted request, after the status has settled. */
    void (*completed)(void *userdata, ErrorCode code);
    void *userdata;
} AttempterObserver;

/* asked tells whether there was any hook. The error of a hold is ERROR_DEFERRED or ERROR_DECLINED. */
typedef void (*RebootAnswered)(void *userdata, bool asked, const Error *error);

typedef struct RebootQuestion {
    RebootAnswered done; /* NULL while none is open */
    void *userdata;
    uint64_t size;
    Hooks *hooks;
} RebootQuestion;

typedef struct Attempter {
    sd_event *event;
    const Config *config;
    AttempterObserver observer;
    Slots *slots;
    Sharing *sharing; /* or NULL; the program's to set */
    sd_bus *bus;      /* likewise */
    bool asks_hooks, merges, merge_was_tried;

    enum {
        STAGE_IDLE,
        STAGE_ADMITTING,
        STAGE_RUNNING,
        STAGE_ENDING
    } stage;
    Attempt *attempt;
    Processor processor;
    JobDone accepted;
    void *accepted_userdata;
    Error result;
    bool stopping;

    Hold hold;
    RebootQuestion reboot;

    Meter meter;
    Timer ticker;
    Status reported;

    int error_code, http_status;
    char error_message[SENTENCE_SIZE];
    char saved_error[SENTENCE_SIZE]; /* the summary's, as last seen */
} Attempter;

/* The state is known once the attempter has become idle for the first time. */
Attempter *attempter_new(sd_event *event, const Config *config, const AttempterObserver *observer);
/* It must be idle. */
void attempter_free(Attempter *a);
bool attempter_is_idle(const Attempter *a);

/* Takes the plan. accepted hears whether the attempt has begun; if so, the observer hears how it ends.
 * A cleanup joins one that is running. */
void attempter_start(Attempter *a, Plan *plan, JobDone accepted, void *userdata);
int attempter_suspend(Attempter *a, bool suspended, Error *error);
int attempter_cancel(Attempter *a, Error *error);
/* For the rest of the attempt. 0 is no limit. */
int attempter_set_rate(Attempter *a, uint64_t bytes_per_second, Error *error);
/* Ends any attempt at a checkpoint, and refuses new ones. */
void attempter_stop(Attempter *a);
/* Also the hold that came with it. */
void attempter_clear_error(Attempter *a);

/* From this call on, a cleanup starts by itself whenever a merge is due. */
void attempter_enable_merging(Attempter *a);

/* Without this call, no hook is asked. It takes over the hold that an earlier daemon left. */
void attempter_enable_hooks(Attempter *a);
void attempter_ask_reboot(Attempter *a, RebootAnswered done, void *userdata);
void attempter_set_hold(Attempter *a, const Hold *hold);
const Hold *attempter_hold(const Attempter *a);

Progress attempter_progress(const Attempter *a);
bool attempter_is_suspended(const Attempter *a);
