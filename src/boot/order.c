#include "boot/order.h"

#include "base/memory.h"

#define SPACES " \t"

static size_t position(const char *order, const char *name) {
    _cleanup_free_ char *copy = xstrdup(strempty(order));

    for (char *rest = copy, *word; (word = strsep(&rest, SPACES));)
        if (streq(word, name))
            return (size_t) (word - copy);
    return SIZE_MAX;
}

bool order_has(const char *order, const char *name) {
    return position(order, name) != SIZE_MAX;
}

int order_first(const BootContext *c, const char *order) {
    return position(order, c->names[1]) < position(order, c->names[0]);
}

static void add(Buffer *order, const char *name) {
    if (*name && !order_has(buffer_string(order), name))
        buffer_printf(order, "%s%s", order->size > 0 ? " " : "", name);
}

char *order_change(const BootContext *c, const char *order, const BootChange *change, bool drop_bad) {
    _cleanup_free_ char *copy = xstrdup(strempty(order));
    Buffer result = {0};

    if (change->first != SLOT_NONE)
        add(&result, c->names[change->first]);
    for (char *rest = copy, *word; (word = strsep(&rest, SPACES));) {
        int slot = boot_slot_named(c, word);
        if (slot == SLOT_NONE || change->marks[slot] != MARK_BAD || !drop_bad)
            add(&result, word);
    }
    for (int slot = 0; slot < N_SLOTS; slot++)
        if (change->marks[slot] == MARK_GOOD || change->marks[slot] == MARK_TRIAL)
            add(&result, c->names[slot]);
    return buffer_take(&result);
}
