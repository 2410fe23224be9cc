#pragma once

/* Whole-file reads, and writes that survive a power cut. */

#include <sys/stat.h>

#include "base/error.h"
#include "base/memory.h"

/* Closes *fd if it is open and sets it to -1. Keeps errno. */
void closep(int *fd);
#define _cleanup_close_ _cleanup_(closep)

/* These retry short transfers, and fail with -1 and errno. A read is short only at the end of the file. */
ssize_t pread_full(int fd, void *data, size_t size, uint64_t offset);
int pwrite_full(int fd, const void *data, size_t size, uint64_t offset);
int write_full(int fd, const void *data, size_t size);

/* Appends the file to *out. More than limit bytes is an error. error->errnum tells a missing file. */
int read_file(const char *path, size_t limit, Buffer *out, Error *error);
/* For the kernel's files, where one that is missing has nothing to say. The caller frees it. */
char *read_file_or_empty(const char *path);

/* These are durable once they return. After a power cut the path has its old contents or its new ones. */
int write_file_atomic(const char *path, const void *data, size_t size, mode_t mode, Error *error);
/* The same, and needs no free space after the first time: it overwrites PATH.spare, and exchanges the two.
 * Only their owner may read them. */
int write_file_reserved(const char *path, const void *data, size_t size, Error *error);
int rename_durably(const char *from, const char *to, Error *error);
/* A missing file is no error. */
int remove_durably(const char *path, Error *error);
int make_directories(const char *path, mode_t mode, Error *error);
int sync_parent_directory(const char *path, Error *error);

/* Gives a path the spare that write_file_reserved() needs, unless it has one. */
int reserve_file(const char *path, size_t size, Error *error);
bool file_is_reserved(const char *path, size_t size);
/* The last resort on a full file system: not atomic, and only within the blocks that the file has. A longer file is
 * filled up with newlines. */
int overwrite_file(const char *path, const void *data, size_t size, Error *error);
/* write_file_atomic(), and that last resort if there is no space. */
int replace_file(const char *path, const void *data, size_t size, Error *error);
bool error_is_no_space(const Error *error);

/* The sorted names in a directory, without those that start with a dot. */
int list_directory(const char *path, char ***ret, Error *error);
/* The path, or the nearest folder above it that exists. The caller frees it. */
char *nearest_existing(const char *path, struct stat *ret);
