#include "engine/compressors.h"

#include "base/log.h"

int compressors_check(Plan *plan, Gate *gate, Error *error) {
    /* The other kinds apply no operation. */
    if (plan->kind != PLAN_INSTALL && plan->kind != PLAN_QUERY)
        return 0;

    for (size_t i = 0; i < plan->n_payloads; i++) {
        Payload *p = plan->payloads[i];
        uint32_t needed = 0;

        for (size_t j = 0; j < p->manifest->n_partitions; j++)
            needed |= partition_formats(&p->manifest->partitions[j]);
        p->unfit_formats = recompression_find_unfit(&p->manifest->recompression, needed, gate, error);
        if (p->unfit_formats == 0)
            continue;
        if (gate_pass(gate, error) < 0 || !p->headers.fallback_url)
            return -1;
        log_warning("Taking some parts from FALLBACK_URL, because %s.", error->message);
    }
    return 0;
}
