#pragma once

/* Tells from a file's first bytes what it holds. */

#include "codec/decoder.h"

/* Every mark that we know lies within this. */
#define CONTENT_HEAD_SIZE ((size_t) (68 * KIB))

typedef enum ContentKind {
    CONTENT_UNKNOWN,
    CONTENT_VOLUME, /* a file system, or something else that fills a partition */
    CONTENT_DISK,   /* with a partition table */
    CONTENT_COMPRESSED,
    CONTENT_CONTAINER, /* may hold an image, which we cannot get out */
} ContentKind;

typedef struct Content {
    ContentKind kind;
    const char *name; /* with its article */
    Compression compression;
} Content;

/* Zeros stand for what a short file lacks. */
Content content_identify(const uint8_t head[CONTENT_HEAD_SIZE]);
