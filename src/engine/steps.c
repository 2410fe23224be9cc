#include "engine/steps.h"

#include "payload/batch.h"

Step *steps_list(const Plan *plan, const Payload *payload, size_t *ret_count) {
    Step *steps = NULL;

    *ret_count = 0;
    for (size_t i = 0; i < payload->manifest->n_partitions; i++) {
        const Partition *partition = &payload->manifest->partitions[i];
        Target *target = plan_find_target(plan, partition->name);

        for (size_t j = 0; target && j < partition->n_operations; j++)
            *APPEND(steps, *ret_count) =
                (Step){&partition->operations[j], partition, target, target->volume.is_current ? NEED_DATA : NEED_ALL};
    }
    return steps;
}

bool step_takes_time(const Step *step) {
    return operation_has_data(step->operation) || operation_reads_source(step->operation);
}

bool step_is_distrusted(const Step *step) {
    const Target *t = step->target;

    return t->distrust_source && step->partition == t->partition &&
           (operation_reads_source(step->operation) || t->device->in_order);
}

uint64_t step_fetch_size(const Step *step) {
    return step->need == NEED_NOTHING ? 0 : step->operation->data_size;
}

uint64_t steps_fetch_size(const Step *steps, size_t n) {
    uint64_t size = 0;

    for (size_t i = 0; i < n; i++)
        size += step_fetch_size(&steps[i]);
    return size;
}

void steps_close_gaps(Step *steps, size_t n, uint64_t gap_max) {
    Step *before = NULL;

    for (size_t i = 0; i < n; i++) {
        if (step_fetch_size(&steps[i]) == 0)
            continue;
        if (before &&
            steps[i].operation->data_offset - before->operation->data_offset - before->operation->data_size <= gap_max)
            for (Step *s = before + 1; s < &steps[i]; s++)
                if (s->need == NEED_NOTHING)
                    s->need = NEED_DATA;
        before = &steps[i];
    }
}

Run steps_take_run(const Step *steps, size_t n, uint32_t block_size, uint64_t limit) {
    Run run = {.steps = steps};

    for (const Step *s = steps; s < steps + n && s->target == steps->target && s->need == steps->need; s++) {
        const Operation *op = s->operation;
        uint64_t size = extents_blocks(&op->target) * block_size, data_size = step_fetch_size(s);
        bool small = MAX(MAX(size, data_size), extents_blocks(&op->source) * block_size) < BATCH_OPERATION_LIMIT;
        bool gap = run.data_size > 0 && data_size > 0 && op->data_offset != run.data_offset + run.data_size;

        if (run.n > 0 && (!small || gap || MAX(run.size + size, run.data_size + data_size) > limit))
            break;
        if (run.data_size == 0)
            run.data_offset = op->data_offset;
        run.n++;
        run.size += size;
        run.data_size += data_size;
        if (!small)
            break;
    }
    return run;
}

static void append_all(Extents *to, const Extents *from) {
    for (size_t i = 0; i < from->n; i++)
        extents_append(to, from->items[i].start, from->items[i].count);
}

void cursor_advance(Payload *payload, size_t index, const Run *run, const PayloadHashes *hashes,
                    const Extents *damaged) {
    Cursor *cursor = &payload->cursor;
    const Step *first = run->steps;

    if (first->target->device->in_order && first->operation == first->partition->operations) {
        extents_done(&payload->restart.damaged);
        payload->restart = (Cursor){.next = index, .hashes = cursor->hashes, .has_gaps = cursor->has_gaps};
        append_all(&payload->restart.damaged, &cursor->damaged);
        payload->restart_until = index + first->partition->n_operations;
    }
    if (run->data_size > 0)
        cursor->hashes = *hashes;
    for (const Step *step = first; step < first + run->n; step++)
        cursor->has_gaps |= step_fetch_size(step) < step->operation->data_size;
    append_all(&cursor->damaged, damaged);
}
