#include "fleet/hawkbit-consent.h"

#include "base/loop.h"
#include "engine/hooks.h"

typedef struct Consent {
    Hold hold;
    bool answered;
} Consent;

static void consent_on_pending(_unused_ void *userdata, _unused_ const Hold *hold) {
}

static void consent_on_answer(void *userdata, const Hold *hold) {
    *(Consent *) userdata = (Consent){*hold, true};
}

Hold hawkbit_ask_consent(const Config *config, const char *version, uint64_t size, int slot) {
    _cleanup_(sd_event_unrefp) sd_event *event = NULL;
    Consent consent = {0};
    const Question question = {.stage = HOOK_OFFER,
                               .version = version,
                               .size = size,
                               .slot = slot,
                               .unattended = true,
                               .on_pending = consent_on_pending,
                               .on_answer = consent_on_answer,
                               .userdata = &consent};

    loop_check(sd_event_new(&event));
    Pool *pool = pool_new(event, 1);
    Hooks *hooks = hooks_ask(event, config, pool, &question);

    while (!consent.answered)
        loop_check(sd_event_run(event, UINT64_MAX));
    hooks_free(hooks);
    pool_free(pool);
    return consent.hold;
}
