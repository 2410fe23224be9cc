#pragma once

/* Reading and writing a partition, with no more use of the page cache than needed. */

#include <sys/stat.h>

#include "base/gate.h"
#include "base/sha256.h"

/* Transfers whose address, offset and size are multiples of this bypass the page cache. */
#define DEVICE_ALIGNMENT 4096u

typedef struct Device Device;

/* How a device that is put together from others does its work. The ranges have been checked. */
typedef struct DeviceOps {
    int (*read)(const Device *d, uint64_t offset, void *data, size_t size, bool uncached, Error *error);
    /* NULL data stands for zeros. */
    int (*write)(const Device *d, uint64_t offset, const void *data, uint64_t size, Error *error);
    int (*sync)(const Device *d, Error *error);
    void (*done)(Device *d);
    bool is_shared; /* other programs can write to it too */
} DeviceOps;

/* A block device, or a regular file that stands in for one and never changes size. Safe from any thread. */
struct Device {
    const DeviceOps *ops; /* if it is neither. Then it has no descriptors. */
    char *path;
    int fd;
    int direct_fd; /* -1 where the file system has no direct I/O */
    uint64_t size;
    struct stat stat;
    /* It keeps only a whole image, cannot be read until it has one, and is best written from start to end. */
    bool in_order;
};

typedef enum DeviceMode {
    DEVICE_READ,
    DEVICE_WRITE,        /* held exclusively; refused while mounted or in use */
    DEVICE_WRITE_SHARED, /* beneath whoever holds it */
} DeviceMode;

int device_open(const char *path, DeviceMode mode, Device **ret, Error *error);
void device_free(Device *d);
DEFINE_CLEANUP(Device *, device_free);

/* For a device that is open for reading: whether it could be opened for writing, without doing that. */
int device_check_writable(const Device *d, Error *error);

/* Reads through the page cache. Reading past the end is an error. */
int device_read(const Device *d, uint64_t offset, void *data, size_t size, Error *error);
/* Reads what the medium holds. The range must have been synced. */
int device_read_uncached(const Device *d, uint64_t offset, void *data, size_t size, Error *error);
/* The SHA-256 of the medium's first bytes. */
int device_hash(const Device *d, uint64_t size, Gate *gate, Digest *ret, Error *error);
/* Fills an empty file with the medium's first bytes, and leaves holes for zeros. */
int device_copy_to_file(const Device *d, uint64_t size, int fd, Error *error);
int device_write(const Device *d, uint64_t offset, const void *data, size_t size, Error *error);
int device_zero(const Device *d, uint64_t offset, uint64_t size, Error *error);
/* device_zero() if the data is all zeros, and else device_write(). */
int device_write_sparse(const Device *d, uint64_t offset, const void *data, size_t size, Error *error);
int device_sync(const Device *d, Error *error);
/* A number that changes whenever anybody writes to the device through the kernel, or 0 if there is none. */
uint64_t device_write_stamp(const Device *d);
/* Starts reading the range into the page cache. Nothing else is read ahead. */
void device_prefetch(const Device *d, uint64_t offset, uint64_t size);
/* Drops the range's clean pages from the page cache. A size of 0 means up to the end. */
void device_forget(const Device *d, uint64_t offset, uint64_t size);

/* Bytes of a device or file. A size of 0 stands for all of it. */
typedef struct Span {
    const char *path;
    uint64_t start, size;
} Span;

/* True if both lead to shared bytes: the same node, a loop device and its file, a disk and its partition. */
bool device_spans_overlap(Span a, Span b);
bool device_paths_overlap(const char *a, const char *b);
/* Where some of those bytes are mounted, or NULL. The caller frees it. */
char *device_find_mount(Span span, bool only_writable);
/* Whether the path, or the folder in which it would be made, is in a file system on that device. */
bool device_holds_path(const char *device, const char *path);
