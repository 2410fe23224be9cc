/* A file, a block device, or a pipe or socket that is read forwards only. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/pool.h"
#include "fetch/transport.h"
#include "fetch/url.h"

#define PIPE_POLL_MSEC 100

typedef struct FileFetcher {
    Fetcher fetcher;
    Pool *lane;

    /* The lane's while a pull is pending. */
    char *url;
    int fd;
    bool opened;
    uint64_t size;     /* unknown for a pipe */
    uint64_t position; /* of a pipe */
    Pull pull;
    size_t got;
} FileFetcher;

static int fail_read(const FileFetcher *f, Error *error) {
    return error_errno(error, ERROR_TRANSFER, errno, "cannot read %s", f->fetcher.name);
}

static int open_source(FileFetcher *f, Error *error) {
    struct stat st;

    if (f->url && f->fd < 0) {
        _cleanup_free_ char *path = url_to_path(f->url);
        f->fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    }
    if (f->fd < 0 && f->url) {
        error_errno(error, ERROR_TRANSFER, errno, "cannot open %s", f->fetcher.name);
        error->advice = "check the path";
        return -1;
    }
    if (fstat(f->fd, &st) < 0)
        return fail_read(f, error);

    f->size = S_ISREG(st.st_mode) ? (uint64_t) st.st_size : FETCH_SIZE_UNKNOWN;
    if (S_ISBLK(st.st_mode))
        f->size = (uint64_t) lseek(f->fd, 0, SEEK_END);
    posix_fadvise(f->fd, 0, 0, POSIX_FADV_SEQUENTIAL);
    posix_fadvise(f->fd, 0, 0, POSIX_FADV_NOREUSE);
    f->opened = true;
    return 0;
}

/* Gives up after a short wait, with the code that has the pull repeated, so that a silent writer cannot hold us. */
static int read_pipe(FileFetcher *f, Error *error) {
    if (f->pull.offset < f->position)
        return error_advise(error, ERROR_TRANSFER, "pass a file, or payload.bin itself",
                            "%s is a pipe, which cannot go back", f->fetcher.name);
    if (poll(&(struct pollfd){f->fd, POLLIN, 0}, 1, PIPE_POLL_MSEC) <= 0)
        return error_set(error, ERROR_CANCELLED, "no data yet");

    uint64_t skip = f->pull.offset - f->position;
    ssize_t n = read(f->fd, f->pull.data, skip > 0 ? (size_t) MIN(skip, f->pull.size) : f->pull.size);
    if (n < 0 && errno != EAGAIN)
        return fail_read(f, error);
    if (n > 0)
        f->position += (uint64_t) n;
    if (n < 0 || (n > 0 && skip > 0))
        return error_set(error, ERROR_CANCELLED, "no data yet");
    f->got = (size_t) n;
    return 0;
}

static int file_read(void *userdata, Error *error) {
    FileFetcher *f = userdata;

    if (!f->opened && open_source(f, error) < 0)
        return -1;
    if (f->size == FETCH_SIZE_UNKNOWN)
        return read_pipe(f, error);

    ssize_t n = f->pull.offset < f->size ? pread_full(f->fd, f->pull.data, f->pull.size, f->pull.offset) : 0;
    if (n < 0)
        return fail_read(f, error);
    f->got = (size_t) n;
    return 0;
}

static void file_on_read(void *userdata, const Error *error) {
    FileFetcher *f = userdata;

    if (f->opened)
        f->fetcher.size = f->size;
    fetcher_pulled(&f->fetcher, f->got, error);
}

static void file_pull(Fetcher *fetcher, Pull pull) {
    FileFetcher *f = CONTAINER_OF(fetcher, FileFetcher, fetcher);

    f->pull = pull;
    f->got = 0;
    pool_submit(f->lane, file_read, file_on_read, f);
}

/* A pull is short anyway. */
static void file_interrupt(_unused_ Fetcher *fetcher) {
}

static void file_done(Fetcher *fetcher) {
    FileFetcher *f = CONTAINER_OF(fetcher, FileFetcher, fetcher);

    pool_free(f->lane);
    closep(&f->fd);
    free(f->url);
}

Fetcher *file_fetcher_new(sd_event *event, const char *url, int fd) {
    static const Transport transport = {file_pull, file_interrupt, file_done};
    FileFetcher *f = NEW(FileFetcher, 1);

    f->fetcher.transport = &transport;
    f->lane = pool_new(event, 1);
    f->fd = fd < 0 ? -1 : fcntl(fd, F_DUPFD_CLOEXEC, 3);
    f->url = fd < 0 ? xstrdup(url) : NULL;
    return &f->fetcher;
}
