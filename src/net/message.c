#include "net/message.h"

#include "base/text.h"

#define ADVICE_SIZE_MAX 200
#define ADVICES_MAX 64
#define HTTP_STATUS_MAX 999

void message_header(uint8_t header[static MESSAGE_HEADER_SIZE], MessageType type, size_t size) {
    write_le(header, 4, type);
    write_le(header + 4, 4, size);
}

void put_number(Buffer *body, uint64_t number) {
    write_le(buffer_extend(body, 8), 8, number);
}

void put_bytes(Buffer *body, const void *data, size_t size) {
    put_number(body, size);
    if (size > 0)
        buffer_append(body, data, size);
}

/* With its NUL, so that no bytes at all can stand for NULL. */
void put_string(Buffer *body, const char *text) {
    put_bytes(body, text, text ? strlen(text) + 1 : 0);
}

void put_strings(Buffer *body, char *const *list) {
    for (; list && *list; list++)
        put_string(body, *list);
    put_string(body, NULL);
}

void put_error(Buffer *body, const Error *error) {
    put_number(body, error ? error->code : ERROR_NONE);
    if (!error || error->code == ERROR_NONE)
        return;
    put_number(body, (uint64_t) error->http_status);
    put_string(body, error->message);
    put_string(body, error->advice);
}

int message_find(const uint8_t *data, size_t size, size_t limit, Message *ret) {
    if (size < MESSAGE_HEADER_SIZE)
        return 0;

    size_t body_size = (size_t) read_le(data + 4, 4);
    if (body_size > limit)
        return -1;
    if (body_size > size - MESSAGE_HEADER_SIZE)
        return 0;
    *ret = (Message){(uint32_t) read_le(data, 4), data + MESSAGE_HEADER_SIZE, body_size, false};
    return 1;
}

static const uint8_t *take(Message *m, size_t size) {
    m->bad |= size > m->size;
    if (m->bad)
        return NULL;
    m->data += size;
    m->size -= size;
    return m->data - size;
}

uint64_t take_number(Message *m, uint64_t max) {
    const uint8_t *data = take(m, 8);
    uint64_t number = data ? read_le(data, 8) : 0;

    m->bad |= number > max;
    return m->bad ? 0 : number;
}

const uint8_t *take_bytes(Message *m, size_t max, size_t *ret_size) {
    size_t size = (size_t) take_number(m, max);
    const uint8_t *data = take(m, size);

    *ret_size = data ? size : 0;
    return data;
}

const char *take_string(Message *m, size_t max) {
    size_t size;
    const char *text = (const char *) take_bytes(m, max + 1, &size);

    if (size == 0)
        return NULL;
    m->bad |= strnlen(text, size) != size - 1;
    return m->bad ? NULL : text;
}

char **take_strings(Message *m, size_t max_count, size_t max) {
    char **list = NULL;
    size_t count = 0;

    for (const char *text; (text = take_string(m, max)); strv_add(&list, text))
        m->bad |= ++count > max_count;
    return list;
}

/* An error's advice has to last for good. An honest child has a few dozen; beyond that, the code's own will do. */
static const char *keep_advice(const char *advice) {
    static char **kept;

    if (!advice || !text_is_printable(advice))
        return NULL;
    for (char **known = kept; known && *known; known++)
        if (streq(*known, advice))
            return *known;
    if (strv_length(kept) == ADVICES_MAX)
        return NULL;
    strv_add(&kept, advice);
    return strv_last(kept);
}

bool take_error(Message *m, const ErrorCode *also, Error *ret) {
    uint64_t code = take_number(m, UINT64_MAX);

    if (code == ERROR_NONE)
        return false;

    int status = (int) take_number(m, HTTP_STATUS_MAX);
    const char *text = take_string(m, sizeof(ret->message) - 1);
    const char *advice = keep_advice(take_string(m, ADVICE_SIZE_MAX));

    /* Other codes steer the engine: they discard a checkpoint, give up a delta, or pass for a cancel. */
    while (also && *also != ERROR_NONE && *also != code)
        also++;
    error_fill(ret, also && *also != ERROR_NONE ? *also : ERROR_TRANSFER, 0, advice, "%s", strempty(text));
    text_make_printable(ret->message);
    ret->http_status = status;
    return true;
}
