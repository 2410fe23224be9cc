#pragma once

/* RAUC's lists of boot names, such as "A B". Other names in them are kept. NULL is the empty list. */

#include "boot/backend.h"

bool order_has(const char *order, const char *name);
/* The slot that is named earlier. */
int order_first(const BootContext *c, const char *order);
/* The list after a change. Bad slots are taken out of it if drop_bad is set. */
char *order_change(const BootContext *c, const char *order, const BootChange *change, bool drop_bad);
