/* Properties and headers, the configuration, and the state file. */
#include <assert.h>

#include "base/config.h"
#include "base/sha256.h"
#include "base/textfile.h"
#include "fuzz.h"
#include "payload/headers.h"
#include "slots/state.h"

static void try_headers(const uint8_t *data, size_t size) {
    _cleanup_(strv_freep) char **lines = NULL;
    _cleanup_(headers_done) Headers h = {0};
    Error error;

    if (headers_split(data, size, &lines, &error) == 0 && headers_parse(lines, &h, &error) == 0) {
        assert(!strpbrk(strempty(h.authorization), "\r\n") && !strpbrk(strempty(h.user_agent), "\r\n"));
        return;
    }

    _cleanup_free_ char *sentence = error_sentence(&error);
    assert(text_is_printable(sentence));
}

/* The fuzzer could never guess the checksum. */
static void try_state(const uint8_t *data, size_t size) {
    _cleanup_(buffer_done) Buffer file = {0};
    _cleanup_(state_done) State state = {0};
    _cleanup_(state_done) State copy = {0};
    Digest digest = sha256_of(data, size);
    Error error;

    buffer_append(&file, data, size);
    buffer_printf(&file, "sha256=%s\n", DIGEST_HEX(digest));
    if (state_parse(file.data, file.size, &state, &error) == 0)
        state_merge(&copy, &state);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    _cleanup_(config_freep) Config *config = NULL;
    _cleanup_free_ char *text = NULL;
    Error error;

    try_headers(data, size);
    try_state(data, size);
    if (text_decode(data, size, &text, &error) == 0)
        config_parse("/engine.conf", text, &config, &error);
    return 0;
}
