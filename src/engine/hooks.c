#include "engine/hooks.h"

#include <bsd/string.h>
#include <inttypes.h>
#include <sys/wait.h>
#include <sysexits.h>

#include "base/child.h"
#include "base/log.h"
#include "base/loop.h"
#include "base/secrets.h"
#include "base/text.h"
#include "engine/hook-files.h"

/* Not 1, which any script that trips exits with. */
#define EXIT_LATER EX_TEMPFAIL
#define EXIT_NO EX_NOPERM

/* A hook that answers within this time is not shown as holding the update. */
#define PATIENCE_USEC USEC_PER_SEC
#define OUTPUT_LINES_MAX 10000

struct Hooks {
    sd_event *event;
    const Config *config;
    Question question;
    char **environment, **secrets, **paths;
    size_t next;
    bool listed, suspended, cancelled;
    Timer step;

    /* The hook that is running. */
    Child *child;
    const char *name;
    Timer patience, timeout;
    bool interrupted;
    Error fault; /* why we ended it */
    unsigned lines;
    char last_line[200];
};

static void answer(Hooks *h, HookAnswer what, const char *reason) {
    Hold hold = what == HOOK_GO ? (Hold){0} : hold_make(what, h->question.stage, h->name, reason);

    timer_stop(&h->step);
    h->question.on_answer(h->question.userdata, h->cancelled ? NULL : &hold);
}

static void stop_for_fault(Hooks *h, const char *what, const char *limit) {
    if (h->fault.code == ERROR_NONE)
        error_set(&h->fault, ERROR_GENERIC, "it was stopped for %s %s", what, limit);
    child_kill(h->child);
}

static void hook_on_timeout(void *userdata) {
    Hooks *h = userdata;

    stop_for_fault(h, "giving no answer in", format_duration(DIV_ROUND_UP(h->config->hook_timeout, USEC_PER_SEC)).s);
}

static void hook_on_slow(void *userdata) {
    Hooks *h = userdata;
    Hold hold =
        hold_make(HOOK_PENDING, h->question.stage, h->name, *h->last_line ? h->last_line : "it has not answered yet");

    h->question.on_pending(h->question.userdata, &hold);
}

static void hook_on_output(void *userdata, char *raw) {
    Hooks *h = userdata;

    if (h->lines > OUTPUT_LINES_MAX)
        return;
    if (++h->lines > OUTPUT_LINES_MAX) {
        stop_for_fault(h, "printing", "too much");
        return;
    }

    _cleanup_free_ char *line = secrets_hide(h->secrets, text_strip(raw));
    size_t length = strlen(line);

    log_debug("hook %s: %s", h->name, line);
    /* It becomes part of a sentence. */
    while (length > 0 && line[length - 1] == '.')
        line[--length] = 0;
    if (length > 0)
        strlcpy(h->last_line, line, sizeof(h->last_line));
}

/* A hook that fails has not agreed, and has not refused either. */
static void judge(Hooks *h, const ChildResult *result) {
    Error fault = h->fault;

    if (fault.code == ERROR_NONE) {
        int status = WIFEXITED(result->status) ? WEXITSTATUS(result->status) : -1;

        if (child_result_check(result, "it", ERROR_GENERIC, &fault) == 0) {
            timer_arm(&h->step, 0);
            return;
        }
        if (status == EXIT_LATER || status == EXIT_NO) {
            answer(h, status == EXIT_NO ? HOOK_NO : HOOK_LATER, *h->last_line ? h->last_line : "it gives no reason");
            return;
        }
    }
    if (*h->last_line)
        error_set(&fault, ERROR_GENERIC, "%s, its last output being '%s'", fault.message, h->last_line);
    log_warning("The hook %s has failed: %s.", h->name, fault.message);
    answer(h, HOOK_LATER, fault.message);
}

