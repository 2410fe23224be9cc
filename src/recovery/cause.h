#pragma once

/* Android's numbers for the "log cause:" line. */
typedef enum Cause {
    CAUSE_NONE = 0,
    CAUSE_ARGUMENTS = 100,
    CAUSE_STASH = 101,
    CAUSE_OPEN = 102,
    CAUSE_READ = 104,
    CAUSE_WRITE = 105,
    CAUSE_SYNC = 106,
    CAUSE_FEC = 107,
    CAUSE_FILE_GETPROP = 108,
    CAUSE_RENAME = 109,
    CAUSE_SYMLINK = 110,
    CAUSE_SET_METADATA = 111,
    CAUSE_TUNE2FS = 112,
    CAUSE_REBOOT = 113,
    CAUSE_EXTRACT = 114,
    CAUSE_PATCH = 115,
    CAUSE_HASH_TREE = 116,
    CAUSE_EIO = 117,
    CAUSE_VENDOR = 200,
} Cause;
