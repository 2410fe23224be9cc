#pragma once

/* The engine as its programs see it: requests in, status out. One attempt runs at a time. */

#include "engine/processor.h"

typedef struct AttempterObserver {
    /* Anything visible may have changed. progressed means that a status report is due. */
    void (*changed)(void *userdata, bool progressed);
    /* Once for each accepted request, after the status has settled. */
    void (*completed)(void *userdata, ErrorCode code);
    void *userdata;
} AttempterObserver;

typedef struct Attempter {
    sd_event *event;
    const Config *config;
    AttempterObserver observer;
    Slots *slots;
    Sharing *sharing; /* or NULL; the program's to set */
    sd_bus *bus;      /* likewise */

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

/* Takes the plan. accepted hears whether the attempt has begun; if so, the observer hears how it ends. */
void attempter_start(Attempter *a, Plan *plan, JobDone accepted, void *userdata);
int attempter_suspend(Attempter *a, bool suspended, Error *error);
int attempter_cancel(Attempter *a, Error *error);
/* For the rest of the attempt. 0 is no limit. */
int attempter_set_rate(Attempter *a, uint64_t bytes_per_second, Error *error);
/* Ends any attempt at a checkpoint, and refuses new ones. */
void attempter_stop(Attempter *a);
void attempter_clear_error(Attempter *a);

Progress attempter_progress(const Attempter *a);
bool attempter_is_suspended(const Attempter *a);
