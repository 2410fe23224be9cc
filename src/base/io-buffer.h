#pragma once

/* Buffers for direct I/O that come and go. They are aligned, and are reused from one stretch of huge pages where the
 * kernel has those: a transfer is then one segment for the medium, instead of one for each page. From any thread. */

#include "base/memory.h"

_allocates_ void *io_buffer_new(size_t size);
void io_buffer_free(void *p);
/* Gives the memory back to the system, if no buffer is in use. */
void io_buffers_trim(void);

static inline void io_buffer_freep(void *p) {
    io_buffer_free(*(void **) p);
}
#define _cleanup_io_buffer_ _cleanup_(io_buffer_freep)
