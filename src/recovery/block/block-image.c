/* There is no checkpoint. A list writes each block once, so after a power cut it simply runs again, and skips the
 * commands whose target is right. What makes that safe:
 *
 *  - A block that a command has read is overwritten only once that command's output is synced.
 *  - A command that overwrites its own source first stashes it.
 *  - A stash is durable before the next command, and is removed only once its readers' output is synced.
 *  - An id can be stashed again after its "free", so a stash from an earlier run outlives any "free" which that run
 *    may have passed. It passed none that follows a command which is still undone. */
#include "recovery/block/block-image.h"

#include <inttypes.h>
#include <unistd.h>

#include "recovery/block/new-data.h"
#include "recovery/block/patch.h"
#include "recovery/block/stash.h"
#include "recovery/block/verity.h"

#define NEW_CHUNK_SIZE ((size_t) 1024 * 1024)

typedef struct StashSlot {
    Sha1 id;
    const Command *origin; /* the "stash" command, until the "free" */
    bool inherited;        /* from an earlier run */
} StashSlot;

typedef struct Runner {
    BlockImageJob *job;
    const Device *device;
    NewData *new_data;
    EntryReader *patches;
    StashSlot *slots;
    size_t n_slots;
    BlockMap unsynced_sources;
    bool has_unsynced_sources, found_undone_command;
} Runner;

static void runner_done(Runner *r) {
    new_data_free(r->new_data);
    entry_close(r->patches);
    free(r->slots);
    free(r->unsynced_sources.bits);
}

/* Passes a result on, and notes the cause if it is a failure. */
static int blame(Runner *r, Cause cause, int result) {
    if (result < 0)
        r->job->cause = cause;
    return result;
}

static int sync_device(Runner *r, Error *error) {
    if (blame(r, CAUSE_SYNC, device_sync(r->device, error)) < 0)
        return -1;
    memset(r->unsynced_sources.bits, 0, r->unsynced_sources.size);
    r->has_unsynced_sources = false;
    return 0;
}

static int prepare_to_write(Runner *r, const Command *c, Error *error) {
    return block_map_has_any(&r->unsynced_sources, &c->target) ? sync_device(r, error) : 0;
}

static int read_blocks(Runner *r, const RangeSet *set, Buffer *out, Error *error) {
    buffer_truncate(out, 0);
    uint8_t *data = buffer_extend(out, (size_t) (set->blocks * RANGE_BLOCK_SIZE));
    return blame(r, CAUSE_READ, ranges_read(set, r->device, data, error));
}

static StashSlot *find_slot(const Runner *r, Sha1 id) {
    for (size_t i = 0; i < r->n_slots; i++)
        if (sha1_equal(r->slots[i].id, id))
            return &r->slots[i];
    return NULL;
}

static int save_stash(Runner *r, Sha1 id, const Buffer *data, Error *error) {
    r->job->bytes_stashed += data->size;
    return blame(r, CAUSE_STASH, stash_save(r->job->stash_directory, id, data, error));
}

/* Returns 1, or 0 if the data is nowhere. The device has it as long as nothing was written there, as in a check. */
static int load_stash(Runner *r, Sha1 id, Buffer *out, Error *error) {
    const StashSlot *slot = find_slot(r, id);
    int found = blame(r, CAUSE_READ, stash_load(r->job->stash_directory, id, out, error));

    if (found != 0 || !r->job->verify_only || !slot || !slot->origin)
        return found;
    return read_blocks(r, &slot->origin->source, out, error) < 0 ? -1 : sha1_matches(out, id);
}

static int run_stash(Runner *r, const Command *c, Error *error) {
    _cleanup_(buffer_done) Buffer data = {0};
    StashSlot *slot = find_slot(r, c->source_hash);

    if (!slot)
        slot = APPEND(r->slots, r->n_slots);
    slot->id = c->source_hash;
    slot->origin = c;
    if (r->job->verify_only)
        return 0;

    int found = load_stash(r, c->source_hash, &data, error);
    if (found != 0)
        return MIN(found, 0);
    if (read_blocks(r, &c->source, &data, error) < 0)
        return -1;
    /* Other data is no error yet: the commands that would read it may be done already. */
    return sha1_matches(&data, c->source_hash) ? save_stash(r, c->source_hash, &data, error) : 0;
}

static int run_free(Runner *r, const Command *c, Error *error) {
    StashSlot *freed = find_slot(r, c->source_hash);

    if (freed)
        freed->origin = NULL;
    if (r->has_unsynced_sources && sync_device(r, error) < 0)
        return -1;
    for (size_t i = r->n_slots; i-- > 0;) {
        if (r->slots[i].origin || (r->slots[i].inherited && !r->found_undone_command))
            continue;
        if (!r->job->verify_only)
            stash_remove(r->job->stash_directory, r->slots[i].id);
        r->slots[i] = r->slots[--r->n_slots];
    }
    return 0;
}

