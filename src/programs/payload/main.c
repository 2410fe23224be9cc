/* update-payload: picks the command, and has what the commands share. */
#include <errno.h>

#include "base/cpu.h"
#include "base/log.h"
#include "programs/payload/commands.h"

#define THREADS_MAX 1024

static const char help[] = "Usage: update-payload COMMAND [OPTION...]\n"
                           "Makes, signs, shows and unpacks A/B update payloads.\n"
                           "\n"
                           "  create          make a full or delta payload from images\n"
                           "  sign            replace its signatures\n"
                           "  add-recipients  let more keys decrypt it\n"
                           "  verify          check its hashes and signatures\n"
                           "  extract         write its images\n"
                           "  info            show what a payload holds and where its bytes go\n"
                           "  properties      print its payload_properties.txt\n"
                           "\n"
                           "'update-payload COMMAND --help' lists a command's options.\n";

static const struct {
    const char *name;
    int (*run)(int argc, char **argv);
} commands[] = {
    {"create", command_create},
    {"sign", command_sign},
    {"verify", command_verify},
    {"extract", command_extract},
    {"info", command_info},
    {"properties", command_properties},
    {"add-recipients", command_add_recipients},
};

static void on_progress(void *userdata, const char *label, double fraction) {
    progress_bar_update(userdata, label, fraction, NULL);
}

Workers workers_with_bar(ProgressBar *bar) {
    progress_bar_init(bar, stderr);
    return (Workers){cpu_count(), on_progress, bar};
}

bool parse_workers_option(Workers *w, int option) {
    if (option == 'q')
        w->report = NULL;
    if (option != 'j')
        return option == 'q';

    uint64_t n = option_number("--threads", optarg);

    if (n < 1 || n > THREADS_MAX)
        usage_error("--threads takes a number from 1 to %d", THREADS_MAX);
    w->threads = (unsigned) n;
    return true;
}

const char *payload_argument(int argc, char **argv) {
    if (argc - optind != 1)
        usage_error("name one payload or OTA zip");
    return argv[optind];
}

static int run(int argc, char **argv) {
    static const struct option options[] = {OPTIONS_END};
    int option = getopt_long(argc, argv, "+h", options, NULL), first = optind;

    if (option >= 0)
        options_exit(option, help);
    if (first == argc)
        usage_error("a command is missing");
    for (size_t i = 0; i < ELEMENTSOF(commands); i++)
        if (streq(argv[first], commands[i].name)) {
            argv[first] = program_invocation_short_name;
            optind = 0;
            return commands[i].run(argc - first, argv + first);
        }
    usage_error("'%s' is not a command", argv[first]);
}

int main(int argc, char **argv) {
    Error error;

    log_setup(LOG_INFO);
    int status = run(argc, argv);
    if (fflush(stdout) == 0 && !ferror(stdout))
        return status;
    error_errno(&error, ERROR_GENERIC, errno, "cannot write to standard output");
    return log_failure(&error);
}
