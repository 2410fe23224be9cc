#include "engine/compressors.h"

#include "base/log.h"
#include "base/textfile.h"

/* The number that follows the label in one of the kernel's files, or UINT64_MAX. */
static uint64_t read_figure(const char *path, const char *label, uint64_t unit) {
    _cleanup_free_ char *text = NULL;
    Error ignored;
    char *end;

    const char *line = text_read_file(path, 64 * KIB, &text, &ignored) < 0 ? NULL : strstr(text, label);
    if (!line)
        return UINT64_MAX;

    uint64_t value = strtoull(line + strlen(label), &end, 10);
    return end == line + strlen(label) ? UINT64_MAX : value * unit;
}

/* What the machine has to spare, within the limit of our control group. */
static uint64_t available_memory(void) {
    uint64_t spare = read_figure("/proc/meminfo", "MemAvailable:", KIB);
    _cleanup_free_ char *groups = NULL;
    Error ignored;

    const char *group =
        text_read_file("/proc/self/cgroup", 64 * KIB, &groups, &ignored) < 0 ? NULL : strstr(groups, "0::/");
    if (!group)
        return spare;

    _cleanup_free_ char *path = xasprintf("/sys/fs/cgroup%.*s/memory.max", (int) strcspn(group + 3, "\n"), group + 3);
    return MIN(spare, read_figure(path, "", 1));
}

/* The formats of the operations that would get us killed, at each attempt anew. */
static uint32_t find_unaffordable(const Manifest *m, Error *error) {
    uint64_t available = available_memory(), most = 0;
    uint32_t formats = 0;

    for (const Partition *p = m->partitions; p < m->partitions + m->n_partitions; p++)
        for (const Operation *op = p->operations; op < p->operations + p->n_operations; op++)
            if (op->type == OP_RECOMPRESS && op->memory > available) {
                formats |= op->formats;
                most = MAX(most, op->memory);
            }
    if (formats != 0)
        error_advise(error, ERROR_SOURCE, "lower --recompress-memory, or name the full payload in FALLBACK_URL",
                     "compressing needs %s of memory, and this device has %s to spare", format_size(most).s,
                     format_size(available).s);
    return formats;
}

int compressors_check(Plan *plan, Gate *gate, Error *error) {
    /* The other kinds apply no operation. */
    if (plan->kind != PLAN_INSTALL && plan->kind != PLAN_QUERY)
        return 0;

    for (size_t i = 0; i < plan->n_payloads; i++) {
        Payload *p = plan->payloads[i];
        uint32_t needed = 0;

        for (size_t j = 0; j < p->manifest->n_partitions; j++)
            needed |= partition_formats(&p->manifest->partitions[j]);
        /* First, since the sample takes the compressor's memory too. */
        p->unfit_formats = needed != 0 ? find_unaffordable(p->manifest, error) : 0;
        p->unfit_formats |=
            recompression_find_unfit(&p->manifest->recompression, needed & ~p->unfit_formats, gate, error);
        if (p->unfit_formats == 0)
            continue;
        if (gate_pass(gate, error) < 0 || !p->headers.fallback_url)
            return -1;
        log_warning("Taking some parts from FALLBACK_URL, because %s.", error->message);
    }
    return 0;
}
