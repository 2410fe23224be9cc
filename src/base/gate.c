#include "base/gate.h"

static void set_flag(Gate *g, bool *flag, bool value) {
    pthread_mutex_lock(&g->mutex);
    *flag = value;
    pthread_cond_broadcast(&g->changed);
    pthread_mutex_unlock(&g->mutex);
}

void gate_suspend(Gate *g, bool suspended) {
    set_flag(g, &g->suspended, suspended);
}

void gate_cancel(Gate *g) {
    set_flag(g, &g->cancelled, true);
}

int gate_pass(Gate *g, Error *error) {
    if (!g)
        return 0;

    pthread_mutex_lock(&g->mutex);
    while (g->suspended && !g->cancelled)
        pthread_cond_wait(&g->changed, &g->mutex);
    bool cancelled = g->cancelled;
    pthread_mutex_unlock(&g->mutex);
    if (cancelled)
        *error = error_cancelled;
    return cancelled ? -1 : 0;
}
