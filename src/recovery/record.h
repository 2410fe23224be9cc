#pragma once

/* last_install, in Android's format: the package, 1 or 0 for the result, then "name: value" lines. */

#include "recovery/property-list.h"

typedef struct InstallRecord {
    const char *package;
    uint64_t started_usec;
    int64_t started_at;
    unsigned retries;
    bool has_temperature;
    int64_t temperature_start, temperature_end, temperature_max; /* thousandths of a degree Celsius */
} InstallRecord;

void install_record_init(InstallRecord *r, const char *package);
/* Reads the hottest sensor, if there is one. */
void install_record_sample(InstallRecord *r);
/* failure is NULL for success. log holds whole lines. */
int install_record_write(const InstallRecord *r, const char *path, const PropertyList *metadata, const char *log,
                         const char *failure, Error *error);
