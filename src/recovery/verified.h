#pragma once

/* A package file whose signature holds, and which cannot be changed behind our back. */

#include "base/config.h"

typedef struct VerifiedFile {
    int fd;
    uint64_t size;
    bool leased;
} VerifiedFile;

/* SIGIO must be blocked: it comes when another process opens the file for writing, and that process then waits for
 * some time. directory takes a private copy of a file that is open for writing already. */
int verified_file_open(VerifiedFile *f, const char *path, const Config *config, const char *directory, Error *error);
/* Fails once somebody has asked to write to the file. */
int verified_file_check(const VerifiedFile *f, Error *error);
/* Where a stored entry's bytes lie in the file. */
int verified_file_locate(const VerifiedFile *f, const char *name, uint64_t *ret_offset, uint64_t *ret_size,
                         Error *error);
