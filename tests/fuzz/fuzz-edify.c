/* Parses and checks a script, and runs it with the builtins alone. */
#include <assert.h>

#include "fuzz.h"
#include "recovery/edify/edify.h"

static bool mentions_sleep(const uint8_t *data, size_t size) {
    /* A quoted name could spell it with escapes. */
    return memmem(data, size, "sleep", 5) || memmem(data, size, "\\x6", 3) || memmem(data, size, "\\x7", 3);
}

static void on_fault(const Fault *fault, _unused_ void *userdata) {
    assert(startswith(fault->error.message, "line "));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    _cleanup_(script_freep) Script *script = NULL;
    _cleanup_(value_done) Value result = {0};
    Evaluation evaluation = {0};
    Error error;

    if (script_parse((const char *) data, size, NULL, NULL, &script, &error) < 0) {
        assert(startswith(error.message, "line "));
        return 0;
    }
    script_check(script, on_fault, NULL);
    if (!mentions_sleep(data, size) && script_run(script, &evaluation, &result, &error) < 0)
        assert(evaluation.stopped_at.line > 0);
    return 0;
}
