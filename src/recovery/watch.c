#include "recovery/watch.h"

#include <signal.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/secrets.h"

#define PROGRESS_INTERVAL_USEC (250 * USEC_PER_MSEC)
#define TEMPERATURE_INTERVAL_USEC (5 * USEC_PER_SEC)
#define OUTPUT_KEPT ((size_t) 512 * 1024)

static void watch_on_progress_timer(void *userdata) {
    Watch *w = userdata;

    if (status_reader_tick(&w->status))
        timer_arm(&w->progress_timer, PROGRESS_INTERVAL_USEC);
}

static void watch_on_temperature_timer(void *userdata) {
    Watch *w = userdata;

    install_record_sample(&w->record);
    timer_arm(&w->temperature_timer, TEMPERATURE_INTERVAL_USEC);
}

static void watch_on_status(void *userdata, char *line) {
    Watch *w = userdata;
    bool reboot_was_allowed = w->status.reboot_allowed;

    status_reader_feed(&w->status, line);
    if (w->status.reboot_allowed && !reboot_was_allowed)
        log_info("The package says that it is safe to reboot from now on.");
    if (!timer_is_armed(&w->progress_timer))
        timer_arm(&w->progress_timer, PROGRESS_INTERVAL_USEC);
}

static void watch_on_output(void *userdata, char *raw) {
    Watch *w = userdata;
    _cleanup_free_ char *line = secrets_hide(w->secrets, raw);

    log_fields(w->output_level, NULL, "%s", line);
    buffer_printf(&w->output, "%s\n", line);
    if (w->output.size > 2 * OUTPUT_KEPT) {
        memmove(w->output.data, w->output.data + w->output.size - OUTPUT_KEPT, OUTPUT_KEPT);
        buffer_truncate(&w->output, OUTPUT_KEPT);
    }
}

static void watch_on_exit(void *userdata, const ChildResult *result) {
    Watch *w = userdata;

    w->result = *result;
    child_free(TAKE_PTR(w->child));
}

static int watch_on_signal(_unused_ sd_event_source *source, const struct signalfd_siginfo *info, void *userdata) {
    Watch *w = userdata;
    Error ignored;

    w->interrupted |= info->ssi_signo != SIGIO;
    if (w->child && (w->interrupted || verified_file_check(&w->file, &ignored) < 0))
        child_kill(w->child);
    return 0;
}

void watch_init(Watch *w, const char *package_path) {
    sigset_t mask;

    *w = (Watch){.file.fd = -1, .output_level = LOG_DEBUG};
    secrets_add_known(&w->secrets, NULL);
    status_reader_init(&w->status);
    install_record_init(&w->record, package_path);
    loop_check(sd_event_new(&w->event));
    loop_on_termination(w->event, watch_on_signal, w);
    sigemptyset(&mask);
    sigaddset(&mask, SIGIO);
    sigprocmask(SIG_BLOCK, &mask, NULL);
    loop_check(sd_event_add_signal(w->event, NULL, SIGIO, watch_on_signal, w));
    timer_init(&w->progress_timer, w->event, watch_on_progress_timer, w);
    timer_init(&w->temperature_timer, w->event, watch_on_temperature_timer, w);
    timer_arm(&w->temperature_timer, TEMPERATURE_INTERVAL_USEC);
}

void watch_done(Watch *w) {
    timer_stop(&w->progress_timer);
    timer_stop(&w->temperature_timer);
    sd_event_unref(w->event);
    status_reader_done(&w->status);
    buffer_done(&w->output);
    strv_free(w->secrets);
    closep(&w->file.fd);
}

static int check_may_go_on(Watch *w, Error *error) {
    if (w->interrupted)
        error_advise(error, ERROR_CANCELLED, "run it again to resume", "the install was interrupted");
    else if (verified_file_check(&w->file, error) == 0)
        return 0;
    w->status.retry = false;
    return -1;
}

int watch_run(Watch *w, char *const *argv, Error *error) {
    const ChildSpec spec = {.argv = argv,
                            .pass_fd = w->file.fd,
                            .on_output = watch_on_output,
                            .on_status = watch_on_status,
                            .on_exit = watch_on_exit,
                            .userdata = w};

    status_reader_restart(&w->status);
    /* A signal may have come while the package was being verified. */
    while (sd_event_run(w->event, 0) > 0)
        continue;
    if (check_may_go_on(w, error) < 0 || child_start(w->event, &spec, &w->child, error) < 0)
        return -1;
    while (w->child)
        loop_check(sd_event_run(w->event, UINT64_MAX));
    if (check_may_go_on(w, error) < 0)
        return -1;
    if (child_result_check(&w->result, basename(argv[0]), ERROR_GENERIC, error) == 0)
        return 0;
    if (w->status.last_message)
        error_set(error, ERROR_GENERIC, "%s, after saying \"%s\"", error->message, w->status.last_message);
    error->advice = "see recovery/last_log in the state directory";
    return -1;
}
