/* "update-payload properties": prints a payload's payload_properties.txt. */
#include "base/log.h"
#include "generate/payload-file.h"
#include "programs/payload/commands.h"

static const char help[] = "Usage: update-payload properties PAYLOAD\n"
                           "Prints FILE_HASH, FILE_SIZE, METADATA_HASH and METADATA_SIZE of a payload or OTA zip.\n";

int command_properties(int argc, char **argv) {
    static const struct option options[] = {OPTIONS_END};
    _cleanup_(payload_file_freep) PayloadFile *f = NULL;
    int option = getopt_long(argc, argv, "h", options, NULL);
    Properties properties;
    Error error;

    if (option >= 0)
        options_exit(option, help);
    if (payload_file_open(payload_argument(argc, argv), NULL, NULL, &f, &error) < 0 ||
        payload_file_verify(f, NULL, &properties, &error) < 0)
        return log_failure(&error);

    _cleanup_free_ char *text = properties_format(&properties);
    fputs(text, stdout);
    return EXIT_SUCCESS;
}
