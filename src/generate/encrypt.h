#pragma once

/* Encrypts a payload that is being made, and wraps its content key for the recipients. */

#include "generate/draft.h"
#include "generate/workers.h"
#include "payload/envelope.h"

/* Adds the public keys and certificates of a file or a folder. Any that cannot be a recipient's is an error. */
int recipients_load(Keyring *recipients, const char *path, Error *error);
/* Adds an entry for each that has none yet. */
int recipients_wrap(const Keyring *recipients, const Secret *content_key, Buffer *envelope, Error *error);

/* Encrypts the manifest and its data under a fresh key. plain has the place in fd of each operation's data, in order.
 * The cipher text goes to out, at the operations' offsets, which must be final. */
int payload_encrypt(Manifest *m, const Keyring *recipients, int fd, const ByteRange *plain, const Output *out,
                    const Workers *workers, Error *error);
