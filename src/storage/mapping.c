#include "storage/mapping.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/loop-device.h"
#include "build-config.h"

#define SECTOR 512

static bool is_block_device(const char *path) {
    struct stat st;

    return stat(path, &st) == 0 && S_ISBLK(st.st_mode);
}

bool mapping_is_possible(const PartitionConfig *partition) {
    return HAVE_DEVMAPPER && is_block_device(partition->device) && access("/sys/class/misc/device-mapper", F_OK) == 0;
}

int mapping_check(const PartitionConfig *partition, MappingState *ret, Error *error) {
    if (mapping_get(partition, ret, error) < 0)
        return -1;
    if (*ret != MAPPING_ABSENT || !is_block_device(partition->device))
        return 0;

    _cleanup_close_ int fd = open(partition->device, O_RDONLY | O_EXCL | O_CLOEXEC);
    if (fd >= 0 || errno != EBUSY)
        return 0;
    return error_advise(error, ERROR_DEVICE,
                        HAVE_DEVMAPPER ? "put update-engine-map into the initramfs, and mount what it makes"
                                       : "build the engine with -Dsnapshots=enabled",
                        "%s is in use, and not through /dev/mapper/update-engine-%s", partition->device,
                        partition->name);
}

#if HAVE_DEVMAPPER
#include <libdevmapper.h>

typedef struct dm_task Task;
DEFINE_CLEANUP(Task *, dm_task_destroy);

/* The library is not safe for threads, and tells why it failed only through its log. */
static pthread_mutex_t library_mutex = PTHREAD_MUTEX_INITIALIZER;
static char complaint[256];

static _printf_(5, 6) void on_log(int level, _unused_ const char *file, _unused_ int line, _unused_ int errnum,
                                  const char *format, ...) {
    va_list arguments;

    if ((level & 7) > 3 || *complaint)
        return;
    va_start(arguments, format);
    vsnprintf(complaint, sizeof(complaint), format, arguments);
    va_end(arguments);
}

static void enter_library(void) {
    pthread_mutex_lock(&library_mutex);
    dm_log_with_errno_init(on_log);
}

static int leave_library(bool succeeded, const PartitionConfig *partition, Error *error) {
    if (!succeeded)
        error_advise(error, ERROR_DEVICE, "see the kernel's log, and check that dm-mod, dm-zero and loop are loaded",
                     "device-mapper fails for partition %s (%s)", partition->name, complaint);
    *complaint = 0;
    dm_lib_release();
    pthread_mutex_unlock(&library_mutex);
    return succeeded ? 0 : -1;
}

static Task *task_new(int type, const char *name) {
    _cleanup_(dm_task_destroyp) Task *t = dm_task_create(type);

    return t && dm_task_set_name(t, name) ? TAKE_PTR(t) : NULL;
}

/* Without the cookie, udev's rules disable the device. */
static bool run_with_udev(Task *t, uint16_t udev_flags) {
    uint32_t cookie = 0;
    bool succeeded = dm_task_set_cookie(t, &cookie, udev_flags) && dm_task_run(t);

    dm_udev_wait(cookie);
    return succeeded;
}

static bool add_line(Task *t, uint64_t start, uint64_t end, const char *device, uint64_t offset) {
    _cleanup_free_ char *target = NULL;
    struct stat st;

    if (device && stat(device, &st) < 0)
        return false;
    target = device ? xasprintf("%u:%u %" PRIu64, major(st.st_rdev), minor(st.st_rdev), offset / SECTOR) : xstrdup("");
    return dm_task_add_target(t, start / SECTOR, (end - start) / SECTOR, device ? "linear" : "zero", target);
}

/* What a table is made of. */
typedef struct Table {
    Device *origin;
    const Map *map; /* or NULL */
    Exposure loop;
} Table;

static void table_done(Table *table) {
    device_free(table->origin);
    exposure_done(&table->loop);
}

static int table_init(Table *table, const PartitionConfig *partition, const Store *store, Error *error) {
    if (device_open(partition->device, DEVICE_READ, &table->origin, error) < 0)
        return -1;
    table->map = store ? &store->map : NULL;
    return store
               ? loop_device_attach((Span){.path = store->file->path}, true, &table->loop.path, &table->loop.fd, error)
               : 0;
}

static bool set_table(Task *t, const Table *table) {
    const Run whole = {.kind = RUN_ORIGIN, .end = UINT64_MAX};
    uint64_t size = table->origin->size;

    for (const Run *r = table->map ? table->map->runs : &whole;; r++) {
        const char *device = r->kind == RUN_STORE    ? table->loop.path
                             : r->kind == RUN_ORIGIN ? table->origin->path
                                                     : NULL;

        if (!add_line(t, r->start, MIN(r->end, size), device, r->kind == RUN_STORE ? r->stored_at : r->start))
            return false;
        /* Read-only, which also keeps a mount from replaying a journal. */
        if (r->end >= size)
            return dm_task_set_ro(t);
    }
}

