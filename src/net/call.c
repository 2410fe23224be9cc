#include "net/call.h"

typedef struct Caller {
    const NetCall *call;
    NetChild *child;
    bool answered, ended;
    Error *error;
} Caller;

static bool caller_on_message(void *userdata, Message *m) {
    Caller *c = userdata;
    const NetCall *call = c->call;

    if (c->answered)
        return false;
    if (m->type != MESSAGE_RESULT)
        return call->on_question && call->on_question(call->userdata, c->child, m);
    c->answered = call->on_result(call->userdata, m);
    return c->answered;
}

static void caller_on_end(void *userdata, const Error *error) {
    Caller *c = userdata;

    c->ended = true;
    *c->error = *error;
}

int net_call(const NetCall *call, const Buffer *setup, Error *error) {
    _cleanup_(sd_event_unrefp) sd_event *event = NULL;
    Caller c = {.call = call, .error = error};
    const NetChildSpec spec = {call->config, call->role, 0, caller_on_message, caller_on_end, &c};

    loop_check(sd_event_new(&event));
    c.child = netchild_new(event, &spec, setup);
    netchild_expect(c.child, call->timeout_usec + NETCHILD_GRACE_USEC);
    while (!c.answered && !c.ended)
        loop_check(sd_event_run(event, UINT64_MAX));
    netchild_free(c.child);
    return c.answered ? 0 : -1;
}
