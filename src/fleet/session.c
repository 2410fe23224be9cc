#include "fleet/session.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/loop.h"
#include "fleet/schedule.h"
#include "slots/directory.h"

/* Where no file can be made, no job can be kept either, and so there is nothing to guard. */
static int lock(Session *s, Error *error) {
    const Config *config = s->server->config;
    _cleanup_free_ char *path = directory_path(config, "order.lock");

    if (make_directories(config->state_directory, 0755, error) == 0)
        s->lock_fd = open(path, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (s->lock_fd >= 0 && flock(s->lock_fd, LOCK_EX | LOCK_NB) < 0 && errno == EWOULDBLOCK)
        return error_set(error, ERROR_BUSY, "another round is in progress");
    return 0;
}

int session_open(Session *s, Server *server, Error *error) {
    s->server = server;
    return lock(s, error) < 0 ? -1 : job_load(server->config, server->protocol->name, &s->job, error);
}

void session_close(Session *s) {
    job_done(&s->job);
    closep(&s->lock_fd);
}

static bool can_be_kept(const char *text, size_t limit) {
    return strlen(text) <= limit && text_is_printable(text);
}

int session_ask(Session *s, Order *ret, Error *error) {
    Server *server = s->server;

    server->open_id = job_is_open(&s->job) ? s->job.id : NULL;
    server->open_memo = job_is_open(&s->job) ? s->job.memo : NULL;
    s->asked_usec = now_usec();
    int r = server->protocol->ask(server, ret, error);
    server->open_id = server->open_memo = NULL;
    if (r < 0)
        return -1;
    s->mute = false;
    schedule_note_contact(server->config);

    if (ret->kind != ORDER_NONE && ret->kind != ORDER_WAIT &&
        (!ret->id || !can_be_kept(ret->id, JOB_ID_MAX) || !can_be_kept(strempty(ret->memo), JOB_MEMO_MAX)))
        return error_advise(error, ERROR_TRANSFER, "mend the server",
                            "the name or the link of the server's order is too long, or is not text");
    return 0;
}

int session_take(Session *s, const Order *order, Error *error) {
    const Config *config = s->server->config;

    job_done(&s->job);
    set_string(&s->job.protocol, s->server->protocol->name);
    set_string(&s->job.id, order->id);
    set_string(&s->job.memo, order->memo);
    set_string(&s->job.previous_version, config->version);
    if (directory_check(config, error) == 0 && job_save(config, &s->job, error) == 0)
        return 0;
    return error_advise(error, ERROR_DECLINED, "put StateDirectory= on lasting, writable storage",
                        "the update is declined, because its result could not be kept: %s", error->message);
}

void session_save(Session *s) {
    Error error;

    if (job_save(s->server->config, &s->job, &error) < 0)
        log_warning("%s.", error.message);
}

void session_report(Session *s, Report report) {
    _cleanup_free_ char *text = text_make_printable(xstrdup(report.text));
    Label told = job_fingerprint(text);
    Job *job = &s->job;
    Error error;

    /* A hook whose reason keeps changing, or a download that keeps breaking off, must leave room for later steps. */
    if (!job_is_open(job) || s->mute || streq(told.s, strempty(job->told)) ||
        job->reports >= (report.step == job->step ? REPORTS_MAX / 2 : REPORTS_MAX))
        return;
    report.id = job->id;
    report.text = text;
    if (s->server->protocol->report(s->server, &report, &error) < 0) {
        log_warning("Cannot report the progress: %s.", error.message);
        s->mute = true;
        return;
    }
    job->reports++;
    job->step = report.step;
    set_string(&job->told, told.s);
    session_save(s);
}

void session_conclude(Session *s, Outcome outcome, const Error *failure) {
    Job *job = &s->job;

    job->outcome = outcome;
    job->code = failure ? failure->code : ERROR_NONE;
    job->verdict = failure ? error_sentence(failure)
                           : xasprintf("%s%.200s %s.", job->version ? "Version " : "The update", strempty(job->version),
                                       outcome == OUTCOME_SUCCESS ? "is running, and is marked good"
                                                                  : "is installed, and is not set to boot");
    text_make_printable(job->verdict);
    session_save(s);
}

int session_deliver(Session *s, Error *error) {
    Job *job = &s->job;
    const Verdict verdict = {job->id, (Outcome) job->outcome, (int) job->code, job->verdict, job->previous_version};

    if (s->server->protocol->conclude(s->server, &verdict, error) < 0)
        return error_prefix(error, "the verdict is kept for the next round");
    log_info("Told the server: %s", job->verdict);
    schedule_note_contact(s->server->config);
    if (!job->delivered) {
        job->delivered = true;
        session_save(s);
    }
    return 0;
}

int session_answer_cancel(Session *s, const char *id, bool accepted, Error *error) {
    const Verdict verdict = {
        .id = id,
        .outcome = accepted ? OUTCOME_CANCELLED : OUTCOME_TOO_LATE,
        .text = accepted ? "The update is cancelled." : "It is too late to cancel the update.",
    };

    log_info("%s", verdict.text);
    return s->server->protocol->conclude(s->server, &verdict, error);
}
