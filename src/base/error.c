#include "base/error.h"

#include <bsd/string.h>
#include <ctype.h>
#include <stdarg.h>
#include <stdio.h>

#include "base/text.h"

#define REBUILD "make the payload again"
#define FETCH_AGAIN "publish or copy the payload again, then retry"

static const struct {
    const char *name, *advice;
} codes[] = {
    [ERROR_NONE] = {"kSuccess", NULL},
    [ERROR_GENERIC] = {"kError", NULL},
    [ERROR_COPY] = {"kFilesystemCopierError", "check the storage, then retry"},
    [ERROR_POSTINSTALL] = {"kPostinstallRunnerError", "see the log, mend the cause, then retry"},
    [ERROR_INCOMPATIBLE] = {"kPayloadMismatchedType", "use a payload made for this device"},
    [ERROR_DEVICE] = {"kInstallDeviceOpenError", "compare the [Partition] sections with the device and the payload"},
    [ERROR_TRANSFER] = {"kDownloadTransferError", "check the source, then retry to resume"},
    [ERROR_FILE_HASH] = {"kPayloadHashMismatchError", "pass the properties that belong to this payload"},
    [ERROR_FILE_SIZE] = {"kPayloadSizeMismatchError", FETCH_AGAIN},
    [ERROR_SIGNATURE_OFFSET] = {"kDownloadPayloadVerificationError", REBUILD},
    [ERROR_PARTITION_INFO] = {"kDownloadNewPartitionInfoError", REBUILD},
    [ERROR_WRITE] = {"kDownloadWriteError", "check the storage, then retry to resume"},
    [ERROR_TARGET_HASH] = {"kNewRootfsVerificationError",
                           "retry, which starts afresh, and check the storage if it recurs"},
    [ERROR_PAYLOAD_UNSIGNED] = {"kSignedDeltaPayloadExpectedError", "sign the payload again"},
    [ERROR_PAYLOAD_SIGNATURE] = {"kDownloadPayloadPubKeyVerificationError", FETCH_AGAIN},
    [ERROR_FIRMWARE_B] = {"kPostinstallBootedFromFirmwareB", "reboot, then retry"},
    [ERROR_SOURCE] = {"kDownloadStateInitializationError",
                      "install the full payload, or name it in FALLBACK_URL (--fallback)"},
    [ERROR_MAGIC] = {"kDownloadInvalidMetadataMagicString", "check the URL or path and the offset"},
    [ERROR_MANIFEST] = {"kDownloadManifestParseError", REBUILD},
    [ERROR_KEYS] = {"kDownloadMetadataSignatureError", "put a trusted public key where Keys= points"},
    [ERROR_METADATA_SIGNATURE] = {"kDownloadMetadataSignatureMismatch",
                                  "use an unaltered payload signed with a trusted key"},
    [ERROR_OPERATION] = {"kDownloadOperationExecutionError", REBUILD},
    [ERROR_OPERATION_HASH] = {"kDownloadOperationHashMismatch", FETCH_AGAIN},
    [ERROR_METADATA_SIZE] = {"kDownloadInvalidMetadataSize",
                             "use an intact payload and the properties that belong to it"},
    [ERROR_DECLINED] = {"kOmahaUpdateIgnoredPerPolicy", NULL},
    [ERROR_DEFERRED] = {"kOmahaUpdateDeferredPerPolicy", NULL},
    [ERROR_OPERATION_HASH_MISSING] = {"kDownloadOperationHashMissingError", REBUILD},
    [ERROR_METADATA_UNSIGNED] = {"kDownloadMetadataSignatureMissingError", "sign it, or set AllowUnsigned=yes"},
    [ERROR_POWERWASH] = {"kPostinstallPowerwashError", "make the state directory writable, then retry"},
    [ERROR_FIRMWARE_READ_ONLY] = {"kPostinstallFirmwareRONotUpdatable", "reboot, then retry"},
    [ERROR_MAJOR_VERSION] = {"kUnsupportedMajorPayloadVersion", "use a payload of major version 2"},
    [ERROR_MINOR_VERSION] = {"kUnsupportedMinorPayloadVersion", REBUILD},
    [ERROR_READ_BACK] = {"kFilesystemVerifierError", "check the storage, then retry"},
    [ERROR_CANCELLED] = {"kUserCanceled", "apply it again to resume"},
    [ERROR_DOWNGRADE] = {"kPayloadTimestampError", "use a newer payload, or set AllowDowngrade=yes"},
    [ERROR_NOT_ACTIVE] = {"kUpdatedButNotActive", "run 'update-enginectl activate' to boot it next"},
    [ERROR_NO_UPDATE] = {"kNoUpdate", "there is nothing to do"},
    [ERROR_NO_ROLLBACK] = {"kRollbackNotPossible", "install the version you want instead"},
    [ERROR_VERITY] = {"kVerityCalculationError", REBUILD},
    [ERROR_NO_SPACE] = {"kNotEnoughSpace", "use a smaller image or a larger partition"},
    [ERROR_MERGE] = {"kDeviceCorrupted", "check the storage, then run 'update-enginectl cleanup'"},
    [ERROR_ROLLED_BACK] = {"kPackageExcludedFromUpdate",
                           "publish a mended payload, or pass FORCE=1 (--force) to try it again"},
    [ERROR_MOUNT] = {"kPostInstallMountError", "check the file system type and that the engine runs as root"},
    [ERROR_BUSY] = {"kUpdateProcessing", "wait for it to end, or cancel it"},
    [ERROR_NEEDS_REBOOT] = {"kUpdateAlreadyInstalled", "reboot, or run 'update-enginectl reset' to drop it"},
};

