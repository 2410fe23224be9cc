/* Runs a fuzz target on the files named on the command line. */
#include <stdio.h>

#include "base/fileio.h"
#include "fuzz.h"

int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++) {
        _cleanup_(buffer_done) Buffer input = {0};
        Error error;

        if (read_file(argv[i], 64 * MIB, &input, &error) < 0) {
            fprintf(stderr, "%s\n", error.message);
            return 1;
        }
        /* An exact copy, so that the sanitizer sees a read past the end. */
        _cleanup_free_ uint8_t *exact = xmemdup(input.data, input.size);
        LLVMFuzzerTestOneInput(exact, input.size);
    }
    printf("%d inputs\n", argc - 1);
    return 0;
}
