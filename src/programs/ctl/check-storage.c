/* Tests the partitions, and where their snapshots are kept. */
#include <errno.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "base/device-name.h"
#include "base/fileio.h"
#include "base/text.h"
#include "base/ubi-volume.h"
#include "boot/boot.h"
#include "engine/preflight.h"
#include "programs/ctl/check.h"
#include "slots/directory.h"
#include "storage/mapping.h"
#include "storage/marker.h"

#define LUKS_MAGIC "LUKS\xba\xbe"
/* Every file system has its superblock within this. */
#define HEAD_SIZE (128 * KIB)
#define MARKER_CURE "put Marker= on a partition that a factory reset leaves alone, such as the boot partition"

static int open_slot(const Checker *c, const PartitionConfig *p, int slot, Device **ret, Error *error) {
    const Volume volume = {.config = c->config, .partition = p, .slot = slot};
    bool is_target = c->booted == !slot && !p->device;
    UbiVolume ubi;

    /* Opening a volume for writing changes nothing, and is the only way to learn that UBIFS has it. */
    if (!p->device && ubi_volume_describe(p->path[slot], &ubi))
        return storage_open_target(&volume, &(Blueprint){0}, is_target ? DEVICE_WRITE : DEVICE_READ, ret, &(Room){0},
                                   error);
    if (device_open(p->path[slot], DEVICE_READ, ret, error) < 0)
        return -1;
    return is_target ? device_check_writable(*ret, error) : 0;
}

static int check_slot(const Checker *c, const PartitionConfig *p, int slot, uint64_t *ret_size, Error *error) {
    _cleanup_free_ char *name = device_name_find(p->path[slot]);
    _cleanup_(device_freep) Device *device = NULL;
    char magic[sizeof(LUKS_MAGIC) - 1];

    if (strstr(p->path[slot], "/by-label/") || strstr(p->path[slot], "/by-uuid/") ||
        (name && (startswith(name, "by-label/") || startswith(name, "by-uuid/"))))
        return error_advise(error, ERROR_DEVICE, "name the partition, as in /dev/disk/by-partlabel/",
                            "%s names a file system, which an update replaces or copies", p->path[slot]);
    if (open_slot(c, p, slot, &device, error) < 0)
        return -1;
    if (device_read(device, 0, magic, sizeof(magic), error) == 0 && memcmp(magic, LUKS_MAGIC, sizeof(magic)) == 0)
        return error_advise(error, ERROR_DEVICE, "unlock both slots at boot, and name their devices in /dev/mapper/",
                            "%s is a LUKS container, which an update would replace with plain text", p->path[slot]);
    *ret_size = device->size;
    return 0;
}

static void check_one_copy(Checker *c, const PartitionConfig *p, uint64_t size) {
    MappingState mapping;
    Error error;

    if (access(p->device, W_OK) < 0) {
        error_errno(&error, ERROR_DEVICE, errno, "cannot open %s for writing", p->device);
        fail_with(c, &error);
    } else if (mapping_check(p, &mapping, &error) < 0)
        fail_with(c, &error);
    else if (mapping == MAPPING_ABSENT && !streq(c->config->boot.backend, "file"))
        fail(c,
             "Partition %s is not mapped, so a new system would not see its snapshot; put update-engine-map into "
             "the initramfs.",
             p->name);
    else
        pass(c, "Partition %s has one copy of %s.", p->name, format_size(size).s);
}

static void check_twin(Checker *c, const PartitionConfig *p) {
    Volume volume = {.config = c->config, .partition = p};
    _cleanup_(device_freep) Device *hidden = NULL;
    _cleanup_(strv_freep) char **warnings = NULL;
    Error error;

    if (storage_choose(&volume, NULL, NULL, &error) < 0 ||
        storage_open_target(&volume, &(Blueprint){0}, DEVICE_READ, &hidden, &(Room){0}, &error) < 0 ||
        (access(p->disk, W_OK) < 0 && error_errno(&error, ERROR_DEVICE, errno, "cannot write %s", p->disk))) {
        error_prefix(&error, "partition %s", p->name);
        fail_with(c, &error);
        return;
    }
    pass(c, "Partition %s has a twin of %s in %s. Nothing falls back from a bad image in it.", p->name,
         format_size(hidden->size).s, hidden->path);
    boot_check_gpt(p->disk, &warnings);
    for (char **warning = warnings; warning && *warning; warning++)
        warn(c, "%s", *warning);
}

static void check_resumes(Checker *c, const PartitionConfig *p) {
    UbiVolume ubi;

    for (int slot = 0; slot < N_SLOTS; slot++)
        if (ubi_volume_describe(p->path[slot], &ubi) && ubi.is_static) {
            warn(c,
                 "Partition %s is on a static UBI volume, which an interrupted update starts again; "
                 "a dynamic one resumes.",
                 p->name);
            return;
        }
}

