/* Runs each partition's postinstall program from the partition itself. */
#include <bsd/string.h>
#include <math.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "base/secrets.h"
#include "engine/action.h"
#include "engine/mount.h"

#define OUTPUT_LINES_MAX 1000
#define OUTPUT_BYTES_MAX (256 * KIB)

typedef struct PostinstallAction {
    Action action;
    size_t next;
    uint64_t weight_done, weight_total;

    const Target *target;
    Mount mount;
    Child *child;
    Timer timeout;
    uint64_t time_left, resumed_usec;
    bool timed_out;
    double fraction;
    uint64_t lines, bytes;
    char last_line[160];
    char **secrets;
    Error error;
} PostinstallAction;

static void postinstall_next(void *userdata, const Error *error);

/* A larger partition is taken to have more to do. */
static uint64_t weight_of(const Target *t) {
    return MAX(t->image.size, 1);
}

static int step_release(void *userdata, Error *error) {
    PostinstallAction *p = userdata;

    mount_done(&p->mount);
    *error = p->error;
    return error->code == ERROR_NONE ? 0 : error_prefix(error, "partition %s", p->target->config->name);
}

static void end_step(PostinstallAction *p) {
    pool_submit(p->action.attempt->workers, step_release, postinstall_next, p);
}

static void child_on_output(void *userdata, char *raw) {
    PostinstallAction *p = userdata;
    _cleanup_free_ char *line = secrets_hide(p->secrets, raw);

    if (*line)
        strlcpy(p->last_line, line, sizeof(p->last_line));
    if (p->lines > OUTPUT_LINES_MAX)
        return;
    p->bytes += strlen(line);
    if (++p->lines <= OUTPUT_LINES_MAX && p->bytes <= OUTPUT_BYTES_MAX)
        log_info("postinstall %s: %s", p->target->config->name, line);
    else {
        log_warning("Not logging any more of the postinstall program's output.");
        p->lines = OUTPUT_LINES_MAX + 1;
    }
}

static void child_on_status(void *userdata, char *line) {
    PostinstallAction *p = userdata;
    const char *number = startswith(text_strip(line), "global_progress ");
    char *end;

    if (!number)
        return;

    double value = strtod(number, &end);

    if (!isnan(value) && *end == 0)
        p->fraction = MAX(0, MIN(value, 1));
}

static int judge(const PostinstallAction *p, const ChildResult *result, Error *error) {
    int exit_code = WIFEXITED(result->status) ? WEXITSTATUS(result->status) : -1;
    ErrorCode code = exit_code == 3 ? ERROR_FIRMWARE_B : exit_code == 4 ? ERROR_FIRMWARE_READ_ONLY : ERROR_POSTINSTALL;
    _cleanup_free_ char *name =
        xasprintf("the postinstall program %.200s", partition_postinstall_path(p->target->partition));

    if (p->action.terminated)
        return gate_pass(&p->action.attempt->gate, error);
    if (result->prepare_result != 0)
        return mount_explain(&p->mount, result, error);
    if (p->timed_out)
        error_advise(error, ERROR_POSTINSTALL, "see the log, or raise PostinstallTimeout=", "%s timed out after %s",
                     name, format_duration(p->action.attempt->config->postinstall_timeout / USEC_PER_SEC).s);
    else if (child_result_check(result, name, code, error) == 0)
        return 0;
    if (*p->last_line)
        error_advise(error, error->code, error->advice, "%s, its last output being '%s'", error->message, p->last_line);
    if (!p->target->partition->postinstall_optional)
        return -1;
    log_warning("Going on, because the step is optional: %s.", error->message);
    return 0;
}

static void child_on_exit(void *userdata, const ChildResult *result) {
    PostinstallAction *p = userdata;
    Error error;

    timer_stop(&p->timeout);
    child_free(TAKE_PTR(p->child));
    if (judge(p, result, &error) < 0)
        p->error = error;
    else
        p->fraction = 1;
    end_step(p);
}

static void postinstall_on_timeout(void *userdata) {
    PostinstallAction *p = userdata;

    p->timed_out = true;
    child_kill(p->child);
}

static int child_prepare(void *userdata) {
    return mount_enter(&((PostinstallAction *) userdata)->mount);
}

static void child_finish(void *userdata) {
    mount_leave(&((PostinstallAction *) userdata)->mount);
}

static char **make_environment(const PostinstallAction *p) {
    static const char *const proxy_names[] = {"http_proxy", "https_proxy", "all_proxy",
                                              "HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"};
    const Attempt *a = p->action.attempt;
    const char *proxy =
        p->target->payload->headers.proxy ? p->target->payload->headers.proxy : a->config->network.proxy;
    char **environment = child_environment_new();

    child_environment_set(&environment, "UPDATE_ENGINE_SLOT", slot_name(a->plan->target_slot));
    child_environment_set(&environment, "UPDATE_ENGINE_PARTITION", p->target->config->name);
    child_environment_set(&environment, "UPDATE_ENGINE_DEVICE", strempty(p->mount.partition.path));
    child_environment_set(&environment, "UPDATE_ENGINE_VERSION", strempty(a->plan->version));
    for (size_t i = 0; i < ELEMENTSOF(proxy_names); i++)
        if (proxy || getenv(proxy_names[i]))
            child_environment_set(&environment, proxy_names[i], proxy ? proxy : getenv(proxy_names[i]));
    return environment;
}

