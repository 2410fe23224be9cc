#pragma once

/* Failures: Android's number, the cause and what to do. */

#include "base/macro.h"

/* Android's numbers. */
typedef enum ErrorCode {
    ERROR_NONE = 0,
    ERROR_GENERIC = 1,
    ERROR_COPY = 4,
    ERROR_POSTINSTALL = 5,
    ERROR_INCOMPATIBLE = 6,
    ERROR_DEVICE = 7,
    ERROR_TRANSFER = 9,
    ERROR_FILE_HASH = 10,
    ERROR_FILE_SIZE = 11,
    ERROR_SIGNATURE_OFFSET = 12,
    ERROR_PARTITION_INFO = 13,
    ERROR_WRITE = 14,
    ERROR_TARGET_HASH = 15,
    ERROR_PAYLOAD_UNSIGNED = 17,
    ERROR_PAYLOAD_SIGNATURE = 18,
    ERROR_FIRMWARE_B = 19,
    ERROR_SOURCE = 20,
    ERROR_MAGIC = 21,
    ERROR_MANIFEST = 23,
    ERROR_KEYS = 24,
    ERROR_METADATA_SIGNATURE = 26,
    ERROR_OPERATION = 28,
    ERROR_OPERATION_HASH = 29,
    ERROR_METADATA_SIZE = 32,
    ERROR_DECLINED = 35,
    ERROR_DEFERRED = 36,
    ERROR_OPERATION_HASH_MISSING = 38,
    ERROR_METADATA_UNSIGNED = 39,
    ERROR_POWERWASH = 41,
    ERROR_FIRMWARE_READ_ONLY = 43,
    ERROR_MAJOR_VERSION = 44,
    ERROR_MINOR_VERSION = 45,
    ERROR_READ_BACK = 47,
    ERROR_CANCELLED = 48,
    ERROR_DOWNGRADE = 51,
    ERROR_NOT_ACTIVE = 52,
    ERROR_NO_UPDATE = 53,
    ERROR_NO_ROLLBACK = 54,
    ERROR_VERITY = 56,
    ERROR_NO_SPACE = 60,
    ERROR_MERGE = 61,
    ERROR_ROLLED_BACK = 62,
    ERROR_MOUNT = 63,
    ERROR_BUSY = 65,
    ERROR_NEEDS_REBOOT = 66,
} ErrorCode;

/* Functions that can fail take an Error * last, fill it in and return -1. The message is a lower-case clause
 * without a full stop, so that callers can put context before it and advice after it. */
typedef struct Error {
    ErrorCode code;
    int errnum;         /* the errno behind it, or 0 */
    int http_status;    /* of the server's answer that was at fault, or 0 */
    const char *advice; /* a static string that replaces the code's usual advice, or NULL */
    char message[768];
} Error;

extern const Error error_cancelled;

_printf_(5, 6) void error_fill(Error *e, ErrorCode code, int errnum, const char *advice, const char *format, ...);
_printf_(3, 4) void error_prepend(Error *e, ErrorCode code, const char *format, ...);

/* Inline, so that compilers and analysers know the result of the macros below. */
static inline int error_failure(void) {
    return -1;
}

#define error_set(e, code, ...) (error_fill(e, code, 0, NULL, __VA_ARGS__), error_failure())
/* Appends ": " and the text of errnum, whose sign is ignored. */
#define error_errno(e, code, errnum, ...) (error_fill(e, code, errnum, NULL, __VA_ARGS__), error_failure())
#define error_advise(e, code, advice, ...) (error_fill(e, code, 0, advice, __VA_ARGS__), error_failure())
/* Puts "context: " before the message. */
#define error_prefix(e, ...) (error_prepend(e, ERROR_GENERIC, __VA_ARGS__), error_failure())
/* The same, and gives a number to an error that has only ERROR_GENERIC. */
#define error_wrap(e, code, ...) (error_prepend(e, code, __VA_ARGS__), error_failure())

/* "Cause; what to do." as printable UTF-8. The caller frees it. */
char *error_sentence(const Error *e);
/* The reverse, for a sentence that came from the daemon with its advice. Returns -1. */
int error_from_sentence(Error *e, ErrorCode code, const char *sentence);
/* Android's name for the number, such as "kDownloadTransferError". */
const char *error_code_name(int code);
