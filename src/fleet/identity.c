#include "fleet/identity.h"

#include <errno.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/text.h"

static int save(const Config *config, const char *path, sd_id128_t id, Error *error) {
    _cleanup_free_ char *line = xasprintf(SD_ID128_FORMAT_STR "\n", SD_ID128_FORMAT_VAL(id));

    if (make_directories(config->state_directory, 0755, error) < 0)
        return -1;
    return write_file_atomic(path, line, strlen(line), 0644, error);
}

int identity_get(const Config *config, sd_id128_t *ret, Error *error) {
    static const sd_id128_t application =
        SD_ID128_ARRAY(5c, 1e, 8a, 47, d0, 93, 4b, 6f, a2, 7d, 31, e4, 0b, c8, 95, 6a);
    _cleanup_free_ char *path = xasprintf("%s/identity", config->state_directory);
    _cleanup_(buffer_done) Buffer stored = {0};
    sd_id128_t id;

    if (read_file(path, 4 * KIB, &stored, error) < 0) {
        /* A file that cannot be read just now must not be replaced. */
        if (error->errnum != 0 && error->errnum != ENOENT && error->errnum != ENOTDIR)
            return -1;
    } else if (stored.size > 0 && sd_id128_from_string(text_strip((char *) stored.data), ret) >= 0)
        return 0;
    else
        log_warning("%s is damaged, and is made anew.", path);

    bool derived = sd_id128_get_machine_app_specific(application, &id) >= 0;
    int r = derived ? 0 : sd_id128_randomize(&id);
    if (r < 0)
        return error_errno(error, ERROR_GENERIC, r, "cannot make an identity for this device");
    if (save(config, path, id, error) < 0) {
        if (!derived)
            return error_prefix(error, "this device has no machine ID, and cannot keep an identity");
        log_warning("This device's identity lasts only as long as its machine ID: %s.", error->message);
    }
    *ret = id;
    return 0;
}

int identity_name(const Config *config, const char *configured, char **ret, Error *error) {
    sd_id128_t id = {0};

    if (!configured && identity_get(config, &id, error) < 0)
        return -1;
    *ret = configured ? xstrdup(configured) : xasprintf(SD_ID128_FORMAT_STR, SD_ID128_FORMAT_VAL(id));
    return 0;
}
