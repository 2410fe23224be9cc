#pragma once

/* Which hook is holding an update up, and why. */

#include <limits.h>

#include "base/error.h"

typedef enum HookStage {
    HOOK_DOWNLOAD,
    HOOK_SWITCH,
    HOOK_REBOOT,
    HOOK_OFFER, /* a server leaves it to the device whether to take an update at all */
    N_HOOK_STAGES,
} HookStage;

typedef enum HookAnswer {
    HOOK_GO,
    HOOK_PENDING, /* it is taking its time */
    HOOK_LATER,
    HOOK_NO,
    N_HOOK_ANSWERS,
} HookAnswer;

/* All zeros is no hold. The strings are printable. */
typedef struct Hold {
    HookAnswer answer;
    HookStage stage;
    char hook[NAME_MAX + 1];
    char reason[384];
} Hold;

const char *hook_stage_name(HookStage stage);
const char *hook_answer_name(HookAnswer answer);

Hold hold_make(HookAnswer answer, HookStage stage, const char *hook, const char *reason);
/* The error that a "later" or a "no" ends a request with. */
void hold_to_error(const Hold *hold, Error *ret);

/* Under systemd a hold is kept in /run: it outlives the daemon's idle exits, not the boot, and wears no flash. */
void hold_save(const Hold *hold);
Hold hold_load(void);
