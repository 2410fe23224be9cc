#pragma once

/* The device's DecryptionKey=. These block for as long as a token takes, so they run on a worker. The key is held only
 * within each call. */

#include "base/config.h"
#include "base/text.h"
#include "payload/manifest.h"

/* Unlocks a manifest that was authenticated. It does nothing for one that is not encrypted. */
int decryption_unlock(const Config *config, Manifest *m, Error *error);
/* Encrypts a key to the device, and decrypts it again. */
int decryption_test(const Config *config, Label *ret_fingerprint, Error *error);
