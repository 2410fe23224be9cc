#include "recovery/block/new-data.h"

#include <brotli/decode.h>

struct NewData {
    Entry entry;
    EntryReader *reader;
    BrotliDecoderState *brotli;
    const uint8_t *next;
    size_t available;
    uint8_t input[64 * KIB];
};

DEFINE_CLEANUP(NewData *, new_data_free);

static int fail_short(const NewData *d, Error *error) {
    return error_set(error, ERROR_GENERIC, "%s holds fewer blocks than the transfer list needs", d->entry.name);
}

int new_data_open(Package *package, const char *name, uint64_t needed_size, NewData **ret, Error *error) {
    _cleanup_(new_data_freep) NewData *d = NEW(NewData, 1);

    if (package_find(package, name, &d->entry, error) < 0 || entry_open(&d->entry, &d->reader, error) < 0)
        return -1;
    if (streq(strempty(strrchr(name, '.')), ".br")) {
        d->brotli = BrotliDecoderCreateInstance(NULL, NULL, NULL);
        if (!d->brotli)
            return error_set(error, ERROR_GENERIC, "brotli cannot be set up");
    } else if (d->entry.size < needed_size)
        return fail_short(d, error);
    *ret = TAKE_PTR(d);
    return 0;
}

static int read_brotli(NewData *d, uint8_t *data, size_t size, Error *error) {
    for (;;) {
        BrotliDecoderResult result =
            BrotliDecoderDecompressStream(d->brotli, &d->available, &d->next, &size, &data, NULL);

        if (result == BROTLI_DECODER_RESULT_ERROR)
            return error_set(error, ERROR_GENERIC, "%s is not valid brotli data", d->entry.name);
        if (size == 0)
            return 0;

        ssize_t n =
            result == BROTLI_DECODER_RESULT_SUCCESS ? 0 : entry_read(d->reader, d->input, sizeof(d->input), error);
        if (n <= 0)
            return n < 0 ? -1 : fail_short(d, error);
        d->next = d->input;
        d->available = (size_t) n;
    }
}

int new_data_read(NewData *d, uint8_t *data, size_t size, Error *error) {
    if (d->brotli)
        return read_brotli(d, data, size, error);

    ssize_t n = entry_read(d->reader, data, size, error);
    return n < 0 ? -1 : (size_t) n < size ? fail_short(d, error) : 0;
}

void new_data_free(NewData *d) {
    if (!d)
        return;
    if (d->brotli)
        BrotliDecoderDestroyInstance(d->brotli);
    entry_close(d->reader);
    free(d);
}
