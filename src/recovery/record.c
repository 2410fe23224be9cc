#include "recovery/record.h"

#include <glob.h>
#include <inttypes.h>
#include <time.h>

#include "base/fileio.h"
#include "base/loop.h"
#include "base/textfile.h"

#define SENSORS "/sys/class/{thermal/thermal_zone*/temp,hwmon/hwmon*/temp*_input}"

static bool read_hottest(int64_t *ret) {
    glob_t sensors = {0};

    *ret = INT64_MIN;
    glob(SENSORS, GLOB_BRACE, NULL, &sensors);
    for (size_t i = 0; i < sensors.gl_pathc; i++) {
        _cleanup_free_ char *text = NULL;
        Error ignored;
        char *end;

        if (text_read_file(sensors.gl_pathv[i], KIB, &text, &ignored) < 0)
            continue;

        int64_t value = strtoll(text, &end, 10);
        if (end != text)
            *ret = MAX(*ret, value);
    }
    globfree(&sensors);
    return *ret != INT64_MIN;
}

void install_record_sample(InstallRecord *r) {
    int64_t now;

    if (!read_hottest(&now))
        return;
    if (!r->has_temperature)
        r->temperature_start = r->temperature_max = now;
    r->has_temperature = true;
    r->temperature_end = now;
    r->temperature_max = MAX(r->temperature_max, now);
}

void install_record_init(InstallRecord *r, const char *package) {
    *r = (InstallRecord){.package = package, .started_usec = now_usec(), .started_at = time(NULL)};
    install_record_sample(r);
}

static void add_line(Buffer *b, const char *prefix, const char *text) {
    _cleanup_free_ char *copy = xstrdup(text);

    if (*copy)
        buffer_printf(b, "%s%s\n", prefix, text_make_printable(copy));
}

int install_record_write(const InstallRecord *r, const char *path, const PropertyList *metadata, const char *log,
                         const char *failure, Error *error) {
    _cleanup_(buffer_done) Buffer b = {0};

    add_line(&b, "", r->package);
    buffer_printf(&b, "%d\ntime_total: %" PRIu64 "\nretry: %u\ntime_start: %" PRId64 "\n", !failure,
                  (now_usec() - r->started_usec) / USEC_PER_SEC, r->retries, r->started_at);
    add_line(&b, "source_build: ", property_get(metadata, "pre-build"));
    add_line(&b, "target_build: ", property_get(metadata, "post-build"));
    buffer_printf(&b, "%s", log);
    add_line(&b, "failure: ", strempty(failure));
    if (r->has_temperature)
        buffer_printf(&b,
                      "temperature_start: %" PRId64 "\ntemperature_end: %" PRId64 "\ntemperature_max: %" PRId64 "\n",
                      r->temperature_start, r->temperature_end, r->temperature_max);
    return write_file_atomic(path, b.data, b.size, 0644, error);
}
