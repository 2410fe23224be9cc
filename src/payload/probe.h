#pragma once

/* Finds a payload, bare or in an OTA zip, and collects its metadata. It does no I/O: the caller fills the buffer
 * that it asks for, from a file or the network, until it has what it needs. Nothing here is authenticated yet. */

#include "payload/metadata.h"
#include "payload/zip.h"

#define SIZE_UNKNOWN UINT64_MAX

typedef struct Probe {
    /* The result. */
    uint64_t offset;       /* of the payload in its source */
    uint64_t size;         /* as declared by the caller or the zip, or SIZE_UNKNOWN */
    uint64_t source_size;  /* or SIZE_UNKNOWN */
    Properties properties; /* the caller's, completed from the zip */
    Metadata metadata;
    bool in_zip;

    /* The next read. */
    struct {
        uint64_t offset;
        uint8_t *data;
        size_t size;
    } want;

    int (*step)(struct Probe *p, Error *error);
    Buffer scratch;
    ZipDirectory directory;
    ZipEntry payload_entry, properties_entry;
} Probe;

/* A size of 0 means up to the end. properties may be NULL. */
void probe_init(Probe *p, uint64_t offset, uint64_t size, const Properties *properties);
/* Reports that got bytes of want were read; fewer than asked for means the source ended.
 * Returns 1 if there is another read to do, 0 when the metadata is complete. */
int probe_feed(Probe *p, size_t got, uint64_t source_size, Error *error);
/* Does all the reads on a seekable descriptor. */
int probe_run(Probe *p, int fd, Error *error);
void probe_done(Probe *p);

/* Compares the size that the manifest implies with the declared ones and with the source's. */
int probe_check_size(const Probe *p, const Manifest *manifest, Error *error);
/* The error for a source that ended at this offset, before the payload did. */
int probe_fail_short(const Probe *p, uint64_t end, Error *error);
