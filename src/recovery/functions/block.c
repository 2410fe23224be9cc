/* Functions on the blocks of a partition. */
#include <inttypes.h>
#include <time.h>

#include "recovery/block/block-image.h"
#include "recovery/functions/functions.h"

#define EXT4_SUPERBLOCK 0x400
#define EXT4_MOUNT_TIME 0x2c
#define EXT4_MOUNT_COUNT 0x34
#define EXT4_MAGIC 0x38

static void send_progress(void *userdata, double fraction) {
    updater_send(userdata, "set_progress %.4f", fraction);
}

/* Named after the list too, so that another package cannot take away what an interrupted one still needs. */
static char *stash_directory_for(const Call *call) {
    const Buffer *device = &call->arguments[0].bytes, *list = &call->arguments[1].bytes;

    return xasprintf("%s/%.16s-%.16s", call_updater(call)->stash_directory,
                     sha1_hex(sha1_of(device->data, device->size)).s, sha1_hex(sha1_of(list->data, list->size)).s);
}

static int check_block_image(Call *call, size_t index, Error *error) {
    const char *text = call_text(call, index);

    if (index == 1 && !call->arguments[index].blob && *text && !strchr(text, '\n'))
        return call_refuse(call, error,
                           "'%.60s' is no transfer list; get an entry's contents with package_extract_file()", text);
    return 0;
}

/* (device, transfer list, name of the new data, name of the patches) */
static int run_block_image(Call *call, Error *error) {
    _cleanup_(transfer_list_done) TransferList list = {0};
    _cleanup_(device_freep) Device *device = NULL;
    _cleanup_free_ char *stash_directory = stash_directory_for(call);
    bool verify = streq(call->name, "block_image_verify");
    int (*fail)(Call *, Cause, const Error *) = verify ? call_fail : call_fail_write;
    Updater *u = call_updater(call);

    if (transfer_list_parse(call_text(call, 1), call->arguments[1].bytes.size, &list, error) < 0)
        return fail(call, CAUSE_ARGUMENTS, error);
    if (call_open_device(call, call_text(call, 0), verify ? DEVICE_READ : DEVICE_WRITE, &device, error) < 0)
        return fail(call, CAUSE_OPEN, error);

    BlockImageJob job = {&list,
                         device,
                         u->package,
                         call_text(call, 2),
                         call_text(call, 3),
                         stash_directory,
                         verify,
                         .on_progress = send_progress,
                         .userdata = u};
    if (block_image_run(&job, error) < 0)
        return fail(call, job.cause, error);
    if (!verify) {
        updater_send(u, "log bytes_written_%s: %" PRIu64, basename(call_text(call, 0)), job.bytes_written);
        updater_send(u, "log bytes_stashed_%s: %" PRIu64, basename(call_text(call, 0)), job.bytes_stashed);
    }
    return call_return_bool(call, true);
}

/* Scripts try this after a failed check, and have their own message for when it does not help. */
static int run_block_image_recover(Call *call, Error *error) {
    error_set(error, ERROR_GENERIC, "repair from error-correction data is not supported");
    return call_fail(call, CAUSE_FEC, error);
}

static int check_range_sha1(Call *call, size_t index, Error *error) {
    _cleanup_(ranges_done) RangeSet set = {0};

    return index == 1 && ranges_parse(call_text(call, index), &set, error) < 0
               ? call_abort(call, CAUSE_ARGUMENTS, error)
               : 0;
}

static int run_range_sha1(Call *call, Error *error) {
    _cleanup_(ranges_done) RangeSet set = {0};
    _cleanup_(device_freep) Device *device = NULL;
    Sha1 hash;

    if (ranges_parse(call_text(call, 1), &set, error) < 0)
        return call_abort(call, CAUSE_ARGUMENTS, error);
    if (call_open_device(call, call_text(call, 0), DEVICE_READ, &device, error) < 0)
        return call_fail(call, CAUSE_OPEN, error);
    if (ranges_hash(&set, device, &hash, error) < 0)
        return call_fail(call, CAUSE_READ, error);
    return call_return(call, sha1_hex(hash).s);
}

/* Tells the usual reason why an image differs from its build: it was mounted for writing. */
static int run_check_first_block(Call *call, Error *error) {
    _cleanup_(device_freep) Device *device = NULL;
    uint8_t superblock[EXT4_MAGIC + 2];
    char date[64];
    struct tm tm;

    if (call_open_device(call, call_text(call, 0), DEVICE_READ, &device, error) < 0)
        return call_fail(call, CAUSE_OPEN, error);
    if (device_read(device, EXT4_SUPERBLOCK, superblock, sizeof(superblock), error) < 0)
        return call_fail(call, CAUSE_READ, error);

    uint64_t count = read_le(superblock + EXT4_MOUNT_COUNT, 2);
    time_t when = (time_t) read_le(superblock + EXT4_MOUNT_TIME, 4);
    if (read_le(superblock + EXT4_MAGIC, 2) == 0xef53 && count > 0 && gmtime_r(&when, &tm) &&
        strftime(date, sizeof(date), "%F %T UTC", &tm) > 0)
        updater_print(call_updater(call), "Device was remounted R/W %" PRIu64 " times\nLast remount happened on %s",
                      count, date);
    return call_return_bool(call, true);
}

static int check_wipe_block_device(Call *call, size_t index, Error *error) {
    return index == 1 ? check_not_negative(call, index, error) : 0;
}

static int run_wipe_block_device(Call *call, Error *error) {
    _cleanup_(device_freep) Device *device = NULL;
    int64_t size;

    if (call_integer(call, 1, 0, INT64_MAX, &size, error) < 0)
        return -1;
    if (call_open_device(call, call_text(call, 0), DEVICE_WRITE, &device, error) < 0)
        return call_fail_write(call, CAUSE_OPEN, error);
    if (device_zero(device, 0, (uint64_t) size, error) < 0 || device_sync(device, error) < 0)
        return call_fail_write(call, CAUSE_WRITE, error);
    return call_return_bool(call, true);
}

static int refuse_dynamic_partitions(_unused_ Call *call, Error *error) {
    return error_set(error, ERROR_GENERIC, "Android's dynamic partitions do not exist on this system");
}

const Function block_functions[] = {
    {"block_image_recover", run_block_image_recover, 2, 2, 0, NULL},
    {"block_image_update", run_block_image, 4, 4, 0, check_block_image},
    {"block_image_verify", run_block_image, 4, 4, 0, check_block_image},
    {"check_first_block", run_check_first_block, 1, 1, 0, NULL},
    {"map_partition", refuse_dynamic_partitions, 0, ANY_NUMBER, FUNCTION_UNSUPPORTED, NULL},
    {"range_sha1", run_range_sha1, 2, 2, 0, check_range_sha1},
    {"unmap_partition", refuse_dynamic_partitions, 0, ANY_NUMBER, FUNCTION_UNSUPPORTED, NULL},
    {"update_dynamic_partitions", refuse_dynamic_partitions, 0, ANY_NUMBER, FUNCTION_UNSUPPORTED, NULL},
    {"wipe_block_device", run_wipe_block_device, 2, 2, 0, check_wipe_block_device},
    {0},
};
