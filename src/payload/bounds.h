#pragma once

/* Limits on the sizes that a payload controls, all well above what real payloads have. docs/promises.md lists them. */

#include "base/macro.h"

#define MANIFEST_SIZE_MAX (32 * MIB)
#define SIGNATURES_SIZE_MAX (64 * KIB)
#define CHAIN_LENGTH_MAX 8
#define CERTIFICATE_SIZE_MAX (8 * KIB)
#define PARTITIONS_MAX 256
#define PARTITION_SIZE_MAX (16 * KIB * GIB)
#define OPERATIONS_MAX 1000000
#define OPERATION_EXTENTS_MAX 262144
#define OPERATION_DATA_MAX (512 * MIB)
#define RECOMPRESS_MEMORY_MAX GIB
#define RECOMPRESSION_SAMPLE_MAX (64 * KIB)
#define COMPRESSORS_MAX 256
#define MANIFEST_STRING_MAX 1024
#define COMPATIBLES_MAX 256
#define RECIPIENTS_MAX 50000
#define ZIP_DIRECTORY_MAX (16 * MIB)
#define PROPERTIES_SIZE_MAX (64 * KIB)
