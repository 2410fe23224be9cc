#include "engine/steps.h"

Step *steps_list(const Plan *plan, const Payload *payload, size_t *ret_count) {
    Step *steps = NULL;

    *ret_count = 0;
    for (size_t i = 0; i < payload->manifest->n_partitions; i++) {
        const Partition *partition = &payload->manifest->partitions[i];
        Target *target = plan_find_target(plan, partition->name);

        for (size_t j = 0; target && j < partition->n_operations; j++)
            *APPEND(steps, *ret_count) = (Step){&partition->operations[j], partition, target, NEED_ALL};
    }
    return steps;
}

bool step_takes_time(const Step *step) {
    return operation_has_data(step->operation) || operation_reads_source(step->operation);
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
