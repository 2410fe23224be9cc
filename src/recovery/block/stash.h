#pragma once

/* A directory of copies of data that is about to be overwritten, each named by its SHA-1. */

#include "recovery/sha1.h"

/* Durable once it returns. */
int stash_save(const char *directory, Sha1 id, const Buffer *data, Error *error);
/* Replaces *out. Returns 1, or 0 if the copy is missing or damaged. */
int stash_load(const char *directory, Sha1 id, Buffer *out, Error *error);
/* Not durable: a copy that comes back does no harm. */
void stash_remove(const char *directory, Sha1 id);
/* Lists the copies, and makes sure that they are durable: whoever made them may have been killed midway. */
int stash_take_over(const char *directory, Sha1 **ret_ids, size_t *ret_count, Error *error);
