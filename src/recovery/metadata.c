#include "recovery/metadata.h"

#include <inttypes.h>

#include "base/text.h"

#define UNKNOWN_ADVICE "put it in the file that Properties= names"

static bool list_has(const char *list, const char *separators, const char *wanted) {
    _cleanup_free_ char *copy = xstrdup(list);

    for (char *rest = copy, *item; *wanted && (item = strsep(&rest, separators));)
        if (streq(text_strip(item), wanted))
            return true;
    return false;
}

typedef struct Requirement {
    const char *what, *key, *separators, *property;
    /* A package that is installed in place may be run again, after a power cut, on what it made itself. */
    const char *key_when_done;
} Requirement;

static int check_requirement(const Requirement *r, const PropertyList *metadata, const PropertyList *device,
                             Error *error) {
    const char *allowed = property_get(metadata, r->key), *actual = property_get(device, r->property);

    if (isempty(allowed) || list_has(allowed, r->separators, actual) ||
        (r->key_when_done && list_has(property_get(metadata, r->key_when_done), r->separators, actual)))
        return 0;
    if (isempty(actual))
        return error_advise(error, ERROR_INCOMPATIBLE, UNKNOWN_ADVICE,
                            "the package is for %s %.300s, but %s is not set", r->what, allowed, r->property);
    return error_advise(error, ERROR_INCOMPATIBLE, "use a package made for it",
                        "the package is for %s %.300s, but this is %.300s", r->what, allowed, actual);
}

static int check_age(const PropertyList *metadata, const PropertyList *device, Error *error) {
    bool declared = streq(property_get(metadata, "ota-downgrade"), "yes") && *property_get(metadata, "pre-build");
    uint64_t offered, running;

    if (declared || !parse_u64(property_get(metadata, "post-timestamp"), &offered) ||
        !parse_u64(property_get(device, "ro.build.date.utc"), &running) || offered >= running)
        return 0;
    return error_advise(error, ERROR_DOWNGRADE, "use a newer package, or set AllowDowngrade=yes",
                        "the package's build time, %" PRIu64 ", is before the installed one, %" PRIu64, offered,
                        running);
}

int package_metadata_check(const PropertyList *metadata, const PropertyList *device, bool allow_downgrade,
                           Error *error) {
    const char *type = property_get(metadata, "ota-type");
    bool in_place = !streq(type, "AB");
    bool has_old_name = !*property_get(device, "ro.product.device") && *property_get(device, "ro.build.product");
    const Requirement requirements[] = {
        {"device", "pre-device", "|,:", has_old_name ? "ro.build.product" : "ro.product.device", NULL},
        {"serial number", "serialno", "|", "ro.serialno", NULL},
        {"build", "pre-build", "|", "ro.build.fingerprint", in_place ? "post-build" : NULL},
    };
    /* The fingerprint holds this one too, so a device need not state it. */
    const Requirement version = {"version", "pre-build-incremental", "|", "ro.build.version.incremental",
                                 in_place ? "post-build-incremental" : NULL};

    if (streq(type, "BRICK"))
        return error_advise(error, ERROR_INCOMPATIBLE, "use an update package",
                            "the package is one that wipes a device");
    for (size_t i = 0; i < ELEMENTSOF(requirements); i++)
        if (check_requirement(&requirements[i], metadata, device, error) < 0)
            return -1;
    if (*property_get(device, version.property) && check_requirement(&version, metadata, device, error) < 0)
        return -1;
    return allow_downgrade ? 0 : check_age(metadata, device, error);
}
