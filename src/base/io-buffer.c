#include "base/io-buffer.h"

#include <pthread.h>
#include <sys/mman.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, size) ((void) 0)
#define ASAN_UNPOISON_MEMORY_REGION(address, size) ((void) 0)
#endif

#define HUGE_PAGE ((size_t) (2 * MIB))
#define UNIT ((size_t) (64 * KIB))
/* Only the part that is used takes memory. What does not fit comes from the heap. */
#define N_UNITS ((size_t) 512)

static struct {
    pthread_mutex_t mutex;
    uint8_t *base;
    uint16_t lengths[N_UNITS]; /* of the buffer that starts at each unit, or 0 */
} arena = {.mutex = PTHREAD_MUTEX_INITIALIZER};

static bool arena_map(void) {
    uint8_t *p = mmap(NULL, N_UNITS * UNIT + HUGE_PAGE, PROT_READ | PROT_WRITE,
                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

    if (p == MAP_FAILED)
        return false;
    arena.base = p + -(uintptr_t) p % HUGE_PAGE;
    madvise(arena.base, N_UNITS * UNIT, MADV_HUGEPAGE);
    /* After a fork, older kernels let a direct read that is under way land in the child's copy. */
    madvise(arena.base, N_UNITS * UNIT, MADV_DONTFORK);
    return true;
}

/* The lowest place that fits, so that the same pages serve again. */
static uint8_t *arena_take(size_t units) {
    for (size_t start = 0, at = 0; at < N_UNITS;)
        if (arena.lengths[at] > 0)
            start = at += arena.lengths[at];
        else if (++at - start == units) {
            arena.lengths[start] = (uint16_t) units;
            return arena.base + start * UNIT;
        }
    return NULL;
}

void *io_buffer_new(size_t size) {
    size_t units = DIV_ROUND_UP(MAX(size, 1), UNIT);

    pthread_mutex_lock(&arena.mutex);
    uint8_t *p = arena.base || arena_map() ? arena_take(units) : NULL;
    pthread_mutex_unlock(&arena.mutex);
    if (!p)
        return xmalloc_aligned(size);
    ASAN_POISON_MEMORY_REGION(p, units * UNIT);
    ASAN_UNPOISON_MEMORY_REGION(p, size);
    return p;
}

void io_buffer_free(void *p) {
    pthread_mutex_lock(&arena.mutex);
    size_t unit = ((uintptr_t) p - (uintptr_t) arena.base) / UNIT;
    bool is_ours = arena.base && unit < N_UNITS;
    if (is_ours) {
        ASAN_POISON_MEMORY_REGION(p, arena.lengths[unit] * UNIT);
        arena.lengths[unit] = 0;
    }
    pthread_mutex_unlock(&arena.mutex);
    if (!is_ours)
        free(p);
}

void io_buffers_trim(void) {
    pthread_mutex_lock(&arena.mutex);
    if (arena.base && memory_is_zero(arena.lengths, sizeof(arena.lengths)))
        madvise(arena.base, N_UNITS * UNIT, MADV_DONTNEED);
    pthread_mutex_unlock(&arena.mutex);
}
