#pragma once

/* A transfer list of version 3 or 4: the commands that turn one partition image into another, in place. */

#include "recovery/block/ranges.h"

typedef enum CommandKind {
    COMMAND_ZERO,
    COMMAND_ERASE,
    COMMAND_NEW,
    COMMAND_MOVE,
    COMMAND_BSDIFF,
    COMMAND_IMGDIFF,
    COMMAND_STASH,
    COMMAND_FREE,
    COMMAND_HASH_TREE,
    COMMAND_ABORT,
} CommandKind;

typedef struct StashUse {
    Sha1 id;
    RangeSet places; /* in the source buffer */
} StashUse;

typedef struct HashTreeCommand {
    char *algorithm;
    Buffer salt, root_hash;
} HashTreeCommand;

typedef struct Command {
    CommandKind kind;
    unsigned line;
    RangeSet target;
    Sha1 target_hash;

    /* The source is a buffer that is put together from the device and from stashes. */
    uint64_t source_blocks;
    RangeSet source, source_places; /* on the device, and in the buffer; both may be empty */
    StashUse *stashes;
    size_t n_stashes;
    Sha1 source_hash; /* for stash and free, the id */

    uint64_t patch_offset, patch_size;
    HashTreeCommand *hash_tree;
} Command;

typedef struct TransferList {
    Command *commands;
    size_t n_commands;
    uint64_t total_blocks; /* as the header says */

    /* What the commands need. */
    uint32_t device_blocks;
    uint64_t new_blocks, patch_bytes;
} TransferList;

/* Checks all that can be checked without a device. *ret starts empty, and is the caller's to free in any case. */
int transfer_list_parse(const void *text, size_t size, TransferList *ret, Error *error);
void transfer_list_done(TransferList *list);