const Error error_cancelled = {.code = ERROR_CANCELLED, .message = "the update was cancelled"};

void error_fill(Error *e, ErrorCode code, int errnum, const char *advice, const char *format, ...) {
    /* A temporary, because the arguments may point into *e. */
    Error filled = {.code = code, .errnum = abs(errnum), .advice = advice};
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(filled.message, sizeof(filled.message), format, arguments);
    va_end(arguments);
    if (errnum != 0) {
        char text[128];
        strlcat(filled.message, ": ", sizeof(filled.message));
        strlcat(filled.message, strerror_r(filled.errnum, text, sizeof(text)), sizeof(filled.message));
    }
    *e = filled;
}

void error_prepend(Error *e, ErrorCode code, const char *format, ...) {
    char message[sizeof(e->message)];
    va_list arguments;

    /* Where a cancel happened to strike is no part of its cause. */
    if (e->code == ERROR_CANCELLED)
        return;
    va_start(arguments, format);
    vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);
    strlcat(message, ": ", sizeof(message));
    strlcat(message, e->message, sizeof(message));
    strlcpy(e->message, message, sizeof(e->message));
    if (e->code == ERROR_GENERIC)
        e->code = code;
}

char *error_sentence(const Error *e) {
    const char *advice = e->advice ? e->advice : codes[e->code].advice;
    char *s = xasprintf("%s%s%s.", e->message, isempty(advice) ? "" : "; ", strempty(advice));

    /* Only a plain word is capitalised: a path or a file name must stay as it is. */
    if (s[strspn(s, "abcdefghijklmnopqrstuvwxyz")] == ' ')
        s[0] = (char) toupper((unsigned char) s[0]);
    return text_make_printable(s);
}

const char *error_code_name(int code) {
    return code >= 0 && (size_t) code < ELEMENTSOF(codes) && codes[code].name ? codes[code].name : "kUnknown";
}

int error_from_sentence(Error *e, ErrorCode code, const char *sentence) {
    size_t length = strlen(sentence);

    return error_advise(e, code, "", "%.*s", (int) (length - (length > 0 && sentence[length - 1] == '.')), sentence);
}
