#pragma once

/* Prepares an image whose hash tree is left to the device. */

#include "generate/create.h"
#include "generate/input.h"
#include "payload/manifest.h"

/* Describes in p the hash tree that the image has by a veritysetup superblock or an AVB footer, once it is known to
 * be right. An image without one is replaced by a scratch copy, beside the given path, with a tree and perhaps FEC
 * appended. The root hash is in hex, and for the caller to free. */
int verity_image_prepare(Input **image, const VerityOptions *options, const char *near, const Workers *workers,
                         Partition *p, char **ret_root_hash, Error *error);
