#include "payload/trust.h"

#include "base/log.h"

void trust_set_time(Trust *t, uint64_t build_time, bool use_clock) {
    authorities_advance(&t->authorities, (int64_t) MIN(build_time, INT64_MAX), "the build time");
    /* With no build time, nothing else might ever expire a certificate. */
    if (use_clock || build_time < BUILD_TIME_PLAUSIBLE)
        authorities_advance(&t->authorities, time(NULL), "the clock");
}

int trust_load(Trust *t, const Config *config, Error *error) {
    *t = (Trust){0};
    if (config->trust.authorities &&
        authorities_load(&t->authorities, config->trust.authorities, config->trust.revocations, error) < 0)
        t->authorities_fault = *error;
    trust_set_time(t, config->build_time, config->trust.clock);
    if ((!config->trust.authorities || keyring_is_present(config->keys)) &&
        keyring_load(&t->keyring, config->keys, error) < 0)
        t->keys_fault = *error;

    const Error *fault = t->authorities_fault.code != ERROR_NONE ? &t->authorities_fault : &t->keys_fault;
    if (trust_is_empty(t)) {
        *error = *fault;
        return -1;
    }
    if (fault->code != ERROR_NONE)
        log_warning("Trusting no %s: %s.", fault == &t->keys_fault ? "plain key" : "authority", fault->message);
    return 0;
}

void trust_done(Trust *t) {
    keyring_done(&t->keyring);
    authorities_done(&t->authorities);
}

bool trust_is_empty(const Trust *t) {
    return t->keyring.n_keys == 0 && t->authorities.roots.n == 0;
}
