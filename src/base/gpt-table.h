#pragma once

#include "base/sectors.h"

enum {
    GPT_ENTRY_TYPE = 0,
    GPT_ENTRY_START = 32,
    GPT_ENTRY_LAST = 40,
    GPT_ENTRY_ATTRIBUTES = 48,
    GPT_ENTRY_NAME = 56,
    GPT_ENTRY_SIZE = 128
};

/* A GUID partition table whose entries can be edited in place. */
typedef struct GptTable {
    Disk disk;
    uint8_t *headers[2]; /* primary and backup; NULL where damaged */
    uint8_t *entries;
    bool damaged;  /* one of the copies is */
    bool is_short; /* the backup is not in the last sector, the only place where firmware and Linux look for it */
    int source;    /* the copy that the entries came from */
    size_t n_entries, entry_size, entry_sectors;
    uint64_t first_usable, last_usable; /* sectors */
} GptTable;

#define GPT_TABLE_INIT                                                                                                 \
    { .disk = DISK_INIT }

/* A writable one keeps other writers out until it is done. */
int gpt_table_load(GptTable *t, const char *path, bool writable, Error *error);
/* Brings both copies up to date, a damaged one too. One of them is valid at every instant. */
int gpt_table_store(GptTable *t, Error *error);
void gpt_table_done(GptTable *t);

static inline uint8_t *gpt_table_entry(const GptTable *t, size_t index) {
    return t->entries + index * t->entry_size;
}
