#pragma once

/* A stretch of a disk with two halves, and the entry of its GPT or MBR that points at one of them. */

#include "base/config.h"
#include "base/device.h"
#include "base/gpt-table.h"

typedef struct Region {
    const PartitionConfig *config;
    Disk disk;
    uint8_t *mbr;
    GptTable gpt; /* without entries on a disk that has only an MBR */
    uint8_t *entry;
    int half; /* that the entry points at */
} Region;

#define REGION_INIT                                                                                                    \
    { .disk = DISK_INIT, .gpt = GPT_TABLE_INIT }

Span region_half(const PartitionConfig *config, int half);

/* Fails unless one partition starts a half and fits in it, and nothing else in the table lies in the region. */
int region_load(Region *r, const PartitionConfig *config, bool writable, Error *error);
/* A power cut leaves a table that points at either half. It also brings a GPT's two copies in line. */
int region_point(Region *r, int half, Error *error);
void region_done(Region *r);