/* Parts that cannot be found stay zero, and fail the source's hash. */
static int gather_source(Runner *r, const Command *c, Buffer *out, Error *error) {
    _cleanup_(buffer_done) Buffer part = {0};
    size_t size = (size_t) (c->source_blocks * RANGE_BLOCK_SIZE);

    if (c->n_stashes == 0 && c->source_places.n_ranges == 1)
        return read_blocks(r, &c->source, out, error);

    uint8_t *data = memset(buffer_extend(out, size), 0, size);
    if (read_blocks(r, &c->source, &part, error) < 0)
        return -1;
    ranges_scatter(&c->source_places, data, part.data);
    for (const StashUse *use = c->stashes; use && use < c->stashes + c->n_stashes; use++) {
        int found = load_stash(r, use->id, &part, error);

        if (found < 0)
            return -1;
        if (found && part.size >= use->places.blocks * RANGE_BLOCK_SIZE)
            ranges_scatter(&use->places, data, part.data);
    }
    return 0;
}

static int load_source(Runner *r, const Command *c, Buffer *out, Error *error) {
    if (gather_source(r, c, out, error) < 0)
        return -1;
    if (sha1_matches(out, c->source_hash))
        return 0;

    /* The command may have been cut off while it overwrote its own source. */
    int found = load_stash(r, c->source_hash, out, error);
    if (found < 0)
        return -1;
    if (found && out->size == c->source_blocks * RANGE_BLOCK_SIZE)
        return 0;
    return error_set(error, ERROR_GENERIC,
                     "%s holds neither the old blocks nor the new ones, so it is damaged or has another build",
                     r->device->path);
}

static int make_target(Runner *r, const Command *c, const Buffer *source, Buffer *out, Error *error) {
    _cleanup_(buffer_done) Buffer patch = {0};
    uint8_t *data = buffer_extend(&patch, (size_t) c->patch_size);

    if (blame(r, CAUSE_EXTRACT, entry_read_at(r->patches, c->patch_offset, data, patch.size, error)) < 0)
        return -1;
    return blame(
        r, CAUSE_PATCH,
        patch_apply(source, &patch, (size_t) (c->target.blocks * RANGE_BLOCK_SIZE), c->target_hash, out, error));
}

static int write_target(Runner *r, const Command *c, const Buffer *source, const Buffer *target, Error *error) {
    if (prepare_to_write(r, c, error) < 0)
        return -1;
    block_map_add(&r->unsynced_sources, &c->source);
    r->has_unsynced_sources = r->found_undone_command = true;

    bool overlaps = block_map_has_any(&r->unsynced_sources, &c->target);
    if (overlaps && save_stash(r, c->source_hash, source, error) < 0)
        return -1;
    if (blame(r, CAUSE_WRITE, ranges_write(&c->target, r->device, target->data, error)) < 0)
        return -1;
    r->job->bytes_written += target->size;
    if (!overlaps)
        return 0;

    if (sync_device(r, error) < 0)
        return -1;
    if (!find_slot(r, c->source_hash))
        stash_remove(r->job->stash_directory, c->source_hash);
    return 0;
}

static int run_transfer(Runner *r, const Command *c, Error *error) {
    _cleanup_(buffer_done) Buffer source = {0}, patched = {0};
    Sha1 present;

    if (blame(r, CAUSE_READ, ranges_hash(&c->target, r->device, &present, error)) < 0)
        return -1;
    if (sha1_equal(present, c->target_hash))
        return 0;
    if (load_source(r, c, &source, error) < 0)
        return -1;
    if (r->job->verify_only)
        return 0;
    if (c->kind != COMMAND_MOVE && make_target(r, c, &source, &patched, error) < 0)
        return -1;
    return write_target(r, c, &source, c->kind == COMMAND_MOVE ? &source : &patched, error);
}

static int run_new(Runner *r, const Command *c, Error *error) {
    _cleanup_free_ uint8_t *chunk = xmalloc((size_t) MIN(c->target.blocks * RANGE_BLOCK_SIZE, NEW_CHUNK_SIZE));
    uint64_t offset;
    size_t size;

    for (RangeCursor cursor = {.set = &c->target}; ranges_next(&cursor, NEW_CHUNK_SIZE, &offset, &size);) {
        if (blame(r, CAUSE_EXTRACT, new_data_read(r->new_data, chunk, size, error)) < 0 ||
            blame(r, CAUSE_WRITE, device_write(r->device, offset, chunk, size, error)) < 0)
            return -1;
        r->job->bytes_written += size;
    }
    return 0;
}

