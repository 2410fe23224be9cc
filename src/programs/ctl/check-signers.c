/* The part of the check verb that is about keys, authorities and revocation lists. */
#include "payload/trust.h"
#include "programs/ctl/check.h"

#define SECONDS_PER_DAY 86400

static void check_authority(Checker *c, const Authorities *a, gnutls_x509_crt_t root) {
    time_t end = gnutls_x509_crt_get_expiration_time(root);
    Label name = certificate_subject(root);
    Error error;
    int lists = authorities_count_lists(a, root, &error);

    if (lists < 0 || authorities_check_root(a, root, &error) < 0) {
        fail_with(c, &error);
        return;
    }
    pass(c, "Trusted authority: '%s'.", name.s);
    if (end < MAX(a->time, time(NULL)))
        warn(c, "The authority '%s' expired on %s, and is trusted all the same; take it out of %s to end that.", name.s,
             format_date(end).s, c->config->trust.authorities);
    if (lists == 0 && a->revocations.n > 0)
        warn(c, "Nothing that '%s' issued itself can be revoked; add its list to %s.", name.s, a->revocations_path);
}

static void check_list(Checker *c, const Authorities *a, gnutls_x509_crl_t list) {
    time_t made = gnutls_x509_crl_get_this_update(list), next = gnutls_x509_crl_get_next_update(list);
    Label name = revocation_list_issuer(list);

    pass(c, "Revocation list of '%s', made on %s; entries: %d.", name.s, format_date(made).s,
         gnutls_x509_crl_get_crt_count(list));
    if (next >= 0 && next < MAX(a->time, time(NULL)))
        warn(c, "The list of '%s' was due for renewal on %s; it still counts, but may lack entries.", name.s,
             format_date(next).s);
    if (!revocation_list_names_key(list))
        warn(c,
             "The list of '%s' does not name its key, so it looks damaged once that authority has a new one; make "
             "it with authorityKeyIdentifier=keyid.",
             name.s);
}

static void check_time(Checker *c, const Authorities *a) {
    if (a->source)
        pass(c, "Certificates that expired before %s are refused, going by %s.", format_date((time_t) a->time).s,
             a->source);
    if (a->time - SECONDS_PER_DAY > time(NULL))
        warn(c,
             "That is later than the clock; unless the clock is wrong, current certificates may be refused, so mend "
             "the date of %s.",
             a->source);
    if (!c->config->trust.clock && c->config->build_time < BUILD_TIME_PLAUSIBLE)
        warn(c, "Whoever can set the clock back can use an expired certificate; give BUILD_TIMESTAMP= or BuildTime=.");
}

static void check_authorities(Checker *c, const Authorities *a) {
    for (size_t i = 0; i < a->roots.n; i++)
        check_authority(c, a, a->roots.items[i]);
    for (size_t i = 0; i < a->revocations.n; i++)
        check_list(c, a, a->revocations.lists[i]);
    check_time(c, a);
}

void check_signers(Checker *c) {
    _cleanup_(trust_done) Trust trust = {0};
    const Config *config = c->config;
    Error ignored;

    /* Each part's fault is told below, also where the other part would do. */
    trust_load(&trust, config, &ignored);
    if (trust.keyring.n_keys > 0) {
        _cleanup_free_ char *fingerprints = keyring_describe(&trust.keyring);
        pass(c, "Trusted keys: %s.", fingerprints);
    } else if (trust.keys_fault.code != ERROR_NONE && !config->allow_unsigned)
        fail_with(c, &trust.keys_fault);

    if (trust.authorities.roots.n > 0)
        check_authorities(c, &trust.authorities);
    else if (config->trust.authorities)
        fail_with(c, &trust.authorities_fault);
    else if (config->trust.revocations)
        fail(c, "Revocations= has no effect on plain keys; set Authorities=, or take a key out of Keys= to revoke it.");
}
