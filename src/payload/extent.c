#include "payload/extent.h"

#include <inttypes.h>

#include "base/memory.h"
#include "base/text.h"

#define EXTENTS_SHOWN 6

void extents_append(Extents *list, uint64_t start, uint64_t count) {
    if (list->n > 0 && extent_end(list->items[list->n - 1]) == start)
        list->items[list->n - 1].count += count;
    else if (count > 0)
        *APPEND(list->items, list->n) = (Extent){start, count};
}

void extents_done(Extents *list) {
    free(list->items);
    *list = (Extents){0};
}

uint64_t extents_blocks(const Extents *list) {
    uint64_t blocks = 0;

    for (size_t i = 0; i < list->n; i++)
        blocks += list->items[i].count;
    return blocks;
}

uint64_t extents_end(const Extents *list) {
    uint64_t end = 0;

    for (size_t i = 0; i < list->n; i++)
        end = MAX(end, extent_end(list->items[i]));
    return end;
}

int extent_compare(const void *a, const void *b) {
    const Extent *x = a, *y = b;

    return (x->start > y->start) - (x->start < y->start);
}

int extent_compare_overlap(const void *a, const void *b) {
    return extent_overlaps(*(const Extent *) a, *(const Extent *) b) ? 0 : extent_compare(a, b);
}

char *extents_format(const Extents *list) {
    Buffer text = {0};

    for (size_t i = 0; i < MIN(list->n, EXTENTS_SHOWN); i++) {
        buffer_printf(&text, "%s%" PRIu64, i > 0 ? ", " : "", list->items[i].start);
        if (list->items[i].count > 1)
            buffer_printf(&text, "-%" PRIu64, extent_end(list->items[i]) - 1);
    }
    if (list->n > EXTENTS_SHOWN)
        buffer_printf(&text, ", ...");
    return buffer_take(&text);
}

char *extents_export(const Extents *list) {
    Buffer text = {0};

    for (size_t i = 0; i < list->n; i++)
        buffer_printf(&text, "%" PRIu64 "+%" PRIu64 " ", list->items[i].start, list->items[i].count);
    return buffer_take(&text);
}

bool extents_import(Extents *list, const char *text, uint64_t limit) {
    _cleanup_free_ char *copy = xstrdup(strempty(text));

    for (char *rest = copy, *word; !isempty(word = strsep(&rest, " "));) {
        Extent e;
        if (!parse_u64(strsep(&word, "+"), &e.start) || !parse_u64(word, &e.count) || !extent_fits(e, limit))
            return false;
        extents_append(list, e.start, e.count);
    }
    return true;
}
