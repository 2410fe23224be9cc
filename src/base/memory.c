#include "base/memory.h"

#include <stdarg.h>
#include <stdio.h>

static void *checked(void *p) {
    if (!p) {
        fputs("Out of memory.\n", stderr);
        abort();
    }
    return p;
}

void *xmalloc(size_t size) {
    return checked(malloc(MAX(size, 1)));
}

void *xcalloc(size_t count, size_t size) {
    return checked(calloc(MAX(count, 1), MAX(size, 1)));
}

void *xreallocarray(void *p, size_t count, size_t size) {
    return checked(reallocarray(p, MAX(count, 1), MAX(size, 1)));
}

void *xmemdup(const void *p, size_t size) {
    void *copy = xmalloc(size);
    return size > 0 ? memcpy(copy, p, size) : copy;
}

void *xmalloc_aligned(size_t size) {
    void *p;
    return checked(posix_memalign(&p, 4096, MAX(size, 1)) == 0 ? p : NULL);
}

char *xstrdup(const char *s) {
    return checked(strdup(s));
}

char *xstrndup(const char *s, size_t size) {
    return checked(strndup(s, size));
}

static _printf_(1, 0) char *xvasprintf(const char *format, va_list arguments) {
    char *s;
    return checked(vasprintf(&s, format, arguments) >= 0 ? s : NULL);
}

char *xasprintf(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    char *s = xvasprintf(format, arguments);
    va_end(arguments);
    return s;
}

void *array_grow(void *array, size_t count, size_t size) {
    /* The capacity is the next power of two, so it need not be stored. */
    if ((count & (count - 1)) == 0)
        array = xreallocarray(array, count * 2, size);
    memset((char *) array + count * size, 0, size);
    return array;
}

void set_string(char **field, const char *value) {
    char *copy = value ? xstrdup(value) : NULL;
    free(*field);
    *field = copy;
}

uint8_t *buffer_extend(Buffer *b, size_t size) {
    checked(size < SIZE_MAX / 2 - b->size ? b : NULL);
    if (!b->data || b->size + size >= b->capacity) {
        b->capacity = MAX(b->size + size + 1, b->capacity + b->capacity / 2 + 32);
        b->data = xreallocarray(b->data, b->capacity, 1);
    }
    b->size += size;
    b->data[b->size] = 0;
    return b->data + b->size - size;
}

void buffer_append(Buffer *b, const void *data, size_t size) {
    uint8_t *end = buffer_extend(b, size);
    if (size > 0)
        memcpy(end, data, size);
}

void buffer_printf(Buffer *b, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    char *s = xvasprintf(format, arguments);
    va_end(arguments);
    buffer_append(b, s, strlen(s));
    free(s);
}

void buffer_truncate(Buffer *b, size_t size) {
    if (size < b->size) {
        b->size = size;
        b->data[size] = 0;
    }
}

const char *buffer_string(const Buffer *b) {
    return strempty((const char *) b->data);
}

char *buffer_take(Buffer *b) {
    char *s = b->data ? (char *) b->data : xstrdup("");
    *b = (Buffer){0};
    return s;
}

void buffer_done(Buffer *b) {
    free(b->data);
    *b = (Buffer){0};
}

size_t strv_length(char *const *list) {
    size_t n = 0;
    while (list && list[n])
        n++;
    return n;
}

void strv_add(char ***list, const char *s) {
    size_t n = strv_length(*list);
    *list = xreallocarray(*list, n + 2, sizeof(char *));
    (*list)[n] = xstrdup(s);
    (*list)[n + 1] = NULL;
}

bool strv_contains(char *const *list, const char *s) {
    for (; list && *list; list++)
        if (streq(*list, s))
            return true;
    return false;
}

const char *strv_last(char *const *list) {
    return list && list[0] ? list[strv_length(list) - 1] : NULL;
}

char *strv_join(char *const *list, const char *separator) {
    Buffer text = {0};

    for (size_t i = 0; list && list[i]; i++)
        buffer_printf(&text, "%s%s", i > 0 ? separator : "", list[i]);
    return buffer_take(&text);
}

void strv_free(char **list) {
    for (size_t i = 0; list && list[i]; i++)
        free(list[i]);
    free(list);
}

bool memory_is_zero(const void *data, size_t size) {
    const uint8_t *p = data;
    return size == 0 || (p[0] == 0 && memcmp(p, p + 1, size - 1) == 0);
}
