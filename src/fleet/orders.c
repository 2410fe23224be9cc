#include "fleet/orders.h"

#include "base/log.h"
#include "fleet/choose.h"
#include "fleet/install.h"
#include "fleet/standing.h"

/* Enough for a verdict, a cancel, an install and its switch. No server can keep a round going for ever. */
#define PASSES_MAX 8
#define SETBACKS_MAX 20
#define PERCENT_STEP 10

/* What the functions below return, or -1. */
enum {
    ROUND_OVER,
    ASK_AGAIN,
};

typedef struct Worker {
    Session *session;
    Job *job;
    Engine *engine;
    const Config *config;
    RoundResult *result;

    Standing standing;
    bool revoked, stopping; /* the server took the order back during an attempt, and the daemon knows */
    bool advanced;          /* the attempt got further than any before */
    bool delivered;         /* the job's verdict, in this round */
    Error failure;          /* of an update that this round tried */
} Worker;

static int look(Worker *w, Error *error) {
    const Job none = {0};

    if (w->engine->look(w->engine, error) < 0)
        return -1;
    if (standing_find(w->config, &w->engine->status, job_is_open(w->job) ? w->job : &none, &w->standing, error) < 0)
        return -1;
    w->result->on_trial = w->session->server->on_trial = w->standing.place == PLACE_ON_TRIAL;
    return 0;
}

/* The daemon goes on with an attempt when the round that began it is killed. */
static bool attempt_is_ours(const Worker *w) {
    int status = w->engine->status.status;

    return job_is_open(w->job) && w->job->build && status_is_busy(status) && status != STATUS_CLEANUP &&
           (status == STATUS_UPDATE_AVAILABLE || w->standing.place != PLACE_ABSENT);
}

static bool revokes(const Worker *w, const Order *order) {
    if (order->kind == ORDER_CANCEL)
        return job_is(w->job, order->id);
    return order->kind != ORDER_WAIT && !job_is(w->job, order->id);
}

static void check_revoked(Worker *w) {
    _cleanup_(order_done) Order order = {0};
    Error error;

    if (session_ask(w->session, &order, &error) < 0)
        log_warning("%s.", error.message);
    else
        w->revoked |= revokes(w, &order);
    w->session->server->cancelling |= w->revoked;
}

static void report(Worker *w, Step step, const char *text) {
    session_report(w->session, (Report){.step = step, .text = text});
}

static int report_hold(Worker *w, const char *sentence) {
    Step step = w->job->installed ? STEP_STAGED : STEP_ACCEPTED;

    log_info("%s", sentence);
    session_report(w->session, (Report){.step = step, .held = true, .text = sentence});
    return ROUND_OVER;
}

static void report_download(Worker *w, double progress) {
    unsigned percent = (unsigned) (progress * 100) / PERCENT_STEP * PERCENT_STEP;
    _cleanup_free_ char *text = xasprintf("Downloading and writing: %u%%.", percent);
    uint64_t reached = (uint64_t) (progress * 1e6);

    w->advanced |= reached > w->job->best;
    w->job->best = MAX(w->job->best, reached);
    if (!w->job->begun) {
        w->job->begun = true;
        session_save(w->session);
    }
    session_report(w->session, (Report){.step = STEP_DOWNLOADING, .percent = percent, .text = text});
}

static uint64_t watch(void *userdata) {
    Worker *w = userdata;
    const EngineStatus *status = &w->engine->status;
    Error ignored;

    /* An update that is only being switched to passes through these states too. */
    if (status->status == STATUS_DOWNLOADING && !w->job->installed && !w->revoked)
        report_download(w, status->progress);
    if (status->status == STATUS_VERIFYING && !w->job->installed && !w->revoked)
        report(w, STEP_DOWNLOADED, "Downloaded, and verifying the slot.");

    if (!w->revoked && now_usec() >= w->session->asked_usec + server_interval(w->session->server))
        check_revoked(w);
    if (w->revoked && !w->stopping)
        w->stopping = w->engine->request(w->engine, ENGINE_CANCEL, &ignored) == 0;
    return w->revoked ? UINT64_MAX : w->session->asked_usec + server_interval(w->session->server);
}

