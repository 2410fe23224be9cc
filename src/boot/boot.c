#include "boot/boot.h"

#include <bsd/string.h>

#include "base/log.h"
#include "base/textfile.h"
#include "boot/backend.h"
#include "boot/detect.h"
#include "build-config.h"

static const BootBackend *const backends[] = {
    &boot_backend_android_misc, &boot_backend_barebox, &boot_backend_efi, &boot_backend_efibootguard,
    &boot_backend_exec,         &boot_backend_file,    &boot_backend_gpt, &boot_backend_grub,
    &boot_backend_systemd_boot, &boot_backend_tryboot,
#if HAVE_UBOOTENV
    &boot_backend_uboot,
#endif
};

typedef struct Boot {
    const BootBackend *backend;
    BootContext context;
    BootState state;
} Boot;

static int report_unknown(const char *name, Error *error) {
    _cleanup_(buffer_done) Buffer known = {0};

    for (size_t i = 0; i < ELEMENTSOF(backends); i++)
        buffer_printf(&known, "%s%s", i > 0 ? ", " : "", backends[i]->name);
    return error_advise(error, ERROR_GENERIC, BOOT_MANUAL, "this build has no boot back end '%s', only %s", name,
                        buffer_string(&known));
}

static int select_backend(Boot *b, const Config *config, Error *error) {
    const BootBackend *backend = NULL;
    char *const *names = config->boot.names;

    for (size_t i = 0; i < ELEMENTSOF(backends); i++)
        if (streq(backends[i]->name, config->boot.backend))
            backend = backends[i];
    if (!backend)
        return report_unknown(config->boot.backend, error);
    if (names && (strv_length(names) != N_SLOTS || streq(names[0], names[1]) || !partition_name_is_valid(names[0]) ||
                  !partition_name_is_valid(names[1])))
        return error_advise(error, ERROR_GENERIC, BOOT_MANUAL,
                            "Names= in [Boot] takes two different words of letters, digits, '_', '-' and '.'");

    b->context.path = config->boot.path ? config->boot.path : backend->default_path;
    if (!b->context.path && backend != &boot_backend_file)
        return error_advise(error, ERROR_GENERIC, BOOT_MANUAL, "the %s back end needs Path= in [Boot]", backend->name);
    for (int slot = 0; slot < N_SLOTS; slot++)
        b->context.names[slot] = names ? names[slot] : backend->default_names[slot];
    b->backend = backend;
    return 0;
}

static void identify(Boot *b) {
    const Config *config = b->context.config;
    _cleanup_free_ char *id = NULL;
    Error ignored;

    if (text_read_file("/proc/sys/kernel/random/boot_id", sizeof(b->state.boot_id), &id, &ignored) == 0)
        strlcpy(b->state.boot_id, text_strip(id), sizeof(b->state.boot_id));

    if (b->backend && b->backend->identify)
        b->backend->identify(&b->context, &b->state);
    else if (config->boot.booted == SLOT_NONE)
        b->state.booted = detect_running_slot(&b->context, b->backend, &b->state.doubt);
    if (config->boot.booted != SLOT_NONE)
        b->state.booted = config->boot.booted;
    b->context.booted = b->state.booted;
    b->context.boot_id = b->state.boot_id;
}

static int boot_open(Boot *b, const Config *config, Error *error) {
    *b = (Boot){
        .context = {.config = config, .tries = (unsigned) config->boot.tries, .booted = SLOT_NONE},
        .state = {.booted = SLOT_NONE, .active = SLOT_NONE},
    };
    int r = select_backend(b, config, error);
    identify(b);
    return r;
}

static int read_state(Boot *b, Error *error) {
    BootTable table = {0};

    if (b->backend->read(&b->context, &table, error) < 0)
        return -1;
    b->state.table = table;
    b->state.opaque = b->backend->opaque;
    boot_state_derive(&b->state);
    return 0;
}

