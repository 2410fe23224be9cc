#include "payload/verity.h"

#include <inttypes.h>

#include "base/io-buffer.h"
#include "codec/fec.h"
#include "codec/hash-tree.h"

#define TREE_STEP_INPUT (8 * MIB)
#define READ_SIZE (512 * KIB)
/* A FEC step reads this much in each of some 250 places. */
#define FEC_READ_SIZE (64 * KIB)
#define FEC_PARITY_MAX MIB
#define SALT_SIZE_MAX 1024

/* Each level of the tree is a stage, and FEC the last. A step makes some blocks of a level, or some FEC rounds. */
typedef struct Plan {
    HashTree tree;
    uint64_t rounds;
    uint64_t blocks_per_step, rounds_per_step;
} Plan;

typedef struct Step {
    size_t stage;
    uint64_t first;
    size_t count;
} Step;

static bool init_tree(HashTree *t, const Verity *v, uint32_t block_size) {
    return hash_tree_init(t, v->algorithm, v->salt.data, v->salt.size, block_size, v->tree_data.count);
}

static uint64_t count_rounds(const Verity *v) {
    return DIV_ROUND_UP(v->fec_data.count, FEC_CODEWORD_SIZE - v->fec_roots);
}

static Plan make_plan(const Verity *v, uint32_t block_size) {
    Plan plan = {.blocks_per_step = 1, .rounds_per_step = 1};

    if (v->tree.count > 0 && init_tree(&plan.tree, v, block_size))
        plan.blocks_per_step = MAX(TREE_STEP_INPUT / block_size / hash_tree_fanout(&plan.tree), 1);
    if (v->fec.count > 0) {
        plan.rounds = count_rounds(v);
        plan.rounds_per_step = MIN(FEC_READ_SIZE, FEC_PARITY_MAX / v->fec_roots) / block_size;
    }
    return plan;
}

/* Returns the number of steps, and fills in *ret if the step is one of them. */
static size_t find_step(const Plan *plan, size_t step, Step *ret) {
    size_t total = 0;

    *ret = (Step){0};
    for (size_t stage = 0; stage <= plan->tree.n_levels; stage++) {
        bool fec = stage == plan->tree.n_levels;
        uint64_t units = fec ? plan->rounds : plan->tree.levels[stage].count;
        uint64_t per_step = fec ? plan->rounds_per_step : plan->blocks_per_step;
        size_t steps = (size_t) DIV_ROUND_UP(units, per_step);

        if (step >= total && step - total < steps) {
            uint64_t first = (step - total) * per_step;
            *ret = (Step){stage, first, (size_t) MIN(per_step, units - first)};
        }
        total += steps;
    }
    return total;
}

size_t verity_step_count(const Partition *p, uint32_t block_size) {
    Plan plan = make_plan(&p->verity, block_size);

    return find_step(&plan, 0, &(Step){0});
}

size_t verity_step_stage(const Partition *p, uint32_t block_size, size_t step) {
    Plan plan = make_plan(&p->verity, block_size);
    Step found;

    find_step(&plan, step, &found);
    return found.stage;
}

static int read_blocks(const ApplyContext *c, uint64_t first, size_t n, uint8_t *data, Error *error) {
    if (gate_pass(c->gate, error) < 0)
        return -1;
    if (device_read_uncached(c->target, first * c->block_size, data, n * c->block_size, error) < 0)
        return error_wrap(error, ERROR_VERITY, "cannot compute the verity data");
    return 0;
}

static int run_tree_step(const ApplyContext *c, const Verity *v, const HashTree *t, Step step, Error *error) {
    Extent input = step.stage == 0
                       ? v->tree_data
                       : (Extent){v->tree.start + t->levels[step.stage - 1].start, t->levels[step.stage - 1].count};
    uint64_t first = step.first * hash_tree_fanout(t);
    size_t n = (size_t) MIN(step.count * hash_tree_fanout(t), input.count - first);
    size_t size = step.count * c->block_size, per_read = READ_SIZE / c->block_size;
    _cleanup_io_buffer_ uint8_t *data = io_buffer_new(READ_SIZE + size);
    uint8_t *slots = memset(data + READ_SIZE, 0, size);

    for (size_t done = 0; done < n; done += per_read) {
        if (read_blocks(c, input.start + first + done, MIN(per_read, n - done), data, error) < 0)
            return -1;
        hash_tree_hash(t, data, MIN(per_read, n - done), slots + done * t->slot_size);
    }
    return device_write(c->target, (v->tree.start + t->levels[step.stage].start + step.first) * c->block_size, slots,
                        size, error);
}