static int give_up(Worker *w, const Error *failure) {
    w->failure = *failure;
    session_conclude(w->session, OUTCOME_FAILURE, failure);
    return ASK_AGAIN;
}

/* error says what went wrong. Unless that may pass, it is the verdict. */
static int setback(Worker *w, bool may_pass, Error *error) {
    if (error->code == ERROR_BUSY || error->code == ERROR_NEEDS_REBOOT || error->code == ERROR_DEFERRED) {
        _cleanup_free_ char *sentence = error_sentence(error);
        return report_hold(w, sentence);
    }
    /* A server takes away the files of an order that it cancels. */
    if (!w->revoked && error->code == ERROR_TRANSFER)
        check_revoked(w);
    if (w->revoked)
        return ASK_AGAIN;

    w->job->setbacks = w->advanced ? 0 : w->job->setbacks + 1;
    if (!may_pass || w->job->setbacks >= SETBACKS_MAX)
        return give_up(w, error);
    session_save(w->session);

    _cleanup_free_ char *text = xasprintf("Interrupted, and to be resumed: %s.", error->message);
    report(w, w->job->installed ? STEP_STAGED : w->job->begun ? STEP_DOWNLOADING : STEP_ACCEPTED, text);
    return -1;
}

static int judge_attempt(Worker *w, const Installer *i, Error *error) {
    const EngineStatus *end = &w->engine->status;

    if (end->code == ERROR_NONE || end->code == ERROR_NOT_ACTIVE) {
        w->result->switched |= end->code == ERROR_NONE;
        /* The switch must find the checkpoint of the payload that was installed. */
        if (i->took_full)
            set_string(&w->job->delta, NULL);
        w->job->installed = true;
        standing_adopt_installed(w->config, w->job);
        session_save(w->session);
        return ASK_AGAIN;
    }
    error_from_sentence(error, end->code, end->message);
    error->http_status = end->http_status;
    /* A link that worked and then did not has expired, and the next round gets a new one. */
    return setback(w,
                   error_may_pass(error) || i->undecided || end->code == ERROR_CANCELLED ||
                       (end->code == ERROR_TRANSFER && i->downloaded),
                   error);
}

static Installer installer_for(Worker *w, const Order *order) {
    return (Installer){.engine = w->engine,
                       .server = w->session->server,
                       .subject = w->job->build,
                       .switch_slot = order->kind == ORDER_INSTALL,
                       .watch = watch,
                       .userdata = w};
}

static int join(Worker *w, const Order *order, Error *error) {
    Installer i = installer_for(w, order);
    /* Of two payloads we would not know which one failed. */
    bool telling = w->standing.place != PLACE_ABSENT && !(w->job->delta && w->job->full);

    log_info("Following the attempt that an earlier round began.");
    if (installer_follow(&i, error) < 0)
        return -1;
    return telling ? judge_attempt(w, &i, error) : ASK_AGAIN;
}

static bool find_url(const Order *order, const char *fingerprint, char **ret) {
    for (size_t i = 0; fingerprint && i < strv_length(order->urls); i++)
        if (streq(job_fingerprint(order->urls[i]).s, fingerprint))
            set_string(ret, order->urls[i]);
    return !fingerprint || *ret;
}

/* Choosing reads every file's metadata and the running slot, so it is done once, unless the links change. */
static int find_sources(Worker *w, const Order *order, Sources *ret, Error *error) {
    _cleanup_(choice_done) Choice choice = {0};
    Job *job = w->job;

    if (job->build && find_url(order, job->delta, &ret->delta) && find_url(order, job->full, &ret->full))
        return 0;
    sources_done(ret);
    if (choose(w->session->server, w->engine, order->urls, &choice, error) < 0)
        return -1;
    if (job->build && !streq(job->build, choice.build))
        job->begun = job->installed = job->best = 0;
    /* What the full payload has installed is switched to by the full payload. */
    if (job->installed && !job->delta && choice.sources.full)
        free(TAKE_PTR(choice.sources.delta));
    set_string(&job->build, choice.build);
    set_string(&job->version, choice.version);
    set_string(&job->delta, choice.sources.delta ? job_fingerprint(choice.sources.delta).s : NULL);
    set_string(&job->full, choice.sources.full ? job_fingerprint(choice.sources.full).s : NULL);
    ret->delta = TAKE_PTR(choice.sources.delta);
    ret->full = TAKE_PTR(choice.sources.full);
    /* From here on, the verdict can be worked out again from the record. */
    return job_save(w->config, job, error) < 0 ? error_wrap(error, ERROR_DECLINED, "the order cannot be kept") : 0;
}