static bool get_state(const char *name, const PartitionConfig *partition, MappingState *ret) {
    _cleanup_(dm_task_destroyp) Task *look = task_new(DM_DEVICE_INFO, name), *list = task_new(DM_DEVICE_DEPS, name);
    const struct dm_deps *below;
    struct dm_info info;
    struct stat st;

    *ret = MAPPING_ABSENT;
    if (!look || !list || !dm_task_run(look) || !dm_task_get_info(look, &info))
        return false;
    if (!info.exists)
        return true;
    if (!dm_task_run(list) || !(below = dm_task_get_deps(list)) || stat(partition->device, &st) < 0)
        return false;

    bool is_bare = info.target_count == 1 && below->count == 1 && below->device[0] == st.st_rdev;
    *ret = is_bare ? MAPPING_ORIGIN : MAPPING_STORE;
    return true;
}

static char *mapping_name(const PartitionConfig *partition) {
    return xasprintf("update-engine-%s", partition->name);
}

int mapping_get(const PartitionConfig *partition, MappingState *ret, Error *error) {
    _cleanup_free_ char *name = mapping_name(partition);

    *ret = MAPPING_ABSENT;
    if (!mapping_is_possible(partition))
        return 0;
    enter_library();
    return leave_library(get_state(name, partition, ret), partition, error);
}

static bool create(const char *name, const Table *table, uint16_t udev_flags, struct dm_info *ret) {
    _cleanup_(dm_task_destroyp) Task *t = task_new(DM_DEVICE_CREATE, name);

    return t && set_table(t, table) && run_with_udev(t, udev_flags) && dm_task_get_info(t, ret);
}

/* The kernel suspends, swaps and resumes within the one call, so nothing of ours runs while the root is frozen. */
static bool reload(const char *name, const Table *table) {
    _cleanup_(dm_task_destroyp) Task *load = task_new(DM_DEVICE_RELOAD, name), *swap = task_new(DM_DEVICE_RESUME, name);

    return load && swap && set_table(load, table) && dm_task_run(load) && dm_task_skip_lockfs(swap) &&
           run_with_udev(swap, 0);
}

int mapping_load(const PartitionConfig *partition, const Store *store, Error *error) {
    _cleanup_free_ char *name = mapping_name(partition);
    _cleanup_(table_done) Table table = {0};
    struct dm_info info;
    MappingState state;

    if (table_init(&table, partition, store, error) < 0)
        return -1;
    enter_library();
    return leave_library(get_state(name, partition, &state) &&
                             (state == MAPPING_ABSENT ? create(name, &table, 0, &info) : reload(name, &table)),
                         partition, error);
}

static bool remove_when_unused(const char *name) {
    _cleanup_(dm_task_destroyp) Task *t = task_new(DM_DEVICE_REMOVE, name);

    return t && dm_task_deferred_remove(t) && dm_task_run(t);
}

static bool expose(const char *name, const PartitionConfig *partition, const Table *table, Exposure *ret) {
    /* It has the running root's label and UUID, and must not take over their links. */
    const uint16_t hidden = DM_UDEV_DISABLE_DM_RULES_FLAG | DM_UDEV_DISABLE_SUBSYSTEM_RULES_FLAG |
                            DM_UDEV_DISABLE_DISK_RULES_FLAG | DM_UDEV_DISABLE_OTHER_RULES_FLAG |
                            DM_UDEV_DISABLE_LIBRARY_FALLBACK;
    struct dm_info info;
    MappingState leftover;

    if (!get_state(name, partition, &leftover) || (leftover != MAPPING_ABSENT && !remove_when_unused(name)) ||
        !create(name, table, hidden, &info))
        return false;
    ret->path = xasprintf("/dev/dm-%u", info.minor);
    ret->fd = open(ret->path, O_RDONLY | O_CLOEXEC);
    return remove_when_unused(name) && ret->fd >= 0;
}

int mapping_expose(const PartitionConfig *partition, const Store *store, Exposure *ret, Error *error) {
    _cleanup_free_ char *name = xasprintf("update-engine-%s+new", partition->name);
    _cleanup_(table_done) Table table = {0};

    if (table_init(&table, partition, store, error) < 0)
        return -1;
    enter_library();
    return leave_library(expose(name, partition, &table, ret), partition, error);
}
#else
int mapping_get(_unused_ const PartitionConfig *partition, MappingState *ret, _unused_ Error *error) {
    *ret = MAPPING_ABSENT;
    return 0;
}

int mapping_load(_unused_ const PartitionConfig *partition, _unused_ const Store *store, Error *error) {
    return error_set(error, ERROR_DEVICE, "this build has no libdevmapper");
}

int mapping_expose(const PartitionConfig *partition, const Store *store, _unused_ Exposure *ret, Error *error) {
    return mapping_load(partition, store, error);
}
#endif
