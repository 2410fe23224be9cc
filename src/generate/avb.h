#pragma once

/* Reads the hash tree that an Android Verified Boot footer describes. */

#include "generate/input.h"
#include "payload/manifest.h"

#define AVB_ADVICE "run 'avbtool add_hashtree_footer' again"

/* Returns 0 for an image without a footer. *v gets all but the sizes of the tree and the FEC, and *root_hash the
 * digest that the footer vouches for, if it has one. A footer without a tree that a device can compute is an error. */
int avb_describe_tree(const Input *in, Verity *v, Buffer *root_hash, Error *error);
