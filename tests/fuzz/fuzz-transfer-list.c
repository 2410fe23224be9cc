/* A list that is accepted must keep every command inside the device, the patches and its own source buffer. */
#include <assert.h>

#include "fuzz.h"
#include "recovery/block/transfer-list.h"
#include "recovery/bounds.h"

static void check_ranges(const RangeSet *set, uint64_t limit) {
    uint64_t blocks = 0;

    for (size_t i = 0; i < set->n_ranges; i++) {
        assert(set->ranges[i].start < set->ranges[i].end && set->ranges[i].end <= limit);
        blocks += set->ranges[i].end - set->ranges[i].start;
    }
    assert(blocks == set->blocks);
}

static void check_command(const TransferList *list, const Command *c) {
    check_ranges(&c->target, list->device_blocks);
    check_ranges(&c->source, list->device_blocks);
    check_ranges(&c->source_places, c->source_blocks);
    for (size_t i = 0; i < c->n_stashes; i++)
        check_ranges(&c->stashes[i].places, c->source_blocks);
    assert(c->patch_offset <= list->patch_bytes && c->patch_size <= list->patch_bytes - c->patch_offset);
    assert(c->source_blocks <= IN_MEMORY_MAX / RANGE_BLOCK_SIZE);
    assert(c->source_blocks == 0 || c->source.blocks == c->source_places.blocks);
    assert(c->kind != COMMAND_MOVE || c->source_blocks == c->target.blocks);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    _cleanup_(transfer_list_done) TransferList list = {0};
    Error error;

    if (transfer_list_parse(data, size, &list, &error) == 0)
        for (size_t i = 0; i < list.n_commands; i++)
            check_command(&list, &list.commands[i]);
    return 0;
}
