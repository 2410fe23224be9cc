/* What the harness's own tests record: a sanitized program that writes from threads while it forks, uses stdio,
 * and keeps a checkpoint as the engine does. Run it in a folder that holds a file "slot" of 64 blocks. */
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/device.h"
#include "base/fileio.h"

#define N_THREADS 4
#define N_ROUNDS 16

typedef struct Writer {
    pthread_t thread;
    const Device *slot;
    unsigned block;
} Writer;

static void check(bool condition, const char *what) {
    if (!condition) {
        perror(what);
        _exit(EXIT_FAILURE);
    }
}

static void *write_block(void *userdata) {
    const Writer *w = userdata;
    _cleanup_free_ void *data = memset(xmalloc_aligned(DEVICE_ALIGNMENT), (int) w->block + 1, DEVICE_ALIGNMENT);
    Error error;

    check(device_write(w->slot, (uint64_t) w->block * DEVICE_ALIGNMENT, data, DEVICE_ALIGNMENT, &error) == 0, "write");
    return NULL;
}

static void append_from_child(void) {
    pid_t pid = fork();
    int status;

    if (pid == 0)
        _exit(write_full(open("forks", O_WRONLY | O_CREAT | O_APPEND, 0644), "x", 1) < 0);
    check(pid > 0 && waitpid(pid, &status, 0) == pid && status == 0, "fork");
}

int main(void) {
    _cleanup_(device_freep) Device *slot = NULL;
    Error error;

    check(device_open("slot", DEVICE_WRITE, &slot, &error) == 0, "open");
    for (unsigned done = 0; done < N_ROUNDS * N_THREADS;) {
        Writer writers[N_THREADS];

        for (unsigned i = 0; i < N_THREADS; i++) {
            writers[i] = (Writer){.slot = slot, .block = done++};
            check(pthread_create(&writers[i].thread, NULL, write_block, &writers[i]) == 0, "thread");
        }
        append_from_child();
        for (unsigned i = 0; i < N_THREADS; i++)
            pthread_join(writers[i].thread, NULL);

        _cleanup_free_ char *text = xasprintf("%u", done);
        check(device_sync(slot, &error) == 0, "sync");
        check(write_file_atomic("checkpoint", text, strlen(text), 0644, &error) == 0, "checkpoint");
    }

    /* More than a buffer, so that stdio also writes on its own. */
    FILE *stream = fopen("stdio", "we");
    check(stream && fprintf(stream, "%10000s", "end") > 0 && fflush(stream) == 0 && fsync(fileno(stream)) == 0 &&
              fclose(stream) == 0 && sync_parent_directory("stdio", &error) == 0,
          "stdio");
    return EXIT_SUCCESS;
}
