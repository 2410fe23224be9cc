#pragma once

/* Takes the objects out of a file that is a PEM bundle or one piece of DER, and notices a damaged block, which GnuTLS's
 * own readers pass over. */

#include <gnutls/gnutls.h>

#include "base/error.h"
#include "base/memory.h"

#define DER_INTEGER 0x02
#define DER_SEQUENCE 0x30

typedef struct DerFile {
    Buffer data;
    char *text;       /* NULL for DER */
    const char *rest; /* of the text */
    unsigned number;  /* of the object that was taken last, from 1 */
} DerFile;

int der_file_read(DerFile *f, const char *path, Error *error);
void der_file_init(DerFile *f, const void *data, size_t size);
void der_file_done(DerFile *f);

/* Replaces *ret with the next object, whose PEM label must be this one. Returns 1, or 0 at the end. After an error the
 * next call goes on with the following block. */
int der_file_next(DerFile *f, const char *label, Buffer *ret, Error *error);

/* Steps over a DER tag and length, and returns the contents in *ret. */
bool der_take(gnutls_datum_t *rest, uint8_t tag, gnutls_datum_t *ret);