int boot_read(const Config *config, BootState *ret, Error *error) {
    Boot b;
    int r = boot_open(&b, config, error) < 0 ? -1 : read_state(&b, error);

    *ret = b.state;
    return r;
}

static int open_for_change(Boot *b, const Config *config, Error *error) {
    if (boot_open(b, config, error) < 0)
        return -1;
    if (b->state.booted == SLOT_NONE) {
        *error = b->state.doubt;
        return -1;
    }
    return 0;
}

static bool mark_took(const Boot *b, int slot, SlotMark mark) {
    SlotState state = b->state.slots[slot];

    return mark == MARK_KEEP || (mark == MARK_BAD    ? state == SLOT_BAD
                                 : mark == MARK_GOOD ? state == SLOT_GOOD
                                                     : state != SLOT_BAD || b->state.opaque);
}

static int commit(Boot *b, const BootChange *change, Error *error) {
    static const char advice[] = "check that the boot state's storage is sound and writable";

    if (b->backend->change(&b->context, change, error) < 0)
        return -1;
    if (read_state(b, error) < 0)
        return error_prefix(error, "cannot read the boot state back");
    for (int slot = 0; slot < N_SLOTS; slot++) {
        const char *state = slot_state_name(b->state.slots[slot]);

        if (mark_took(b, slot, change->marks[slot]))
            continue;
        if (b->state.opaque)
            return error_advise(error, ERROR_GENERIC, "make get-state answer what set-state was last told",
                                "'%s get-state %s' answers %s after set-state has said otherwise", b->context.path,
                                b->context.names[slot], state);
        return error_advise(error, ERROR_GENERIC, advice,
                            "the boot state did not keep a change: slot %s reads back as %s", slot_name(slot), state);
    }
    if (change->first != SLOT_NONE && b->state.active != change->first && !b->state.opaque)
        return error_advise(error, ERROR_GENERIC, advice,
                            "the boot state did not keep a change: slot %s is not the next to boot",
                            slot_name(change->first));
    return 0;
}

int boot_change(const Config *config, const BootChange *change, Error *error) {
    Boot b;

    return open_for_change(&b, config, error) < 0 || read_state(&b, error) < 0 ? -1 : commit(&b, change, error);
}

int boot_repair(const Config *config, Error *error) {
    BootChange change = {.first = SLOT_NONE};
    Error damage;
    Boot b;

    if (open_for_change(&b, config, error) < 0)
        return -1;
    if (read_state(&b, &damage) == 0)
        return 0;
    change.marks[b.state.booted] = MARK_GOOD;
    if (commit(&b, &change, error) < 0)
        return -1;
    log_warning("Repaired the boot state: %s.", text_make_printable(damage.message));
    return 0;
}

char **boot_paths(const Config *config) {
    char **paths = NULL;
    Error ignored;
    Boot b = {0};

    if (select_backend(&b, config, &ignored) == 0 && b.backend->folder_for_each_slot)
        for (int slot = 0; slot < N_SLOTS; slot++) {
            _cleanup_free_ char *folder = boot_slot_folder(&b.context, slot);
            strv_add(&paths, folder);
        }
    else if (config->boot.path)
        strv_add(&paths, config->boot.path);
    return paths;
}

int boot_check_writable(const Config *config, Error *error) {
    Boot b;

    if (boot_open(&b, config, error) < 0)
        return -1;
    return b.backend->check_writable ? b.backend->check_writable(&b.context, error) : 0;
}

void boot_check(const Config *config, char ***warnings) {
    Error error;
    Boot b;

    /* boot_read() reports that. */
    if (boot_open(&b, config, &error) < 0)
        return;

    if (config->boot.booted != SLOT_NONE && !b.backend->identify)
        boot_warn(warnings,
                  "Booted=%s holds on whichever slot this configuration is read; unless it is written anew at "
                  "every boot, remove it and pass update_engine.slot= to the kernel.",
                  slot_name(config->boot.booted));
    if (b.backend->check)
        b.backend->check(&b.context, warnings);
}
