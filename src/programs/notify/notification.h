#pragma once

/* One desktop notification that is replaced in place. */

#include "base/bus.h"

typedef enum Urgency {
    URGENCY_LOW,
    URGENCY_NORMAL,
    URGENCY_CRITICAL,
} Urgency;

typedef struct Content {
    const char *summary, *body;
    const char *const *actions; /* key, label, key, label..., NULL */
    int percent;                /* or -1 */
    Urgency urgency;
} Content;

typedef struct Notification {
    sd_bus *bus;
    uint32_t id; /* 0 while none is shown */
    char *server;
    bool acted, dismissed;
    void (*on_action)(void *userdata, const char *key);
    void *userdata;
} Notification;

/* The bus and the callback must be set. */
int notification_listen(Notification *n, Error *error);
int notification_show(Notification *n, const Content *content, Error *error);
void notification_close(Notification *n);
void notification_done(Notification *n);