/* Round r takes position j from block j * rounds + r, so neighbouring rounds read neighbouring blocks. */
static int run_fec_step(const ApplyContext *c, const Verity *v, uint64_t rounds, Step step, Error *error) {
    size_t size = step.count * c->block_size * v->fec_roots;
    _cleanup_io_buffer_ uint8_t *data = io_buffer_new(FEC_READ_SIZE + size);
    uint8_t *parity = memset(data + FEC_READ_SIZE, 0, size);
    _cleanup_(fec_freep) Fec *fec = fec_new(v->fec_roots);
    size_t position = 0;

    for (uint64_t block = step.first; block < v->fec_data.count; block += rounds, position++) {
        size_t n = (size_t) MIN(step.count, v->fec_data.count - block);
        if (read_blocks(c, v->fec_data.start + block, n, data, error) < 0)
            return -1;
        fec_add(fec, position, data, n * c->block_size, parity);
    }
    return device_write(c->target, (v->fec.start + step.first * v->fec_roots) * c->block_size, parity, size, error);
}

int verity_step_run(const ApplyContext *c, const Partition *p, size_t step, Error *error) {
    Plan plan = make_plan(&p->verity, c->block_size);
    Step found;

    if (step >= find_step(&plan, step, &found))
        return error_set(error, ERROR_VERITY, "there is no verity step %zu", step);
    if (found.stage < plan.tree.n_levels)
        return run_tree_step(c, &p->verity, &plan.tree, found, error);
    return run_fec_step(c, &p->verity, plan.rounds, found, error);
}

static int check_place(const char *what, Extent data, Extent result, uint64_t blocks, Error *error) {
    if (!extent_fits(data, blocks) || !extent_fits(result, blocks))
        return error_set(error, ERROR_PARTITION_INFO, "the %s or its data leaves the partition's %" PRIu64 " blocks",
                         what, blocks);
    if (extent_overlaps(data, result))
        return error_set(error, ERROR_PARTITION_INFO, "the %s overlaps its data", what);
    return 0;
}

static int check_size(const char *what, Extent result, uint64_t needed, Error *error) {
    if (result.count != needed)
        return error_set(error, ERROR_VERITY, "the %s has %" PRIu64 " blocks, but its data needs %" PRIu64, what,
                         result.count, needed);
    return 0;
}

static int check_tree(const Verity *v, uint32_t block_size, uint64_t blocks, Error *error) {
    HashTree tree;

    if (check_place("hash tree", v->tree_data, v->tree, blocks, error) < 0)
        return -1;
    if (!init_tree(&tree, v, block_size))
        return error_set(error, ERROR_VERITY, "the hash tree's algorithm '%.40s' is unknown", strempty(v->algorithm));
    if (v->salt.size > SALT_SIZE_MAX)
        return error_set(error, ERROR_VERITY, "the hash tree's salt is above the limit of %d bytes", SALT_SIZE_MAX);
    return check_size("hash tree", v->tree, tree.blocks, error);
}

static int check_fec(const Verity *v, uint32_t block_size, uint64_t blocks, Error *error) {
    if (check_place("FEC", v->fec_data, v->fec, blocks, error) < 0)
        return -1;
    if (v->tree.count > 0 && (extent_overlaps(v->fec, v->tree) || extent_overlaps(v->fec, v->tree_data)))
        return error_set(error, ERROR_PARTITION_INFO, "the FEC overlaps the hash tree or its data");
    if (v->fec_roots == 0 || v->fec_roots >= FEC_CODEWORD_SIZE || v->fec_roots > FEC_PARITY_MAX / block_size)
        return error_set(error, ERROR_VERITY, "FEC with %" PRIu32 " roots is not possible", v->fec_roots);
    return check_size("FEC", v->fec, count_rounds(v) * v->fec_roots, error);
}

static int check_unwritten(const Partition *p, Error *error) {
    for (size_t i = 0; i < p->n_operations; i++)
        for (size_t j = 0; j < p->operations[i].target.n; j++) {
            Extent target = p->operations[i].target.items[j];
            if (extent_overlaps(target, p->verity.tree) || extent_overlaps(target, p->verity.fec))
                return error_set(error, ERROR_PARTITION_INFO, "operation %zu writes where the verity data belongs", i);
        }
    return 0;
}

int verity_check(const Partition *p, uint32_t block_size, Error *error) {
    uint64_t blocks = p->new_image.size / block_size;
    const Verity *v = &p->verity;

    if ((v->tree.count > 0 && check_tree(v, block_size, blocks, error) < 0) ||
        (v->fec.count > 0 && check_fec(v, block_size, blocks, error) < 0))
        return -1;
    return check_unwritten(p, error);
}
