#include "base/options.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/text.h"
#include "build-config.h"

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
