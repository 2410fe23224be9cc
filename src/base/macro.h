#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/param.h>

#define _cleanup_(function) __attribute__((cleanup(function)))
#define _printf_(format_index, first) __attribute__((format(printf, format_index, first)))
#define _unused_ __attribute__((unused))

#define KIB UINT64_C(1024)
#define MIB (1024 * KIB)
#define GIB (1024 * MIB)
#define USEC_PER_MSEC UINT64_C(1000)
#define USEC_PER_SEC UINT64_C(1000000)

#define ELEMENTSOF(array) (sizeof(array) / sizeof((array)[0]))
#define DIV_ROUND_UP(value, divisor) ((value) / (divisor) + ((value) % (divisor) != 0))
#define ROUND_UP(value, step) (DIV_ROUND_UP(value, step) * (step))
#define CONTAINER_OF(pointer, type, member) ((type *) (void *) ((char *) (pointer) -offsetof(type, member)))

/* Moves ownership out of a variable that has a _cleanup_ attribute. */
#define TAKE_PTR(pointer)                                                                                              \
    __extension__({                                                                                                    \
        __typeof__(pointer) taken_ = (pointer);                                                                        \
        (pointer) = NULL;                                                                                              \
        taken_;                                                                                                        \
    })
#define TAKE_FD(fd)                                                                                                    \
    __extension__({                                                                                                    \
        int taken_ = (fd);                                                                                             \
        (fd) = -1;                                                                                                     \
        taken_;                                                                                                        \
    })

/* Defines FUNCTIONp, for use with _cleanup_. */
#define DEFINE_CLEANUP(type, function)                                                                                 \
    static inline _unused_ void function##p(type *p) {                                                                 \
        if (*p)                                                                                                        \
            function(*p);                                                                                              \
    }                                                                                                                  \
    struct needs_semicolon

static inline bool streq(const char *a, const char *b) {
    return strcmp(a, b) == 0;
}

static inline bool isempty(const char *s) {
    return !s || !*s;
}

static inline const char *strempty(const char *s) {
    return s ? s : "";
}

/* Returns what follows the prefix, or NULL. */
static inline const char *startswith(const char *s, const char *prefix) {
    return strncmp(s, prefix, strlen(prefix)) == 0 ? s + strlen(prefix) : NULL;
}

static inline uint64_t read_le(const uint8_t *p, size_t width) {
    uint64_t value = 0;
    while (width-- > 0)
        value = value << 8 | p[width];
    return value;
}

static inline uint64_t read_be(const uint8_t *p, size_t width) {
    uint64_t value = 0;
    for (size_t i = 0; i < width; i++)
        value = value << 8 | p[i];
    return value;
}

static inline void write_le(uint8_t *p, size_t width, uint64_t value) {
    for (size_t i = 0; i < width; i++, value >>= 8)
        p[i] = (uint8_t) value;
}

static inline void write_be(uint8_t *p, size_t width, uint64_t value) {
    for (; width-- > 0; value >>= 8)
        p[width] = (uint8_t) value;
}
