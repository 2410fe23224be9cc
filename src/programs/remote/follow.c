/* Follows an attempt to its end, with or without a progress bar. */
#include <unistd.h>

#include "base/log.h"
#include "base/progress-bar.h"
#include "programs/remote/remote.h"

#define RATE_WINDOW_USEC (3 * USEC_PER_SEC)

typedef struct Display {
    Remote *remote;
    ProgressBar bar;
    int status;
    bool retrying, pending;
    /* The rate is measured from the older of two marks, which move up every few seconds. */
    struct {
        uint64_t usec, bytes;
    } marks[2];
} Display;

int remote_bind(Remote *r, Error *error) {
    return remote_watch(r, error) < 0 || remote_call(r, "Bind", NULL, error, "") < 0 ? -1 : remote_load(r, error);
}

int remote_follow(Remote *r, Callback show, void *userdata, Error *error) {
    int result = 0;

    r->changed = show;
    r->userdata = userdata;
    if (show)
        show(userdata);
    while (result >= 0 && !r->completed && !r->vanished)
        if ((result = sd_bus_process(r->bus, NULL)) == 0)
            result = sd_bus_wait(r->bus, UINT64_MAX);
    r->changed = NULL;
    if (r->completed)
        return 0;
    return error_advise(error, ERROR_GENERIC, "apply it again to resume",
                        "the daemon went away before the update ended");
}

static char *describe(Display *d, const RemoteState *s) {
    uint64_t now = now_usec();
    Buffer text = {0};

    if (s->status != d->status || s->suspended || d->marks[0].bytes == 0)
        for (size_t i = 0; i < 2; i++) {
            d->marks[i].usec = now;
            d->marks[i].bytes = s->bytes_done;
        }
    if (now - d->marks[1].usec >= RATE_WINDOW_USEC) {
        d->marks[0] = d->marks[1];
        d->marks[1].usec = now;
        d->marks[1].bytes = s->bytes_done;
    }
    d->status = s->status;

    if (s->bytes_total > 0)
        buffer_printf(&text, "%s", format_size(s->bytes_done).s);
    if (*s->retry_reason)
        buffer_printf(&text, "%sretrying in %s", text.size > 0 ? ", " : "", format_duration(s->retry_seconds).s);
    else if (now - d->marks[0].usec >= 200 * USEC_PER_MSEC && s->bytes_total > 0)
        buffer_printf(&text, ", %s/s",
                      format_size((s->bytes_done - d->marks[0].bytes) * USEC_PER_SEC / (now - d->marks[0].usec)).s);
    if (s->seconds_left > 0 && !s->suspended)
        buffer_printf(&text, "%s%s left", text.size > 0 ? ", " : "", format_duration((uint64_t) s->seconds_left).s);
    if (*s->partition)
        buffer_printf(&text, "%s(%s)", text.size > 0 ? " " : "", s->partition);
    return buffer_take(&text);
}

static void show_bar(void *userdata) {
    Display *d = userdata;
    const RemoteState *s = &d->remote->state;

    if (*s->retry_reason && !d->retrying)
        log_warning("Retrying in %s. %s", format_duration(s->retry_seconds).s, s->retry_reason);
    d->retrying = *s->retry_reason;
    if (streq(s->hold_answer, "pending") && !d->pending)
        log_info("Waiting for the hook %s: %s.", s->held_by, s->hold_reason);
    d->pending = streq(s->hold_answer, "pending");
    if (!status_is_busy(s->status) || (s->status == STATUS_UPDATE_AVAILABLE && !s->suspended))
        return;

    _cleanup_free_ char *detail = describe(d, s);
    progress_bar_update(&d->bar, s->suspended ? "Suspended" : activity_label(s->status, s->bytes_total), s->progress,
                        detail);
}

int remote_follow_with_bar(Remote *r, Error *error) {
    Display display = {.remote = r};

    progress_bar_init(&display.bar, stdout);
    int result = remote_follow(r, show_bar, &display, error);
    progress_bar_end(&display.bar);
    return result;
}

bool remote_code_is_success(int code) {
    return code == ERROR_NONE || code == ERROR_NOT_ACTIVE || code == ERROR_NO_UPDATE;
}