/* Erased blocks may hold anything, and zeros make the image the same on every device. */
static int run_zero(Runner *r, const Command *c, Error *error) {
    for (const Range *range = c->target.ranges; range < c->target.ranges + c->target.n_ranges; range++) {
        uint64_t size = (range->end - range->start) * RANGE_BLOCK_SIZE;

        if (blame(r, CAUSE_WRITE, device_zero(r->device, range->start * RANGE_BLOCK_SIZE, size, error)) < 0)
            return -1;
        if (c->kind == COMMAND_ZERO)
            r->job->bytes_written += size;
    }
    return 0;
}

static int run_command(Runner *r, const Command *c, Error *error) {
    switch (c->kind) {
    case COMMAND_MOVE:
    case COMMAND_BSDIFF:
    case COMMAND_IMGDIFF:
        return run_transfer(r, c, error);
    case COMMAND_STASH:
        return run_stash(r, c, error);
    case COMMAND_FREE:
        return run_free(r, c, error);
    case COMMAND_ABORT:
        return error_set(error, ERROR_GENERIC, "the list says to abort");
    default:
        break;
    }

    /* The rest need nothing of the old image. */
    if (r->job->verify_only)
        return 0;
    if (prepare_to_write(r, c, error) < 0)
        return -1;
    if (c->kind == COMMAND_HASH_TREE)
        return blame(r, CAUSE_HASH_TREE, verity_write_tree(c, r->device, error));
    return c->kind == COMMAND_NEW ? run_new(r, c, error) : run_zero(r, c, error);
}

/* Whatever can be known to fail fails here, before the first write. */
static int open_inputs(Runner *r, Error *error) {
    const BlockImageJob *job = r->job;
    const TransferList *list = job->list;
    Entry patches;

    if (list->device_blocks > r->device->size / RANGE_BLOCK_SIZE)
        return error_set(error, ERROR_GENERIC, "%s has %" PRIu64 " blocks, but the transfer list needs %" PRIu32,
                         r->device->path, r->device->size / RANGE_BLOCK_SIZE, list->device_blocks);
    if (package_find(job->package, job->patch_entry, &patches, error) < 0 ||
        entry_open(&patches, &r->patches, error) < 0)
        return -1;
    if (patches.size < list->patch_bytes)
        return error_set(error, ERROR_GENERIC, "%s is shorter than the transfer list needs", patches.name);
    return new_data_open(job->package, job->new_data_entry, list->new_blocks * RANGE_BLOCK_SIZE, &r->new_data, error);
}

/* After a kill, what looks done may be only in the page cache. */
static int take_over(Runner *r, Error *error) {
    _cleanup_free_ Sha1 *ids = NULL;
    size_t count = 0;

    r->unsynced_sources = block_map_new(r->job->list->device_blocks);
    if (blame(r, CAUSE_STASH, stash_take_over(r->job->stash_directory, &ids, &count, error)) < 0)
        return -1;
    for (size_t i = 0; i < count; i++)
        *APPEND(r->slots, r->n_slots) = (StashSlot){.id = ids[i], .inherited = true};
    return sync_device(r, error);
}

static int finish(Runner *r, Error *error) {
    if (sync_device(r, error) < 0)
        return -1;
    /* So that the script's own check of the result reads the medium. */
    device_forget(r->device, 0, 0);
    for (size_t i = 0; i < r->n_slots; i++)
        stash_remove(r->job->stash_directory, r->slots[i].id);
    rmdir(r->job->stash_directory);
    return 0;
}

int block_image_run(BlockImageJob *job, Error *error) {
    _cleanup_(runner_done) Runner r = {.job = job, .device = job->device};
    const TransferList *list = job->list;
    uint64_t blocks_done = 0;

    if (list->total_blocks == 0)
        return 0;
    if (open_inputs(&r, error) < 0 || (!job->verify_only && take_over(&r, error) < 0))
        return -1;
    for (size_t i = 0; i < list->n_commands; i++) {
        const Command *c = &list->commands[i];

        if (run_command(&r, c, error) < 0)
            return error_prefix(error, "transfer list, line %u", c->line);
        if (job->verify_only || c->kind == COMMAND_ERASE || c->target.blocks == 0)
            continue;
        blocks_done += c->target.blocks;
        job->on_progress(job->userdata, MIN((double) blocks_done / (double) list->total_blocks, 1));
    }
    return job->verify_only ? 0 : finish(&r, error);
}
