#include "base/options.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/log.h"
#include "base/text.h"
#include "build-config.h"

#define OPTIONS_MAX 64

/* Without the values, which may be secrets. */
void option_warn_replaced(const char *name) {
    log_warning("--%s is given more than once, and only the last one counts.", name);
}

int options_next(int argc, char **argv, const char *letters, const struct option *options, const int *lists) {
    /* Like getopt's own state, this serves the process's one command line. */
    static const char *values[OPTIONS_MAX];
    int option = getopt_long(argc, argv, letters, options, NULL);

    for (; lists && *lists != 0; lists++)
        if (*lists == option)
            return option;
    for (size_t i = 0; i < OPTIONS_MAX && options[i].name; i++)
        if (options[i].val == option && options[i].has_arg == required_argument) {
            if (values[i] && !streq(values[i], optarg))
                option_warn_replaced(options[i].name);
            values[i] = optarg;
            break;
        }
    return option;
}

void options_exit(int option, const char *help) {
    if (option == OPTION_HELP)
        fputs(help, stdout);
    else if (option == OPTION_VERSION)
        printf("%s %s\n", program_invocation_short_name, PROJECT_VERSION);
    else {
        fprintf(stderr, "Try '%s --help'.\n", program_invocation_short_name);
        exit(EXIT_USAGE);
    }
    exit(EXIT_SUCCESS);
}

void usage_error(const char *format, ...) {
    char text[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    fprintf(stderr, "%s: %s\n", program_invocation_short_name, text_make_printable(text));
    options_exit('?', NULL);
}

uint64_t option_number(const char *name, const char *value) {
    uint64_t number;

    if (!parse_u64(value, &number) || number > INT64_MAX)
        usage_error("%s takes a whole number, not '%s'", name, value);
    return number;
}
