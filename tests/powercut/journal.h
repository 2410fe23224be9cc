#pragma once

/* The log that tests/support/powercut.py reads. Nothing here allocates or keeps a descriptor, so it works after
 * fork() in a threaded program, and in one that closes descriptors it does not know. */

#include <limits.h>
#include <sys/stat.h>
#include <sys/uio.h>

#include "base/macro.h"

typedef enum EventKind {
    EVENT_OPEN,
    EVENT_CREATE, /* data: the target of a symbolic link */
    EVENT_LINK,
    EVENT_REMOVE,
    EVENT_RENAME, /* data: the old path; flag: the two were exchanged */
    EVENT_WRITE,  /* flag: durable on return */
    EVENT_ZERO,
    EVENT_RESIZE,
    EVENT_CONTENTS, /* data: the whole file, after stdio wrote to it behind our back */
    EVENT_SYNC_BEGIN,
    EVENT_SYNC_END, /* offset: where its beginning is in the log; flag: it covers every file */
} EventKind;

typedef struct Event {
    EventKind kind;
    bool flag;
    uint64_t offset, length;
    const struct iovec *data; /* of which the first length bytes are logged */
    int n_data;
} Event;

typedef struct File {
    char path[PATH_MAX];
    struct stat stat;
} File;

/* These describe the file, and return whether it lies in a watched folder. The path is empty if it is unknown. */
bool file_from_fd(int fd, File *ret);
bool file_from_name(int directory_fd, const char *name, File *ret);

/* While it is held, no other thread or process changes a watched file, so the log has the true order.
 * -1 when nothing is being recorded. */
int journal_lock(void);
void journal_unlock(const int *journal);
#define _cleanup_unlock_ _cleanup_(journal_unlock)

/* Returns the event's position in the log. Keeps errno. */
uint64_t journal_add(int journal, const File *file, Event event);
void journal_add_text(int journal, const File *file, EventKind kind, bool flag, const char *text);
void journal_add_contents(int journal, const File *file, int fd);
/* True, with errno set, if $POWERCUT_FAIL asks for this "write" or "sync" to fail. */
bool journal_injects_failure(int journal, const File *file, const char *call);
