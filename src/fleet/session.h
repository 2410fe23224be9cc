#pragma once

/* A round's dealings with a server that gives orders and hears how they went: each question, report and verdict, and
 * what of them the job keeps. */

#include "fleet/job.h"
#include "fleet/server.h"

typedef struct Session {
    Server *server;
    Job job;
    int lock_fd;
    bool mute;           /* a report failed, and none is sent until the server answers again */
    uint64_t asked_usec; /* by now_usec() */
} Session;

#define SESSION_INIT ((Session){.lock_fd = -1})

/* Fails with ERROR_BUSY while another process has a session. */
int session_open(Session *s, Server *server, Error *error);
void session_close(Session *s);

int session_ask(Session *s, Order *ret, Error *error);
/* Makes the order the job. Fails with ERROR_DECLINED if it would not outlive a reboot; it is the job all the same. */
int session_take(Session *s, const Order *order, Error *error);
/* For changes that the job can do without after a power cut. */
void session_save(Session *s);

/* Unless the server knows that already, or has heard enough. The id is filled in. */
void session_report(Session *s, Report report);
/* Keeps the job's verdict. failure goes with OUTCOME_FAILURE. */
void session_conclude(Session *s, Outcome outcome, const Error *failure);
/* Sends it. */
int session_deliver(Session *s, Error *error);
int session_answer_cancel(Session *s, const char *id, bool accepted, Error *error);
