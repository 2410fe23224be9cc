#pragma once

/* Applies a payload to image files, with the code that a device uses. */

#include "generate/payload-file.h"
#include "generate/workers.h"
#include "payload/apply.h"

/* Writes FOLDER/NAME.img, which appears only once it matches the manifest's hash. A delta reads OLD_FOLDER/NAME.img.
 * The manifest must have passed manifest_check(), and not be locked. */
int partition_extract(const PayloadFile *f, const Partition *p, const char *old_folder, const char *folder,
                      const Workers *workers, Error *error);

/* Compares the blocks that a delta reads from OLD_FOLDER/NAME.img with its source hashes. */
int partition_check_source(const PayloadFile *f, const Partition *p, const char *old_folder, const Workers *workers,
                           Error *error);

/* Computes the partition's hash tree and FEC in place. */
int partition_compute_verity(const ApplyContext *c, const Partition *p, const Workers *workers, Error *error);