/* The time-out counts only while the program may run. */
static void postinstall_on_suspend(Action *action) {
    PostinstallAction *p = (PostinstallAction *) action;

    if (!p->child)
        return;
    child_suspend(p->child, action->suspended);
    if (action->suspended) {
        p->time_left -= MIN(p->time_left, now_usec() - p->resumed_usec);
        timer_stop(&p->timeout);
    } else {
        p->resumed_usec = now_usec();
        timer_arm(&p->timeout, p->time_left);
    }
}

static int step_prepare(void *userdata, Error *error) {
    PostinstallAction *p = userdata;
    Attempt *a = p->action.attempt;

    return mount_prepare(&p->mount, a->config, p->target, error) < 0 ? -1 : gate_pass(&a->gate, error);
}

static void step_on_prepared(void *userdata, const Error *error) {
    PostinstallAction *p = userdata;
    Attempt *a = p->action.attempt;
    _cleanup_(strv_freep) char **environment = make_environment(p);
    char slot[] = {(char) ('0' + a->plan->target_slot), 0}, status_fd[] = {'0' + CHILD_STATUS_FD, 0};
    const ChildSpec spec = {
        .argv = (char *[]){p->mount.program, slot, status_fd, NULL},
        .environment = environment,
        .prepare = child_prepare,
        .finish = child_finish,
        .on_output = child_on_output,
        .on_status = child_on_status,
        .on_exit = child_on_exit,
        .userdata = p,
    };

    if (error)
        p->error = *error;
    if (error || p->action.terminated || child_start(a->event, &spec, &p->child, &p->error) < 0) {
        end_step(p);
        return;
    }
    a->ran_postinstall = true;
    log_info("Running the postinstall program of %s.", p->target->config->name);
    p->time_left = a->config->postinstall_timeout;
    p->resumed_usec = now_usec();
    postinstall_on_suspend(&p->action);
}

static void postinstall_next(void *userdata, const Error *failure) {
    PostinstallAction *p = userdata;
    Attempt *a = p->action.attempt;
    if (failure || p->action.terminated) {
        action_complete(p, failure ? failure : &error_cancelled);
        return;
    }
    while (p->next < a->plan->n_targets && !target_runs_postinstall(a->plan, &a->plan->targets[p->next]))
        p->next++;
    if (p->next == a->plan->n_targets) {
        a->plan->postinstall_done = true;
        action_complete(p, NULL);
        return;
    }

    p->weight_done += p->target ? weight_of(p->target) : 0;
    p->target = &a->plan->targets[p->next++];
    p->fraction = 0;
    p->lines = p->bytes = 0;
    p->timed_out = false;
    *p->last_line = 0;
    pool_submit(a->workers, step_prepare, step_on_prepared, p);
}

static void postinstall_start(Action *action) {
    PostinstallAction *p = (PostinstallAction *) action;
    const Plan *plan = action->attempt->plan;

    if (!plan->run_postinstall || plan->postinstall_done) {
        action_complete(p, NULL);
        return;
    }
    for (size_t i = 0; i < plan->n_targets; i++)
        p->weight_total += target_runs_postinstall(plan, &plan->targets[i]) ? weight_of(&plan->targets[i]) : 0;
    secrets_add_known(&p->secrets, action->attempt->config);
    for (size_t i = 0; i < plan->n_payloads; i++) {
        secrets_add_proxy(&p->secrets, plan->payloads[i]->headers.proxy);
        secrets_add_authorization(&p->secrets, plan->payloads[i]->headers.authorization);
    }
    timer_init(&p->timeout, action->attempt->event, postinstall_on_timeout, p);
    postinstall_next(p, NULL);
}

static void postinstall_terminate(Action *action) {
    PostinstallAction *p = (PostinstallAction *) action;

    if (p->child)
        child_kill(p->child);
}

static void postinstall_progress(const Action *action, Progress *ret) {
    const PostinstallAction *p = (const PostinstallAction *) action;

    if (!p->target)
        return;
    ret->fraction = ((double) p->weight_done + p->fraction * (double) weight_of(p->target)) / (double) p->weight_total;
    ret->partition = p->target->config->name;
}

static void postinstall_done(Action *action) {
    strv_free(((PostinstallAction *) action)->secrets);
}

const ActionType action_postinstall = {
    .size = sizeof(PostinstallAction),
    .status = STATUS_FINALIZING,
    .start = postinstall_start,
    .suspend = postinstall_on_suspend,
    .resume = postinstall_on_suspend,
    .terminate = postinstall_terminate,
    .progress = postinstall_progress,
    .done = postinstall_done,
};
