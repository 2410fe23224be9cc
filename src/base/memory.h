#pragma once

/* Allocation failure aborts: every size that input controls is limited first, and an update survives a crash
 * at any point, so there is nothing to gain from unwinding. */

#include <stdlib.h>

#include "base/macro.h"

#define _allocates_ __attribute__((returns_nonnull, warn_unused_result))

_allocates_ void *xmalloc(size_t size);
_allocates_ void *xcalloc(size_t count, size_t size);
_allocates_ void *xreallocarray(void *p, size_t count, size_t size);
_allocates_ void *xmemdup(const void *p, size_t size);
/* Page-aligned, as direct I/O needs. For large or frequent transfers, see io-buffer.h. */
_allocates_ void *xmalloc_aligned(size_t size);
_allocates_ char *xstrdup(const char *s);
_allocates_ char *xstrndup(const char *s, size_t size);
_allocates_ _printf_(1, 2) char *xasprintf(const char *format, ...);

#define NEW(type, count) ((type *) xcalloc(count, sizeof(type)))

/* Appends one zeroed element to an array that only ever grew this way, and evaluates to its address. */
#define APPEND(array, count) ((array) = array_grow(array, count, sizeof(*(array))), &(array)[(count)++])
_allocates_ void *array_grow(void *array, size_t count, size_t size);

static inline void freep(void *p) {
    free(*(void **) p);
}
#define _cleanup_free_ _cleanup_(freep)

/* Replaces an owned string with a copy of value, which may be NULL. */
void set_string(char **field, const char *value);

/* A growing byte string. Once anything was appended, a NUL follows the data. */
typedef struct Buffer {
    uint8_t *data;
    size_t size, capacity;
} Buffer;

/* Adds size uninitialised bytes and returns their address. */
uint8_t *buffer_extend(Buffer *b, size_t size);
void buffer_append(Buffer *b, const void *data, size_t size);
_printf_(2, 3) void buffer_printf(Buffer *b, const char *format, ...);
void buffer_truncate(Buffer *b, size_t size);
const char *buffer_string(const Buffer *b);
/* Returns the contents as an owned string and leaves the buffer empty. */
char *buffer_take(Buffer *b);
void buffer_done(Buffer *b);

/* NULL-terminated lists of owned strings. NULL is the empty list. */
size_t strv_length(char *const *list);
void strv_add(char ***list, const char *s);
bool strv_contains(char *const *list, const char *s);
/* NULL for the empty list. */
const char *strv_last(char *const *list);
_allocates_ char *strv_join(char *const *list, const char *separator);
void strv_free(char **list);
DEFINE_CLEANUP(char **, strv_free);

bool memory_is_zero(const void *data, size_t size);
