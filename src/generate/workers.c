#include "generate/workers.h"

#include <pthread.h>

#include "base/memory.h"

typedef struct Batch {
    const Workers *workers;
    const char *label;
    Task task;
    void *userdata;
    pthread_mutex_t mutex;
    size_t n, started, finished;
    size_t failed; /* the lowest index that failed, or n */
    Error *error;
} Batch;

static void *work(void *userdata) {
    Batch *b = userdata;

    pthread_mutex_lock(&b->mutex);
    while (b->started < b->failed) {
        size_t index = b->started++;
        Error error;

        pthread_mutex_unlock(&b->mutex);
        int r = b->task(b->userdata, index, &error);
        pthread_mutex_lock(&b->mutex);

        if (r < 0 && index < b->failed) {
            b->failed = index;
            *b->error = error;
        }
        if (r >= 0 && b->label && b->workers->report)
            b->workers->report(b->workers->userdata, b->label, (double) ++b->finished / (double) b->n);
    }
    pthread_mutex_unlock(&b->mutex);
    return NULL;
}

int workers_run(const Workers *w, const char *label, size_t n, Task task, void *userdata, Error *error) {
    Batch b = {w, label, task, userdata, PTHREAD_MUTEX_INITIALIZER, .n = n, .failed = n, .error = error};
    _cleanup_free_ pthread_t *threads = NEW(pthread_t, w->threads);
    size_t n_threads = 0;

    /* The caller is a worker too, so a thread that cannot be started only costs time. */
    while (n_threads + 1 < MIN(w->threads, n) && pthread_create(&threads[n_threads], NULL, work, &b) == 0)
        n_threads++;
    work(&b);
    for (size_t i = 0; i < n_threads; i++)
        pthread_join(threads[i], NULL);
    return b.failed < n ? -1 : 0;
}
