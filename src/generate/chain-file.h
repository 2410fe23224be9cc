#pragma once

/* Reads the certificates of a signing key, and refuses at once what a device would refuse later. */

#include "payload/certificates.h"

/* A root at the end of the file is checked and left out, since a device has its own copy. */
int chain_file_load(const char *path, gnutls_pubkey_t key, Certificates *chain, Error *error);
