/* The apply verb, and how an attempt is followed and reported. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "fetch/url.h"
#include "payload/headers.h"
#include "programs/ctl/ctl.h"

/* What dbus-daemon lets one message carry. It drops a sender that tries more. */
#define DESCRIPTORS_MAX 16

/* A file goes as a descriptor, because the daemon may not see the caller's folders. */
static int append_source(sd_bus_message *m, const char *source, bool as_fd, Error *error) {
    if (url_is_http(source))
        return remote_check(sd_bus_message_append(m, "s", source), error);

    _cleanup_free_ char *path = url_to_path(source);
    if (!as_fd && streq(path, "-"))
        return error_advise(error, ERROR_GENERIC, "save it to a file",
                            "standard input cannot go together with URLs, or be one of more than %d sources",
                            DESCRIPTORS_MAX);

    _cleanup_free_ char *absolute = as_fd ? NULL : realpath(path, NULL);
    _cleanup_close_ int fd = !as_fd             ? -1
                             : streq(path, "-") ? dup(STDIN_FILENO)
                                                : open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);

    if (fd < 0 && !absolute)
        return error_errno(error, ERROR_GENERIC, errno, "cannot open %s", path);
    return remote_check(as_fd ? sd_bus_message_append(m, "h", fd) : sd_bus_message_append(m, "s", absolute), error);
}

int request_apply(Remote *r, const Arguments *a, Error *error) {
    _cleanup_(sd_bus_message_unrefp) sd_bus_message *m = NULL;
    bool as_fds = a->n_words <= DESCRIPTORS_MAX;

    for (size_t i = 0; i < a->n_words; i++) {
        if (url_check(a->words[i], error) < 0)
            return -1;
        as_fds &= !url_is_http(a->words[i]);
    }
    for (size_t i = 0; a->headers && a->headers[i]; i++) {
        _cleanup_free_ char *line = xstrdup(a->headers[i]);
        if (!text_is_printable(text_strip(line)) && !strchr(line, '\t'))
            return error_set(error, ERROR_GENERIC, "header line %zu holds a line break or is not UTF-8", i + 1);
    }
    if (headers_check(a->headers, error) < 0)
        return -1;

    const char *fields = as_fds ? "hxxas" : "sxxas";
    _cleanup_free_ char *element = xasprintf("(%s)", fields);
    if (remote_new_call(r, as_fds ? "ApplyPayloadsFd" : "ApplyPayloads", &m, error) < 0 ||
        remote_check(sd_bus_message_open_container(m, 'a', element), error) < 0)
        return -1;
    for (size_t i = 0; i < a->n_words; i++)
        if (remote_check(sd_bus_message_open_container(m, 'r', fields), error) < 0 ||
            append_source(m, a->words[i], as_fds, error) < 0 ||
            remote_check(sd_bus_message_append(m, "xx", a->offset, a->size), error) < 0 ||
            remote_check(sd_bus_message_append_strv(m, a->headers), error) < 0 ||
            remote_check(sd_bus_message_close_container(m), error) < 0)
            return -1;
    return remote_check(sd_bus_message_close_container(m), error) < 0 ? -1 : remote_send(r, m, NULL, error);
}

int report_outcome(const Remote *r, int code) {
    const RemoteState *s = &r->state;

    if (!remote_code_is_success(code)) {
        log_error("Error %d (%s): %s", code, error_code_name(code), s->error_message);
        return EXIT_FAILURE;
    }
    if (code != ERROR_NONE)
        puts(s->error_message);
    else if (s->status == STATUS_NEED_REBOOT)
        printf("Slot %s boots next. Reboot to finish.\n", s->active);
    else
        puts("Done.");
    return EXIT_SUCCESS;
}

int follow_attempt(Remote *r, const Arguments *a) {
    Error error;

    if (a->no_follow)
        return EXIT_SUCCESS;
    return remote_follow_with_bar(r, &error) < 0 ? log_failure(&error) : report_outcome(r, r->code);
}

int verb_apply(Remote *r, const Arguments *a) {
    Error error;

    return remote_bind(r, &error) < 0 || request_apply(r, a, &error) < 0 ? log_failure(&error) : follow_attempt(r, a);
}
