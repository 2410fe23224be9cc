/* hawkBit's replies, and the feedback that repeats their text. */
#include <assert.h>

#include "fetch/url.h"
#include "fleet/hawkbit-body.h"
#include "fleet/hawkbit-reply.h"
#include "fuzz.h"

static void try_action(const Buffer *reply, HawkbitLink link) {
    _cleanup_(hawkbit_action_done) HawkbitAction action = {0};
    const Order *order = &action.order;
    Error error;

    if (hawkbit_read_action(reply, link, &action, &error) < 0)
        return;
    assert(hawkbit_is_id(order->id) && (order->urls || order->refusal.code != ERROR_NONE));
    for (char **url = order->urls; url && *url; url++)
        assert(url_is_http(*url) && text_is_printable(*url));

    _cleanup_free_ char *body = hawkbit_write_feedback(order->id, "closed", "failure", 1, order->refusal.message);
    assert(text_is_printable(body) && !strpbrk(body, "<>"));
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    _cleanup_(hawkbit_base_done) HawkbitBase base = {0};
    _cleanup_(order_done) Order cancel = {0};
    _cleanup_(buffer_done) Buffer reply = {0};
    _cleanup_free_ char *id = NULL;
    Error error = {0};

    buffer_append(&reply, data, size);
    hawkbit_read_refusal(&reply, &error);
    assert(text_is_printable(error.message));
    hawkbit_read_base(&reply, &base, &error);
    hawkbit_read_cancel(&reply, &cancel, &id, &error);
    try_action(&reply, LINK_DEPLOYMENT);
    try_action(&reply, LINK_CONFIRMATION);
    return 0;
}
