#pragma once

/* When the next round is due, and the time stamps from which anyone can read that. */

#include <time.h>

#include "fleet/round.h"

typedef struct Schedule {
    uint64_t interval_usec; /* the last that was known */
    unsigned failures;      /* rounds in a row */
} Schedule;

Schedule schedule_new(const Config *config);
/* The time from this round to the next, with jitter and back-off. */
uint64_t schedule_next(Schedule *s, const RoundResult *round, bool failed);
/* The time before the first round, so that a site that powers up does not ask all at once. 0 while an order is open. */
uint64_t schedule_first(const Schedule *s, const Config *config);

/* These set the dates of empty files in the state directory, and so need no space. */
void schedule_note_contact(const Config *config);
void schedule_note_next(const Config *config, uint64_t delay_usec);

/* 0 where unknown. */
typedef struct Contacts {
    time_t last, next;
} Contacts;

Contacts schedule_read(const Config *config);
