#include "base/pool.h"

#include <assert.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/queue.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/loop.h"
#include "base/memory.h"

#define STACK_SIZE (1 * MIB)
#define BACKGROUND_NICE 6

typedef struct Job {
    JobRun run;
    JobDone done;
    void *userdata;
    bool failed;
    Error error;
    STAILQ_ENTRY(Job) link;
} Job;

struct Pool {
    /* The loop's. */
    sd_event_source *source;
    pthread_t *threads;
    unsigned n_threads, max_threads, n_jobs;

    bool background;
    int event_fd;
    pthread_mutex_t mutex;
    pthread_cond_t wake;
    STAILQ_HEAD(, Job) waiting, finished;
    bool closing;
};

static void *worker(void *userdata) {
    Pool *p = userdata;

    /* On Linux each thread has a nice value of its own. */
    if (p->background)
        setpriority(PRIO_PROCESS, 0, getpriority(PRIO_PROCESS, 0) + BACKGROUND_NICE);
    pthread_mutex_lock(&p->mutex);
    while (!p->closing) {
        Job *job = STAILQ_FIRST(&p->waiting);
        if (!job) {
            pthread_cond_wait(&p->wake, &p->mutex);
            continue;
        }
        STAILQ_REMOVE_HEAD(&p->waiting, link);
        pthread_mutex_unlock(&p->mutex);

        job->failed = job->run && job->run(job->userdata, &job->error) < 0;

        pthread_mutex_lock(&p->mutex);
        STAILQ_INSERT_TAIL(&p->finished, job, link);
        pthread_mutex_unlock(&p->mutex);
        eventfd_write(p->event_fd, 1);
        pthread_mutex_lock(&p->mutex);
    }
    pthread_mutex_unlock(&p->mutex);
    return NULL;
}

/* One job a dispatch: the bus gets its turn in between, and the callback may free the pool. */
static int pool_on_finished(_unused_ sd_event_source *source, int fd, _unused_ uint32_t events, void *userdata) {
    Pool *p = userdata;
    eventfd_t count;

    if (eventfd_read(fd, &count) < 0)
        return 0;
    pthread_mutex_lock(&p->mutex);
    _cleanup_free_ Job *job = STAILQ_FIRST(&p->finished);
    STAILQ_REMOVE_HEAD(&p->finished, link);
    pthread_mutex_unlock(&p->mutex);

    p->n_jobs--;
    if (job->done)
        job->done(job->userdata, job->failed ? &job->error : NULL);
    return 0;
}

Pool *pool_new(sd_event *event, unsigned max_threads) {
    Pool *p = NEW(Pool, 1);

    *p = (Pool){
        .threads = NEW(pthread_t, max_threads),
        .max_threads = max_threads,
        .event_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK | EFD_SEMAPHORE),
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .wake = PTHREAD_COND_INITIALIZER,
    };
    STAILQ_INIT(&p->waiting);
    STAILQ_INIT(&p->finished);
    loop_check(p->event_fd < 0 ? -errno
                               : sd_event_add_io(event, &p->source, p->event_fd, EPOLLIN, pool_on_finished, p));
    return p;
}

void pool_set_background(Pool *p) {
    p->background = true;
}

static void start_thread(Pool *p) {
    pthread_attr_t attributes;
    sigset_t all, saved;

    /* Signals are the loop's business. */
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &saved);
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_SIZE);
    int r = pthread_create(&p->threads[p->n_threads], &attributes, worker, p);
    pthread_attr_destroy(&attributes);
    pthread_sigmask(SIG_SETMASK, &saved, NULL);

    if (r == 0)
        p->n_threads++;
    else if (p->n_threads == 0)
        loop_check(-r);
}

void pool_submit(Pool *p, JobRun run, JobDone done, void *userdata) {
    Job *job = NEW(Job, 1);

    job->run = run;
    job->done = done;
    job->userdata = userdata;
    if (++p->n_jobs > p->n_threads && p->n_threads < p->max_threads)
        start_thread(p);

    pthread_mutex_lock(&p->mutex);
    STAILQ_INSERT_TAIL(&p->waiting, job, link);
    pthread_mutex_unlock(&p->mutex);
    pthread_cond_signal(&p->wake);
}

bool pool_is_idle(const Pool *p) {
    return p->n_jobs == 0;
}

void pool_free(Pool *p) {
    if (!p)
        return;
    assert(pool_is_idle(p));

    pthread_mutex_lock(&p->mutex);
    p->closing = true;
    pthread_cond_broadcast(&p->wake);
    pthread_mutex_unlock(&p->mutex);
    for (unsigned i = 0; i < p->n_threads; i++)
        pthread_join(p->threads[i], NULL);

    sd_event_source_disable_unref(p->source);
    close(p->event_fd);
    free(p->threads);
    free(p);
}
