#pragma once

/* Computes a hash tree for a transfer list. */

#include "recovery/block/transfer-list.h"

/* compute_hash_tree: builds the dm-verity tree of the command's source blocks, and writes it if its root is right. */
int verity_write_tree(const Command *c, const Device *device, Error *error);
