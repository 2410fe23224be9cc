#include "recovery/status.h"

#include <math.h>

#include "base/log.h"
#include "base/loop.h"
#include "base/text.h"

#define LABEL "Installing"
#define LOG_SIZE_MAX (64 * KIB)

void status_reader_init(StatusReader *s) {
    *s = (StatusReader){0};
    progress_bar_init(&s->bar, stdout);
}

void status_reader_done(StatusReader *s) {
    free(s->last_message);
    buffer_done(&s->log);
}

void status_reader_restart(StatusReader *s) {
    free(s->last_message);
    *s = (StatusReader){.bar = s->bar, .log = s->log};
}

bool status_reader_tick(StatusReader *s) {
    if (s->segment_usec > 0) {
        double elapsed = (double) (now_usec() - s->segment_opened_usec) / (double) s->segment_usec;
        s->position = MAX(s->position, MIN(elapsed, 1));
    }
    if (s->segment_start + s->segment_size > 0)
        progress_bar_update(&s->bar, LABEL, s->segment_start + s->segment_size * s->position, NULL);
    return s->segment_usec > 0 && s->position < 1;
}

static bool parse_fraction(const char *text, double *ret) {
    char *end;

    *ret = strtod(text, &end);
    if (end == text || *end != 0 || !isfinite(*ret))
        return false;
    *ret = MAX(0, MIN(*ret, 1));
    return true;
}

static bool open_segment(StatusReader *s, char *arguments) {
    uint64_t seconds;
    double size;

    if (!parse_fraction(strsep(&arguments, " "), &size) || !arguments || !parse_u64(text_strip(arguments), &seconds))
        return false;
    s->segment_start += s->segment_size;
    s->segment_size = size;
    s->position = 0;
    s->segment_opened_usec = now_usec();
    s->segment_usec = MIN(seconds, UINT32_MAX) * USEC_PER_SEC;
    return true;
}

static bool set_position(StatusReader *s, const char *argument) {
    double position;

    if (!parse_fraction(argument, &position))
        return false;
    s->position = MAX(s->position, position);
    return true;
}

static void show_message(StatusReader *s, const char *text) {
    /* The message takes the bar's line, and the bar is drawn anew below it. */
    printf("%s%s\n", s->bar.drawn ? "\r\033[K" : "", text);
    fflush(stdout);
    s->bar.drawn = false;
    s->bar.drawn_usec = 0;
    if (*text)
        set_string(&s->last_message, text);
}

static bool obey(StatusReader *s, const char *command, char *arguments) {
    if (streq(command, "progress"))
        return open_segment(s, arguments);
    if (streq(command, "set_progress"))
        return set_position(s, arguments);
    if (streq(command, "ui_print"))
        show_message(s, arguments);
    else if (streq(command, "log") && *arguments && s->log.size < LOG_SIZE_MAX)
        buffer_printf(&s->log, "%s\n", arguments);
    else if (streq(command, "wipe_cache"))
        s->wipe_cache = true;
    else if (streq(command, "retry_update"))
        s->retry = true;
    else if (streq(command, "enable_reboot"))
        s->reboot_allowed = true;
    else if (streq(command, "clear_display"))
        progress_bar_end(&s->bar); /* we have no background to clear */
    else
        return !*command;
    return true;
}

void status_reader_feed(StatusReader *s, char *line) {
    char *rest = text_make_printable(text_strip(line));
    _cleanup_free_ char *whole = xstrdup(rest);
    const char *command = strsep(&rest, " ");

    if (!obey(s, command, rest ? text_strip(rest) : (char[]){""}))
        log_warning("Ignoring the status line '%.100s'.", whole);
    status_reader_tick(s);
}

void status_reader_finish(StatusReader *s, bool success) {
    if (success)
        progress_bar_update(&s->bar, LABEL, 1, NULL);
    progress_bar_end(&s->bar);
}
