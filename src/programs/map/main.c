/* update-engine-map: in the initramfs, shows the booted slot its share of the partitions that have one copy. */
#include <errno.h>
#include <fcntl.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/options.h"
#include "base/text.h"
#include "boot/boot.h"
#include "programs/map/fstab.h"
#include "slots/machine.h"
#include "storage/mapping.h"
#include "storage/snapshot-set.h"

static const char help[] = "Usage: update-engine-map [OPTION...]\n"
                           "Makes /dev/mapper/update-engine-NAME for each partition that has one copy.\n\n"
                           "      --config=FILE     Read this configuration\n"
                           "      --fstab=FILE      Mount what is needed by this table\n"
                           "      --timeout=TIME    Wait this long for the disks (default: 30s)\n"
                           "      --copy-to=FOLDER  Write each partition to a file there, in place of mapping it\n"
                           "      --check-wipe      Only tell whether the data partition may be wiped\n"
                           "  -h, --help            Show this help\n"
                           "      --version         Show the version\n";

typedef struct Mapper {
    const Config *config;
    Fstab *fstab;
    const char *copy_to;
    int slot;
} Mapper;

static int copy_partition(const Mapper *m, const PartitionConfig *p, const Store *store, Error *error) {
    _cleanup_free_ char *path = xasprintf("%s/%s", m->copy_to, p->name);
    _cleanup_(device_freep) Device *origin = NULL;

    if (!store && device_open(p->device, DEVICE_READ, &origin, error) < 0)
        return -1;
    if (device_paths_overlap(path, p->device))
        return error_advise(error, ERROR_GENERIC, "name another folder", "%s is the partition itself", path);

    const Device *d = store ? &store->device : origin;
    _cleanup_close_ int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (fd < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot create %s", path);
    return device_copy_to_file(d, d->size, fd, error) < 0 ? error_prefix(error, "%s", path) : 0;
}

static int map_partition(const Mapper *m, const PartitionConfig *p, Error *error) {
    _cleanup_(store_freep) Store *store = NULL;

    if (fstab_reach(m->fstab, p->device, error) < 0 || snapshots_open(m->config, p, m->slot, &store, error) < 0 ||
        (m->copy_to ? copy_partition(m, p, store, error) : mapping_load(p, store, error)) < 0)
        return -1;
    log_info("Slot %s has partition %s %s.", slot_name(m->slot), p->name, store ? "through its snapshot" : "as it is");
    return 0;
}

static int map_partitions(const Mapper *m, View view, Error *error) {
    const Config *config = m->config;

    /* Not fatal yet: the merge may have copied everything. */
    if (view == VIEW_STORE && fstab_reach(m->fstab, config->snapshot.directory, error) < 0)
        log_warning("%s.", error->message);
    for (const PartitionConfig *p = config->partitions; p < config->partitions + config->n_partitions; p++)
        if (p->device && map_partition(m, p, error) < 0)
            return -1;
    return 0;
}

/* A bootloader does not count the tries of a slot that it takes for good, and would start this one for ever. */
static int redirect(const Mapper *m, Error *error) {
    _cleanup_(strv_freep) char **paths = boot_paths(m->config);
    Config other = *m->config;
    BootState boot;

    for (char **path = paths; path && *path; path++)
        if (fstab_reach(m->fstab, *path, error) < 0)
            return -1;
    other.boot.booted = !m->slot;
    if (boot_repair(&other, error) < 0 || boot_read(m->config, &boot, error) < 0)
        return -1;

    BootChange change = machine_redirect(&boot);
    return boot_change(m->config, &change, error);
}

static int map(Mapper *m, Error *error) {
    BootState boot;
    Marker marker;
    Error failure;

    /* It knows the slot even where the boot state is out of reach. */
    boot_read(m->config, &boot, error);
    if ((m->slot = boot.booted) == SLOT_NONE) {
        *error = boot.doubt;
        return -1;
    }
    if (marker_read(m->config->snapshot.marker, &marker, error) < 0)
        return -1;

    const SnapshotState state = {.phase = marker.phase, .slot = marker.slot};
    View view = snapshot_view(&state, m->slot);
    if (map_partitions(m, view, error) == 0)
        return 0;
    if (view == VIEW_ORIGIN || snapshot_view(&state, !m->slot) == VIEW_NONE)
        return -1;
    if (redirect(m, &failure) < 0)
        log_warning("Cannot make slot %s boot next: %s.", slot_name(!m->slot), failure.message);
    else
        error->advice = "reboot, which starts the other slot";
    return -1;
}

static int run(Mapper *m, bool check_wipe, Error *error) {
    const Config *config = m->config;

    if (config->snapshot.n_partitions == 0)
        return 0;
    if (fstab_reach(m->fstab, config->snapshot.marker, error) < 0)
        return -1;
    if (!check_wipe)
        return map(m, error);
    if (fstab_reach(m->fstab, config->snapshot.directory, error) < 0)
        log_warning("%s.", error->message);
    return snapshots_check_wipe(config, error);
}

int main(int argc, char **argv) {
    enum {
        OPTION_CONFIG = OPTION_FIRST,
        OPTION_FSTAB,
        OPTION_TIMEOUT,
        OPTION_COPY_TO,
        OPTION_CHECK_WIPE,
    };
    static const struct option options[] = {
        {"config", required_argument, NULL, OPTION_CONFIG},   {"fstab", required_argument, NULL, OPTION_FSTAB},
        {"timeout", required_argument, NULL, OPTION_TIMEOUT}, {"copy-to", required_argument, NULL, OPTION_COPY_TO},
        {"check-wipe", no_argument, NULL, OPTION_CHECK_WIPE}, OPTIONS_END,
    };
    const char *config_path = NULL, *fstab_path = NULL, *copy_to = NULL;
    uint64_t timeout_usec = 30 * USEC_PER_SEC;
    bool check_wipe = false;

    for (int option; (option = options_next(argc, argv, "h", options, NULL)) >= 0;)
        if (option == OPTION_CONFIG)
            config_path = optarg;
        else if (option == OPTION_FSTAB)
            fstab_path = optarg;
        else if (option == OPTION_COPY_TO)
            copy_to = optarg;
        else if (option == OPTION_CHECK_WIPE)
            check_wipe = true;
        else if (option != OPTION_TIMEOUT)
            options_exit(option, help);
        else if (!parse_duration(optarg, &timeout_usec))
            usage_error("--timeout takes a time such as 30s, not '%s'", optarg);
    if (optind < argc)
        usage_error("unexpected argument '%s'", argv[optind]);
    log_setup(LOG_INFO);

    _cleanup_(config_freep) Config *config = NULL;
    _cleanup_(fstab_freep) Fstab *fstab = NULL;
    Error error;

    if (config_load(config_path, &config, &error) < 0 || fstab_new(fstab_path, timeout_usec, &fstab, &error) < 0 ||
        run(&(Mapper){.config = config, .fstab = fstab, .copy_to = copy_to}, check_wipe, &error) < 0)
        return log_failure(&error);
    return EXIT_SUCCESS;
}
