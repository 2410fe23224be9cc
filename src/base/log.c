#include "base/log.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/text.h"
#include "build-config.h"

#if HAVE_SYSTEMD
#define SD_JOURNAL_SUPPRESS_LOCATION
#include <systemd/sd-journal.h>
#endif

#define FIELDS_MAX 32

static int max_level = LOG_INFO;
static bool use_journal, use_terminal;

static bool stderr_is_journal(void) {
    struct stat st;

    if (fstat(STDERR_FILENO, &st) < 0)
        return false;
    _cleanup_free_ char *id = xasprintf("%ju:%ju", (uintmax_t) st.st_dev, (uintmax_t) st.st_ino);
    return streq(strempty(getenv("JOURNAL_STREAM")), id);
}

void log_setup(int level) {
    static const char *const names[] = {
        [LOG_ERR] = "error", [LOG_WARNING] = "warning", [LOG_INFO] = "info", [LOG_DEBUG] = "debug"};

    max_level = level;
    for (size_t i = 0; i < ELEMENTSOF(names); i++)
        if (names[i] && streq(strempty(getenv("UPDATE_ENGINE_LOG_LEVEL")), names[i]))
            max_level = (int) i;
    use_journal = stderr_is_journal();
    use_terminal = isatty(STDERR_FILENO) && !streq(strempty(getenv("TERM")), "dumb");
}

#if HAVE_SYSTEMD
static int send_to_journal(int level, char *const *fields, const char *text) {
    _cleanup_free_ char *message = xasprintf("MESSAGE=%s", text);
    _cleanup_free_ char *priority = xasprintf("PRIORITY=%d", level);
    _cleanup_free_ char *identifier = xasprintf("SYSLOG_IDENTIFIER=%s", program_invocation_short_name);
    struct iovec vector[FIELDS_MAX] = {
        {message, strlen(message)}, {priority, strlen(priority)}, {identifier, strlen(identifier)}};
    int n = 3;

    for (; fields && *fields && n < FIELDS_MAX; fields++)
        vector[n++] = (struct iovec){*fields, strlen(*fields)};
    return sd_journal_sendv(vector, n);
}
#else
static int send_to_journal(_unused_ int level, _unused_ char *const *fields, _unused_ const char *text) {
    return -ENOSYS;
}
#endif

void log_fields(int level, char *const *fields, const char *format, ...) {
    char text[2048];
    va_list arguments;
    int saved_errno = errno;

    if (level > max_level)
        return;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    text_make_printable(text);

    /* On a terminal, the line replaces a progress bar that may be there. */
    if (!use_journal || send_to_journal(level, fields, text) < 0)
        fprintf(stderr, "%s%s%s\n", use_terminal ? "\r\033[K" : "", level == LOG_WARNING ? "Warning: " : "", text);
    errno = saved_errno;
}

int log_failure(const Error *e) {
    _cleanup_free_ char *sentence = error_sentence(e);

    if (e->code == ERROR_GENERIC)
        log_error("%s", sentence);
    else
        log_error("Error %d (%s): %s", (int) e->code, error_code_name((int) e->code), sentence);
    return EXIT_FAILURE;
}
