/* Packs bare deflate. GNU gzip, which makes most kernels and initrds, is no library, and zlib ends its blocks
 * elsewhere. So the tokens and codes are predicted here, and the hints have all the rest:
 *
 *   the size of the list of blocks
 *   for each block    its plain size * N_BLOCK_HINTS + its BlockHint, and what that announces
 *   for each mistake  the number of right guesses before it, then the true length and distance
 *
 * Numbers are LEB128. generate/deflate-hints.c writes them. */
#include "codec/code-predictor.h"
#include "codec/pack-backend.h"
#include "codec/puff.h"

#define PUFF_HELD_MAX ((size_t) MIB)

typedef struct Deflater {
    Predictor *predictor;
    Buffer window, header, items;
    SymbolCounts counts;
    BitWriter bits;
    ByteReader blocks, mistakes;
    uint64_t right_guesses; /* up to the next mistake */
    bool in_block;
    BlockHint hint;
    uint32_t block_end;
} Deflater;

static const char *deflate_version(void) {
    return pack_zlib.version();
}

static uint64_t deflate_memory(_unused_ const PackJob *job) {
    return sizeof(Predictor) + 3 * PACK_SLICE_SIZE + 3 * PUFF_HELD_MAX;
}

static void expect_mistake(Deflater *d) {
    d->right_guesses = d->mistakes.left > 0 ? byte_reader_number(&d->mistakes, CHUNK_SIZE_MAX) : UINT64_MAX;
}

static int deflate_open(Packer *p, _unused_ Error *error) {
    Deflater *d = p->state = NEW(Deflater, 1);

    d->predictor = predictor_new(p->job->packing.level);
    d->mistakes = (ByteReader){p->job->hints, p->job->hints_size, false};
    d->blocks.left = (size_t) byte_reader_number(&d->mistakes, p->job->hints_size);
    d->blocks.data = byte_reader_take(&d->mistakes, d->blocks.left);
    expect_mistake(d);
    return 0;
}

static void finish_byte(BitWriter *w) {
    bit_writer_put(w, 0, (8 - w->n_pending % 8) % 8);
}

static bool begin_block(Deflater *d, size_t plain_size) {
    uint64_t head = byte_reader_number(&d->blocks, N_BLOCK_HINTS * (uint64_t) (plain_size - d->predictor->at + 1) - 1);
    uint32_t size = (uint32_t) (head / N_BLOCK_HINTS);

    d->in_block = true;
    d->hint = (BlockHint) (head % N_BLOCK_HINTS);
    d->counts = (SymbolCounts){0};
    buffer_truncate(&d->header, 0);
    buffer_truncate(&d->items, 0);
    d->block_end = d->predictor->at + size;
    if (d->hint == HINT_PREDICTED)
        return !d->blocks.failed;
    if (d->hint == HINT_STORED) {
        bit_writer_put(&d->bits, d->blocks.left == 0, 3);
        finish_byte(&d->bits);
        bit_writer_put(&d->bits, low_bits(size, 16) | ~size << 16, 32);
        return size <= UINT16_MAX;
    }

    const uint8_t *header = byte_reader_take(&d->blocks, 2);
    size_t header_size = header ? (size_t) read_be(header, 2) + 1 : 0;
    if (!byte_reader_take(&d->blocks, header_size))
        return false;
    buffer_append(&d->header, header, 2 + header_size);
    return true;
}

static void append_match(Buffer *puff, uint32_t length) {
    *buffer_extend(puff, 1) = (uint8_t) (PUFF_MATCH | MIN(length - MATCH_MIN, PUFF_SHORT_MAX));
    if (length - MATCH_MIN >= PUFF_SHORT_MAX)
        *buffer_extend(puff, 1) = (uint8_t) (length - MATCH_MIN - PUFF_SHORT_MAX);
}

static bool end_block(Deflater *d) {
    d->in_block = false;
    if (d->hint == HINT_STORED)
        return true;
    if (d->hint == HINT_PREDICTED)
        predict_block_header(&d->counts, d->blocks.left == 0, &d->header);
    append_match(&d->items, PUFF_END_LENGTH);
    buffer_append(&d->header, d->items.data, d->items.size);
    return huff_blocks(d->header.data, d->header.size, &d->bits);
}

static bool add_token(Deflater *d) {
    Predictor *p = d->predictor;
    Token t = predictor_guess(p);

    if (d->right_guesses-- == 0) {
        t.length = (uint32_t) byte_reader_number(&d->mistakes, MATCH_MAX);
        t.distance = (uint32_t) byte_reader_number(&d->mistakes, DISTANCE_MAX);
        expect_mistake(d);
    }
    if (d->mistakes.failed || (t.distance == 0 ? t.length != 1 : t.length < MATCH_MIN) ||
        t.length > d->block_end - p->at || d->items.size > PUFF_HELD_MAX)
        return false;
    /* Each literal is a run of its own. */
    if (t.distance > 0)
        append_match(&d->items, t.length);
    write_be(buffer_extend(&d->items, 2), 2, t.distance > 0 ? t.distance - 1 : p->data[p->at - p->start]);
    symbol_counts_add(&d->counts, p, t);
    predictor_accept(p, t);
    return true;
}

/* Goes as far as the window allows. */
static bool advance(Deflater *d, size_t plain_size) {
    Predictor *p = d->predictor;
    bool last = p->end == plain_size, ok = true;

    while (ok && (d->in_block || d->blocks.left > 0))
        if (!d->in_block)
            ok = begin_block(d, plain_size);
        else if (p->at == d->block_end)
            ok = end_block(d);
        else if (!last && p->end - p->at <= PREDICTOR_LOOKAHEAD)
            return true;
        else if (d->hint == HINT_STORED) {
            uint32_t n = MIN(d->block_end, last ? p->end : p->end - PREDICTOR_LOOKAHEAD) - p->at;

            buffer_append(&d->bits.bytes, p->data + (p->at - p->start), n);
            predictor_skip(p, n);
        } else
            ok = add_token(d);
    finish_byte(&d->bits);
    return ok && p->at == plain_size;
}

static void slide_window(Deflater *d, const Buffer *slice) {
    Predictor *p = d->predictor;
    uint32_t start = p->at - MIN(p->at, DISTANCE_MAX);

    if (start > p->start) {
        memmove(d->window.data, d->window.data + (start - p->start), p->end - start);
        buffer_truncate(&d->window, p->end - start);
    }
    buffer_append(&d->window, slice->data, slice->size);
    p->data = d->window.data;
    p->start = start;
    p->end += (uint32_t) slice->size;
}

static int deflate_step(Packer *p, Error *error) {
    Deflater *d = p->state;

    slide_window(d, &p->slice);
    if (!advance(d, p->job->plain_size))
        return error_set(error, ERROR_OPERATION, "the hints for a deflate stream do not fit its data");
    if (d->bits.bytes.size > 0 && p->out->write(p->out, d->bits.bytes.data, d->bits.bytes.size, error) < 0)
        return -1;
    buffer_truncate(&d->bits.bytes, 0);
    return 0;
}

static void deflate_close(void *state) {
    Deflater *d = state;

    free(d->predictor);
    buffer_done(&d->window);
    buffer_done(&d->header);
    buffer_done(&d->items);
    buffer_done(&d->bits.bytes);
    free(d);
}

const PackBackend pack_deflate = {deflate_version, deflate_memory, deflate_open, deflate_step, deflate_close};