static void hook_on_exit(void *userdata, const ChildResult *result) {
    Hooks *h = userdata;

    if (!timer_is_armed(&h->patience))
        h->question.on_pending(h->question.userdata, &(Hold){0});
    timer_stop(&h->patience);
    timer_stop(&h->timeout);
    child_free(TAKE_PTR(h->child));
    if (h->interrupted)
        timer_arm(&h->step, 0);
    else
        judge(h, result);
}

static void start_hook(Hooks *h, char *path) {
    const ChildSpec spec = {
        .argv = (char *[]){path, (char *) hook_stage_name(h->question.stage), NULL},
        .environment = h->environment,
        .on_output = hook_on_output,
        .on_exit = hook_on_exit,
        .userdata = h,
    };
    Error error;

    h->name = basename(path);
    h->interrupted = false;
    h->fault.code = ERROR_NONE;
    h->lines = 0;
    *h->last_line = 0;
    if (child_start(h->event, &spec, &h->child, &error) < 0) {
        answer(h, HOOK_LATER, error.message);
        return;
    }
    timer_arm(&h->patience, PATIENCE_USEC);
    timer_arm(&h->timeout, h->config->hook_timeout);
}

static void hooks_on_step(void *userdata) {
    Hooks *h = userdata;

    if (!h->listed || h->child || (h->suspended && !h->cancelled))
        return;
    if (h->cancelled || h->next == strv_length(h->paths))
        answer(h, HOOK_GO, NULL);
    else
        start_hook(h, h->paths[h->next++]);
}

static int hooks_list(void *userdata, Error *error) {
    Hooks *h = userdata;
    _cleanup_(strv_freep) char **paths = NULL;

    if (hook_files_list(h->config->hooks, &paths, error) < 0)
        return -1;
    for (char **path = paths; path && *path; path++)
        if (hook_file_check_mode(*path, error) < 0)
            log_warning("Going on: %s.", error->message);
        else
            strv_add(&h->paths, *path);
    if (h->paths)
        secrets_add_known(&h->secrets, h->config);
    return 0;
}

static void hooks_on_listed(void *userdata, const Error *error) {
    Hooks *h = userdata;

    h->listed = true;
    h->name = h->config->hooks;
    if (error)
        answer(h, HOOK_LATER, error->message);
    else
        hooks_on_step(h);
}

static char **make_environment(const Config *config, const Question *q) {
    _cleanup_free_ char *size = xasprintf("%" PRIu64, q->size);
    char **environment = child_environment_new();

    child_environment_set(&environment, "UPDATE_ENGINE_VERSION", strempty(q->version));
    child_environment_set(&environment, "UPDATE_ENGINE_RUNNING_VERSION", strempty(config->version));
    child_environment_set(&environment, "UPDATE_ENGINE_SIZE", size);
    child_environment_set(&environment, "UPDATE_ENGINE_SLOT", slot_name(q->slot));
    child_environment_set(&environment, "UPDATE_ENGINE_UNATTENDED", q->unattended ? "1" : "0");
    return environment;
}

Hooks *hooks_ask(sd_event *event, const Config *config, Pool *pool, const Question *question) {
    Hooks *h = NEW(Hooks, 1);

    *h = (Hooks){
        .event = event, .config = config, .question = *question, .environment = make_environment(config, question)};
    timer_init(&h->step, event, hooks_on_step, h);
    timer_init(&h->patience, event, hook_on_slow, h);
    timer_init(&h->timeout, event, hook_on_timeout, h);
    pool_submit(pool, hooks_list, hooks_on_listed, h);
    return h;
}

static void start_over(Hooks *h) {
    h->interrupted = true;
    h->next = 0;
    if (h->child)
        child_kill(h->child);
    timer_arm(&h->step, 0);
}

void hooks_suspend(Hooks *h, bool suspended) {
    h->suspended = suspended;
    start_over(h);
}

void hooks_cancel(Hooks *h) {
    h->cancelled = true;
    start_over(h);
}

bool hooks_exist(const Hooks *h) {
    return h->paths;
}

void hooks_free(Hooks *h) {
    if (!h)
        return;
    strv_free(h->environment);
    strv_free(h->secrets);
    strv_free(h->paths);
    free(h);
}