static int install(Worker *w, const Order *order, Error *error) {
    _cleanup_(sources_done) Sources sources = {0};
    Installer i = installer_for(w, order);

    if (find_sources(w, order, &sources, error) < 0)
        return setback(w, error_may_pass(error), error);
    if (w->job->reports == 0)
        report(w, STEP_ACCEPTED, sources.delta ? "Installing a delta." : "Installing the full payload.");
    return installer_run(&i, &sources, error) < 0 ? setback(w, true, error) : judge_attempt(w, &i, error);
}

/* Gives the job its verdict, if the device has one. */
static bool settle(Worker *w) {
    Error stale;

    error_advise(&stale, ERROR_NO_UPDATE, "publish the new version's files",
                 "the order's files hold the version that was running already");
    if (w->standing.place == PLACE_GOOD && w->session->server->protocol->only_newer &&
        streq(strempty(w->config->version), strempty(w->job->previous_version)))
        session_conclude(w->session, OUTCOME_FAILURE, &stale);
    else if (w->standing.place == PLACE_GOOD)
        session_conclude(w->session, OUTCOME_SUCCESS, NULL);
    else if (w->standing.place == PLACE_FAILED)
        session_conclude(w->session, OUTCOME_FAILURE, &w->standing.failure);
    return !job_is_open(w->job);
}

static int rest(Worker *w) {
    static const struct {
        Step step;
        const char *text;
    } words[] = {
        [PLACE_STAGED] = {STEP_STAGED, "The update is installed, and waits for the server's leave to switch."},
        [PLACE_SWITCHED] = {STEP_SWITCHED, "The update is installed, and waits for a reboot."},
        [PLACE_ON_TRIAL] = {STEP_ON_TRIAL, "The update is running on trial."},
    };
    Place place = w->standing.place;

    if (place < PLACE_STAGED || place > PLACE_ON_TRIAL) {
        log_info("The server has no update for this device just now.");
        return ROUND_OVER;
    }
    log_info("%s", words[place].text);
    if (!w->job->installed) {
        w->job->installed = true;
        session_save(w->session);
    }
    /* The server may have heard since what the reboot waits for, which says more. */
    if (place != PLACE_SWITCHED || w->job->step != STEP_SWITCHED)
        report(w, words[place].step, words[place].text);
    return ROUND_OVER;
}

static int advance(Worker *w, const Order *order, Error *error) {
    switch (w->standing.place) {
    case PLACE_GOOD:
    case PLACE_FAILED:
        settle(w);
        return ASK_AGAIN;
    case PLACE_ON_TRIAL:
        return rest(w);
    case PLACE_SWITCHED:
        if (order->kind == ORDER_INSTALL)
            return rest(w);
        /* The maintenance window closed before the reboot. */
        return w->engine->request(w->engine, ENGINE_DEACTIVATE, error) < 0 ? -1 : ASK_AGAIN;
    case PLACE_STAGED:
        if (order->kind == ORDER_STAGE)
            return rest(w);
        if (order->kind == ORDER_INSTALL)
            return install(w, order, error);
        session_conclude(w->session, OUTCOME_DOWNLOADED, NULL);
        return ASK_AGAIN;
    default:
        return install(w, order, error);
    }
}

