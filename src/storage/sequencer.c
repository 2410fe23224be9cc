#include "storage/sequencer.h"

#include <errno.h>
#include <fcntl.h>

#include "base/fileio.h"

#define PAGE 4096u
#define NO_PAGE SIZE_MAX

static void heap_push(Sequencer *s, Early early) {
    size_t i = s->n_early;

    *APPEND(s->heap, s->n_early) = early;
    for (; i > 0 && s->heap[(i - 1) / 2].offset > early.offset; i = (i - 1) / 2)
        s->heap[i] = s->heap[(i - 1) / 2];
    s->heap[i] = early;
}

static Early heap_pop(Sequencer *s) {
    Early first = s->heap[0], last = s->heap[--s->n_early];
    size_t i = 0;

    for (size_t child; (child = 2 * i + 1) < s->n_early; i = child) {
        child += child + 1 < s->n_early && s->heap[child + 1].offset < s->heap[child].offset;
        if (last.offset <= s->heap[child].offset)
            break;
        s->heap[i] = s->heap[child];
    }
    s->heap[i] = last;
    return first;
}

static size_t take_page(Sequencer *s) {
    return s->n_free > 0 ? s->free_pages[--s->n_free] : s->n_pages++;
}

/* Takes the next piece whose turn has come. Its page stays as it is until another is taken. */
static bool take_due(Sequencer *s, Early *ret) {
    if (s->n_early == 0 || s->heap[0].offset > s->position)
        return false;
    *ret = heap_pop(s);
    if (ret->page != NO_PAGE)
        *APPEND(s->free_pages, s->n_free) = ret->page;
    return true;
}

static int fail_file(const Sequencer *s, Error *error) {
    return error_errno(error, errno == ENOSPC ? ERROR_NO_SPACE : ERROR_WRITE, errno,
                       "cannot keep blocks in %s until their turn", s->folder);
}

static int put_aside(Sequencer *s, uint64_t offset, const uint8_t *data, uint64_t size, Error *error) {
    for (uint64_t done = 0; done < size; done += PAGE) {
        Early early = {offset + done, MIN(size - done, PAGE), NO_PAGE};

        if (!memory_is_zero(data + done, (size_t) early.size)) {
            if (s->n_pages == 0 && (s->fd = sequencer_open_file(s->folder)) < 0)
                return fail_file(s, error);
            early.page = take_page(s);
            if (pwrite_full(s->fd, data + done, (size_t) early.size, (uint64_t) early.page * PAGE) < 0)
                return fail_file(s, error);
        }
        heap_push(s, early);
    }
    return 0;
}

/* For a range that does not start beyond the position. */
static int pass_on(Sequencer *s, uint64_t offset, const uint8_t *data, uint64_t size, Error *error) {
    static const uint8_t zeros[PAGE];

    while (s->position < offset + size) {
        size_t n = (size_t) MIN(offset + size - s->position, data ? SIZE_MAX : PAGE);

        if (s->append(s->userdata, data ? data + (s->position - offset) : zeros, n, error) < 0)
            return -1;
        s->position += n;
    }
    return 0;
}

int sequencer_write(Sequencer *s, uint64_t offset, const void *data, uint64_t size, Error *error) {
    uint8_t page[PAGE];

    if (offset > s->position && data)
        return put_aside(s, offset, data, size, error);
    if (offset > s->position)
        heap_push(s, (Early){offset, size, NO_PAGE});
    else if (pass_on(s, offset, data, size, error) < 0)
        return -1;

    for (Early early; take_due(s, &early);) {
        bool stored = early.page != NO_PAGE;

        errno = ENODATA;
        if (stored &&
            pread_full(s->fd, page, (size_t) early.size, (uint64_t) early.page * PAGE) != (ssize_t) early.size)
            return fail_file(s, error);
        if (pass_on(s, early.offset, stored ? page : NULL, early.size, error) < 0)
            return -1;
    }
    /* Another target may need the room. */
    if (s->n_early == 0 && s->n_pages > 0) {
        closep(&s->fd);
        s->n_pages = s->n_free = 0;
    }
    return 0;
}

int sequencer_open_file(const char *folder) {
    return open(folder, O_TMPFILE | O_RDWR | O_CLOEXEC, 0600);
}

void sequencer_done(Sequencer *s) {
    if (s->n_pages > 0)
        closep(&s->fd);
    free(s->heap);
    free(s->free_pages);
}

static void rehearse(Sequencer *s, uint64_t offset, uint64_t size, bool is_zero) {
    if (offset <= s->position || is_zero)
        heap_push(s, (Early){offset, size, NO_PAGE});
    else
        for (uint64_t done = 0; done < size; done += PAGE)
            heap_push(s, (Early){offset + done, MIN(size - done, PAGE), take_page(s)});
    for (Early early; take_due(s, &early);)
        s->position = MAX(s->position, early.offset + early.size);
}

bool sequencer_measure(const Partition *partition, uint32_t block_size, uint64_t *ret) {
    _cleanup_(sequencer_done) Sequencer s = {.fd = -1};

    for (const Operation *op = partition->operations; op < partition->operations + partition->n_operations; op++)
        for (const Extent *e = op->target.items; e < op->target.items + op->target.n; e++)
            rehearse(&s, e->start * block_size, e->count * block_size,
                     !operation_has_data(op) && !operation_reads_source(op));
    *ret = (uint64_t) s.n_pages * PAGE;
    return s.position >= partition->new_image.size;
}