/* As a disk or flash comes from the factory. */
static bool is_blank(const Checker *c, const PartitionConfig *p, int slot) {
    _cleanup_(device_freep) Device *device = NULL;
    _cleanup_free_ uint8_t *head = xmalloc(HEAD_SIZE);
    Error ignored;

    return storage_open_running(&(Volume){.config = c->config, .partition = p, .slot = slot}, &device, &ignored) == 0 &&
           device_read(device, 0, head, HEAD_SIZE, &ignored) == 0 && (head[0] == 0 || head[0] == 0xff) &&
           memcmp(head, head + 1, HEAD_SIZE - 1) == 0;
}

static void check_fallback(Checker *c, const PartitionConfig *p) {
    if (c->has_fallback && !p->device && is_blank(c, p, !c->booted) && !is_blank(c, p, c->booted))
        warn(c,
             "Slot %s counts as bootable but its partition %s is blank, so a failed first boot could end there for "
             "good; have the factory's boot state call it bad.",
             slot_name(!c->booted), p->name);
}

static void check_partition(Checker *c, const PartitionConfig *p) {
    uint64_t sizes[N_SLOTS];
    Error error;

    for (int slot = 0; slot < N_SLOTS; slot++)
        if (check_slot(c, p, slot, &sizes[slot], &error) < 0) {
            error_prefix(&error, "partition %s, slot %s", p->name, slot_name(slot));
            fail_with(c, &error);
            return;
        }
    if (p->device)
        check_one_copy(c, p, sizes[0]);
    else if (sizes[0] == sizes[1])
        pass(c, "Partition %s has %s in each slot.", p->name, format_size(sizes[0]).s);
    else
        warn(c, "Partition %s has %s in A and %s in B; make them equal, or keep images within the smaller.", p->name,
             format_size(sizes[0]).s, format_size(sizes[1]).s);
    check_resumes(c, p);
    check_fallback(c, p);
}

void check_partitions(Checker *c) {
    Error error;

    if (c->config->n_partitions == 0)
        fail(c, "No partition is configured; add a [Partition NAME] section with A= and B=, or Device=.");
    if (preflight_distinct(c->config, &error) < 0) {
        fail_with(c, &error);
        return;
    }
    for (size_t i = 0; i < c->config->n_partitions; i++)
        (c->config->partitions[i].disk ? check_twin : check_partition)(c, &c->config->partitions[i]);
}

/* The device that a path is, or that its file system is on. */
static dev_t device_of(const char *path) {
    struct stat st = {0};

    free(nearest_existing(path, &st));
    return S_ISBLK(st.st_mode) ? st.st_rdev : st.st_dev;
}

static int check_outside_slots(const Config *config, const char *path, Error *error) {
    for (size_t i = 0; i < N_SLOTS * config->n_partitions; i++) {
        Span slot = storage_span(&config->partitions[i / N_SLOTS], (int) (i % N_SLOTS));

        if (device_spans_overlap(slot, (Span){.path = path}) || device_holds_path(slot.path, path))
            return error_advise(error, ERROR_GENERIC, "move it to a partition that updates leave alone",
                                "%s is inside the slot %s", path, slot.path);
    }
    return 0;
}

static int check_place(const Config *config, const char *path, Error *error) {
    struct stat st = {0};
    _cleanup_free_ char *existing = nearest_existing(path, &st);

    if (access(existing, W_OK) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot write to %s", path);
    if (!S_ISBLK(st.st_mode) && path_check_lasting(config, path, error) < 0)
        return error_advise(error, ERROR_GENERIC, "put it on a partition", "%s", error->message);
    return check_outside_slots(config, path, error);
}

static void check_marker(Checker *c) {
    const Config *config = c->config;
    const char *path = config->snapshot.marker, *rest = startswith(path, config->snapshot.directory);
    dev_t device = device_of(path);
    Marker marker;
    Error error;

    if (marker_read(path, &marker, &error) < 0 || check_place(config, path, &error) < 0)
        fail_with(c, &error);
    else if (rest && *rest == '/')
        fail(c,
             "The marker %s is in the snapshot directory, so a wipe would hide a half-merged system; " MARKER_CURE ".",
             path);
    else if (device == device_of(config->snapshot.directory) || device == device_of(config->state_directory))
        say(c, streq(config->boot.backend, "file") ? VERDICT_WARN : VERDICT_FAIL,
            xasprintf("The marker %s is on the data partition, so a wipe would hide a half-merged system; " MARKER_CURE
                      ".",
                      path));
    else
        pass(c, "The marker %s outlives a wipe of the data partition.", path);
}

void check_snapshots(Checker *c) {
    const char *directory = c->config->snapshot.directory;
    struct statvfs fs;
    struct stat st;
    Error error;

    if (c->config->snapshot.n_partitions == 0)
        return;

    _cleanup_free_ char *existing = nearest_existing(directory, &st);
    if (check_place(c->config, directory, &error) < 0)
        fail_with(c, &error);
    else if (!S_ISDIR(st.st_mode) || statvfs(existing, &fs) < 0)
        fail(c, "%s is not a folder; mend Directory= in [Snapshot].", existing);
    else
        pass(c, "The snapshot directory %s has %s free.", directory,
             format_size((uint64_t) fs.f_bavail * fs.f_frsize).s);
    check_marker(c);
}
