#pragma once

/* Answers a network child's questions about the certificates and the key of [Network], which may be root's alone or in
 * a token. They are read anew for each connection. Where curl uses GnuTLS, the key stays here and signs for the child.
 */

#include <gnutls/abstract.h>

#include "net/netchild.h"

typedef struct Credentials {
    const Config *config;
    bool for_peer; /* which gets only the authorities */
    bool needed;   /* so a file that cannot be read ends the child; otherwise only a redirect to HTTPS would miss it */
    uint64_t retries, n_questions; /* the first sets the limit of the second */
    gnutls_privkey_t key;
} Credentials;

/* Returns false unless the message is a good question about them, and not one too many. */
bool credentials_answer(Credentials *c, NetChild *child, Message *m);
void credentials_done(Credentials *c);

/* Fails if they could not be handed over. */
int credentials_check(const Config *config, Error *error);
