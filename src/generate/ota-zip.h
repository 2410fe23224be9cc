#pragma once

/* Wraps a payload in an OTA zip. */

#include "payload/headers.h"
#include "payload/manifest.h"

/* Writes a zip of the payload, stored so that it can be streamed, its properties, and Android's metadata file. */
int ota_zip_write(const char *path, int payload_fd, const Manifest *manifest, const Properties *properties,
                  Error *error);
