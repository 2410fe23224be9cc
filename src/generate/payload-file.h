#pragma once

/* Opens and verifies a payload on this machine. */

#include "generate/draft.h"
#include "payload/probe.h"

/* An existing payload, bare or in an OTA zip. */
typedef struct PayloadFile {
    int fd;
    Probe probe;
    Manifest *manifest;
    ByteRange data;
    Signatory signatory; /* if the signature was verified */
} PayloadFile;

/* Reads the metadata, and unless trust is NULL verifies its signature before parsing it. properties may be NULL.
 * The manifest is not checked, so that one that we cannot apply can still be shown or signed. */
int payload_file_open(const char *path, const Trust *trust, const Properties *properties, PayloadFile **ret,
                      Error *error);
void payload_file_free(PayloadFile *f);
DEFINE_CLEANUP(PayloadFile *, payload_file_free);

/* Reads an operation's data and checks its hash. The caller frees it. */
int payload_file_read(const PayloadFile *f, const Operation *op, uint8_t **ret, Error *error);
/* Reads all of it, and checks its size, each operation's data, the properties that are known and, unless trust
 * is NULL, the payload signature. ret, which may be NULL, receives its true properties. */
int payload_file_verify(const PayloadFile *f, const Trust *trust, Properties *ret, Error *error);

Draft payload_file_draft(const PayloadFile *f);
