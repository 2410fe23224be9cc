#include "net/keeper.h"

#include "base/log.h"
#include "base/text.h"

#define DELAY_MAX_USEC (300 * USEC_PER_SEC)

static bool keeper_on_message(void *userdata, Message *m) {
    Keeper *k = userdata;

    if (m->type != MESSAGE_PONG)
        return k->spec.on_message(k->spec.userdata, m);
    if (!k->pinged)
        return false;
    k->pinged = false;
    netchild_expect(k->child, 0);
    return message_end(m);
}

static void keeper_on_end(void *userdata, const Error *error) {
    Keeper *k = userdata;
    bool lasted = now_usec() - k->started_usec > DELAY_MAX_USEC;

    k->delay_usec = lasted ? USEC_PER_SEC : MIN(MAX(2 * k->delay_usec, USEC_PER_SEC), DELAY_MAX_USEC);
    log_warning("Starting the child to %s again in %s: %s.", net_role_name(k->spec.role),
                format_duration(k->delay_usec / USEC_PER_SEC).s, error->message);
    netchild_free(TAKE_PTR(k->child));
    timer_arm(&k->restart, k->delay_usec);
    k->spec.on_end(k->spec.userdata, error);
}

static void start_child(void *userdata) {
    Keeper *k = userdata;
    NetChildSpec spec = {k->spec.config, k->spec.role, 0, keeper_on_message, keeper_on_end, k};
    Error error;

    k->pinged = false;
    k->started_usec = now_usec();
    if (k->get_fd)
        spec.pass_fd = k->get_fd(k->spec.userdata, &error);
    if (spec.pass_fd < 0)
        keeper_on_end(k, &error);
    else
        k->child = netchild_new(k->restart.event, &spec, &k->setup);
}

void keeper_start(Keeper *k, sd_event *event, const NetChildSpec *spec, KeeperGetFd get_fd, Buffer *setup) {
    *k = (Keeper){.spec = *spec, .get_fd = get_fd, .setup = *setup};
    *setup = (Buffer){0};
    timer_init(&k->restart, event, start_child, k);
    start_child(k);
}

void keeper_stop(Keeper *k) {
    netchild_free(TAKE_PTR(k->child));
    timer_stop(&k->restart);
    buffer_done(&k->setup);
}

void keeper_ping(Keeper *k) {
    if (!k->child || k->pinged)
        return;
    k->pinged = true;
    netchild_send(k->child, MESSAGE_PING, NULL);
    netchild_expect(k->child, k->spec.config->sharing.peer_timeout + NETCHILD_GRACE_USEC);
}