static int carry_out(Worker *w, const Order *order, Error *error) {
    _cleanup_(sources_done) Sources sources = {0};
    Job *job = w->job;

    if (!job_is_open(job)) {
        if (job_is(job, order->id) && w->delivered)
            return ROUND_OVER;
        /* What failed before its first write is cheap to try again, and may have been mended. */
        if (job_is(job, order->id) && job->outcome == OUTCOME_FAILURE && job->begun &&
            w->session->server->protocol->repeats_failures)
            return session_deliver(w->session, error);
        w->delivered = false;
        if (session_take(w->session, order, error) < 0)
            return give_up(w, error);
    }
    if (!job->build && order->refusal.code != ERROR_NONE)
        return give_up(w, &order->refusal);
    if (!job->build && find_sources(w, order, &sources, error) < 0)
        return setback(w, error_may_pass(error), error);
    if (look(w, error) < 0)
        return -1;
    if (attempt_is_ours(w))
        return join(w, order, error);
    return advance(w, order, error);
}

/* Undoes the job and drops it, unless its release has booted. What was written stays, for a later order to resume. */
static int withdraw(Worker *w, Error *error) {
    Installer unwatched = {.engine = w->engine};
    Error ignored;

    if (look(w, error) < 0)
        return -1;
    if (attempt_is_ours(w)) {
        /* It is refused only if the attempt is about to end anyway. */
        w->engine->request(w->engine, ENGINE_CANCEL, &ignored);
        if (installer_follow(&unwatched, error) < 0 || look(w, error) < 0)
            return -1;
    }
    if (w->standing.place >= PLACE_ON_TRIAL)
        return 0;
    if (w->standing.place == PLACE_SWITCHED && w->engine->request(w->engine, ENGINE_DEACTIVATE, error) < 0)
        return -1;
    log_info("The server has taken its order back.");
    w->standing.place = PLACE_ABSENT;
    job_done(w->job);
    session_save(w->session);
    return 0;
}

static int answer_cancel(Worker *w, const char *id, Error *error) {
    bool too_late = job_is(w->job, id) && !w->job->delivered;

    return session_answer_cancel(w->session, id, !too_late, error) < 0 ? -1 : ASK_AGAIN;
}

static int deliver(Worker *w, Error *error) {
    _cleanup_(order_done) Order order = {0};
    Error ignored;

    if (session_deliver(w->session, error) == 0) {
        w->delivered = true;
        /* Asking would only take another place in the roll-out. */
        return w->job->outcome == OUTCOME_FAILURE && w->session->server->protocol->repeats_failures ? ROUND_OVER
                                                                                                    : ASK_AGAIN;
    }
    /* A server may hear nothing else until its cancel is answered. */
    if (error_may_pass(error) || error->http_status == 0 || session_ask(w->session, &order, &ignored) < 0 ||
        order.kind != ORDER_CANCEL)
        return -1;
    return answer_cancel(w, order.id, error);
}

static int pass(Worker *w, Error *error) {
    _cleanup_(order_done) Order order = {0};

    w->revoked = w->stopping = w->advanced = false;
    if (look(w, error) < 0)
        return -1;
    settle(w);
    if (job_owes_verdict(w->job))
        return deliver(w, error);

    if (session_ask(w->session, &order, error) < 0 ||
        (job_is_open(w->job) && revokes(w, &order) && withdraw(w, error) < 0))
        return -1;
    if (order.kind == ORDER_CANCEL)
        return answer_cancel(w, order.id, error);
    if (order.kind == ORDER_NONE || order.kind == ORDER_WAIT || (job_is_open(w->job) && !job_is(w->job, order.id)))
        return rest(w);
    return carry_out(w, &order, error);
}

int orders_serve(Session *session, Engine *engine, RoundResult *result, Error *error) {
    Worker w = {.session = session,
                .job = &session->job,
                .engine = engine,
                .config = session->server->config,
                .result = result};
    int r = ASK_AGAIN;

    for (int i = 0; i < PASSES_MAX && r == ASK_AGAIN; i++)
        r = pass(&w, error);
    result->cancel_is_open = r < 0 && session->server->cancelling;
    if (r < 0 || w.failure.code == ERROR_NONE)
        return MIN(r, 0);
    *error = w.failure;
    return -1;
}
