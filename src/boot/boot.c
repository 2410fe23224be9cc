#include "boot/boot.h"

#include <bsd/string.h>

#include "base/text.h"
#include "boot/backend.h"

static const BootBackend *const backends[] = {&boot_backend_file};

const char *slot_state_name(SlotState state) {
    return state == SLOT_GOOD ? "good" : state == SLOT_TRIAL ? "trial" : "bad";
}

static const BootBackend *find_backend(const Config *config, Error *error) {
    for (size_t i = 0; i < ELEMENTSOF(backends); i++)
        if (streq(backends[i]->name, config->boot.backend))
            return backends[i];
    error_advise(error, ERROR_GENERIC, "see update-engine.conf(5)", "this build has no boot back end '%s'",
                 config->boot.backend);
    return NULL;
}

int boot_read(const Config *config, BootState *ret, Error *error) {
    const BootBackend *backend = find_backend(config, error);
    _cleanup_free_ char *id = NULL;
    Error ignored;

    *ret = (BootState){.booted = SLOT_NONE, .active = SLOT_NONE};
    if (text_read_file("/proc/sys/kernel/random/boot_id", sizeof(ret->boot_id), &id, &ignored) == 0)
        strlcpy(ret->boot_id, text_strip(id), sizeof(ret->boot_id));

    int r = backend ? backend->read(config, ret, error) : -1;
    if (config->boot.booted != SLOT_NONE)
        ret->booted = config->boot.booted;
    return r;
}

static const BootBackend *begin_change(const Config *config, BootState *state, Error *error) {
    return boot_read(config, state, error) < 0 ? NULL : find_backend(config, error);
}

int boot_mark_bad(const Config *config, int slot, Error *error) {
    BootState state;
    const BootBackend *backend = begin_change(config, &state, error);

    if (backend && slot == state.booted)
        return error_set(error, ERROR_GENERIC, "slot %s is running", slot_name(slot));
    return backend ? backend->mark_bad(config, slot, error) : -1;
}

int boot_activate(const Config *config, int slot, Error *error) {
    BootState state;
    const BootBackend *backend = begin_change(config, &state, error);

    return backend ? backend->activate(config, slot, error) : -1;
}

int boot_prefer(const Config *config, int slot, Error *error) {
    BootState state;
    const BootBackend *backend = begin_change(config, &state, error);

    return backend && backend->activate(config, slot, error) == 0 ? backend->mark_good(config, slot, error) : -1;
}

int boot_mark_good(const Config *config, Error *error) {
    BootState state;
    const BootBackend *backend = begin_change(config, &state, error);

    return backend ? backend->mark_good(config, state.booted, error) : -1;
}

int boot_give_up(const Config *config, Error *error) {
    BootState state;
    const BootBackend *backend = begin_change(config, &state, error);

    return backend && boot_prefer(config, !state.booted, error) == 0 ? backend->mark_bad(config, state.booted, error)
                                                                     : -1;
}

void boot_check(const Config *config, char ***warnings) {
    if (streq(config->boot.backend, "file"))
        strv_add(warnings, "No bootloader reads the file back end; set Backend= in [Boot] on a real device.");
}
