#include "payload/kem.h"

#include <nettle/ecc-curve.h>
#include <nettle/ecc.h>
#include <nettle/rsa.h>

#include "payload/cipher.h"
#include "payload/keyring.h"
#include "payload/token.h"

#define POINT_UNCOMPRESSED 4

/* nettle and GMP free numbers as they are. */
static void number_wipe(mpz_t n) {
    size_t limbs = mpz_size(n);

    if (limbs > 0)
        explicit_bzero(mpz_limbs_modify(n, (mp_size_t) limbs), limbs * sizeof(mp_limb_t));
}

static void number_done(mpz_t *n) {
    number_wipe(*n);
    mpz_clear(*n);
}

static void scalar_done(struct ecc_scalar *s) {
    explicit_bzero(s->p, (size_t) ecc_size(s->ecc) * sizeof(mp_limb_t));
    ecc_scalar_clear(s);
}

static void point_done(struct ecc_point *p) {
    explicit_bzero(p->p, (size_t) ecc_size_a(p->ecc) * sizeof(mp_limb_t));
    ecc_point_clear(p);
}

static void rsa_private_done(struct rsa_private_key *k) {
    mpz_ptr numbers[] = {k->p, k->q, k->a, k->b, k->c};

    for (size_t i = 0; i < ELEMENTSOF(numbers); i++)
        number_wipe(numbers[i]);
    rsa_private_key_clear(k);
}

/* Takes over what GnuTLS exported. */
static void number_take(mpz_t n, gnutls_datum_t *datum) {
    nettle_mpz_set_str_256_u(n, datum->size, datum->data);
    explicit_bzero(datum->data, datum->size);
    gnutls_free(datum->data);
}

static void value_set(KemValue *v, size_t size, const mpz_t n) {
    nettle_mpz_get_str_256(v->size = size, v->bytes, n);
}

void kem_value_wipe(KemValue *v) {
    explicit_bzero(v, sizeof(*v));
}

static int fail_damaged_key(Error *error) {
    return error_advise(error, ERROR_KEYS, "copy it again", "the key is damaged");
}

static int fail_encapsulation(const char *fault, Error *error) {
    return error_set(error, ERROR_MANIFEST, "the payload's entry for it is %s", fault);
}

static int rsa_load_public(gnutls_pubkey_t key, struct rsa_public_key *ret, Error *error) {
    gnutls_datum_t n, e;

    if (gnutls_pubkey_export_rsa_raw(key, &n, &e) < 0)
        return fail_damaged_key(error);
    number_take(ret->n, &n);
    number_take(ret->e, &e);
    /* With an exponent of 1, the encapsulation would be the secret. */
    if (!rsa_public_key_prepare(ret) || ret->size > KEM_SIZE_MAX || mpz_cmp_ui(ret->e, 3) < 0 || mpz_even_p(ret->e))
        return fail_damaged_key(error);
    return 0;
}

static int rsa_encapsulate(gnutls_pubkey_t key, KemValue *ret_encapsulation, KemValue *ret_secret, Error *error) {
    _cleanup_(rsa_public_key_clear) struct rsa_public_key public;
    _cleanup_(number_done) mpz_t z, c;

    rsa_public_key_init(&public);
    mpz_init(z);
    mpz_init(c);
    if (rsa_load_public(key, &public, error) < 0)
        return -1;
    nettle_mpz_random(z, NULL, secret_random, public.n);
    mpz_powm_sec(c, z, public.e, public.n);
    value_set(ret_secret, public.size, z);
    value_set(ret_encapsulation, public.size, c);
    return 0;
}

static int rsa_invert(gnutls_privkey_t key, const struct rsa_public_key *public, const mpz_t c, KemValue *ret,
                      Error *error) {
    _cleanup_(rsa_private_done) struct rsa_private_key private;
    _cleanup_(number_done) mpz_t z;
    gnutls_datum_t p, q, coefficient, dp, dq;

    rsa_private_key_init(&private);
    mpz_init(z);
    if (gnutls_privkey_export_rsa_raw(key, NULL, NULL, NULL, &p, &q, &coefficient, &dp, &dq) < 0)
        return fail_damaged_key(error);
    number_take(private.p, &p);
    number_take(private.q, &q);
    number_take(private.a, &dp);
    number_take(private.b, &dq);
    number_take(private.c, &coefficient);
    /* It is blinded, and checks its result. */
    if (!rsa_private_key_prepare(&private) || private.size != public->size ||
        !rsa_compute_root_tr(public, &private, NULL, secret_random, z, c))
        return fail_damaged_key(error);
    value_set(ret, public->size, z);
    return 0;
}

static int rsa_decapsulate(const PrivateKey *key, const uint8_t *encapsulation, size_t size, KemValue *ret,
                           Error *error) {
    _cleanup_(rsa_public_key_clear) struct rsa_public_key public;
    _cleanup_(number_done) mpz_t c;

    rsa_public_key_init(&public);
    nettle_mpz_init_set_str_256_u(c, size, encapsulation);
    if (rsa_load_public(key->public_key, &public, error) < 0)
        return -1;
    if (size != public.size || mpz_sgn(c) == 0 || mpz_cmp(c, public.n) >= 0)
        return fail_encapsulation("no number below its modulus", error);
    if (key->uri)
        return token_rsa_invert(key->uri, encapsulation, ret->size = size, ret->bytes, error);
    return rsa_invert(key->private_key, &public, c, ret, error);
}

/* NULL for a key on no curve that we take. Both have the cofactor 1, so every point on them is a good one. */
static const struct ecc_curve *curve_of(gnutls_pubkey_t key) {
    KeyKind kind = key_kind(key);

    return kind == KEY_P256 ? nettle_get_secp_256r1() : kind == KEY_P384 ? nettle_get_secp_384r1() : NULL;
}

static size_t coordinate_size(const struct ecc_curve *curve) {
    return DIV_ROUND_UP(ecc_bit_size(curve), 8);
}

static void ec_agree(const struct ecc_scalar *ours, const struct ecc_point *theirs, KemValue *ret) {
    _cleanup_(point_done) struct ecc_point shared;
    _cleanup_(number_done) mpz_t x;

    ecc_point_init(&shared, ours->ecc);
    mpz_init(x);
    ecc_point_mul(&shared, ours, theirs);
    ecc_point_get(&shared, x, NULL);
    value_set(ret, coordinate_size(ours->ecc), x);
}

static int ec_encapsulate(gnutls_pubkey_t key, const struct ecc_curve *curve, KemValue *ret_encapsulation,
                          KemValue *ret_secret, Error *error) {
    _cleanup_(scalar_done) struct ecc_scalar ephemeral;
    _cleanup_(point_done) struct ecc_point point;
    _cleanup_(number_done) mpz_t x, y;
    size_t size = coordinate_size(curve);
    gnutls_datum_t raw_x, raw_y;

    ecc_scalar_init(&ephemeral, curve);
    ecc_point_init(&point, curve);
    mpz_init(x);
    mpz_init(y);
    if (gnutls_pubkey_export_ecc_raw(key, NULL, &raw_x, &raw_y) < 0)
        return fail_damaged_key(error);
    number_take(x, &raw_x);
    number_take(y, &raw_y);
    if (!ecc_point_set(&point, x, y))
        return fail_damaged_key(error);
    ecc_scalar_random(&ephemeral, NULL, secret_random);
    ec_agree(&ephemeral, &point, ret_secret);

    ecc_point_mul_g(&point, &ephemeral);
    ecc_point_get(&point, x, y);
    *ret_encapsulation = (KemValue){{POINT_UNCOMPRESSED}, 1 + 2 * size};
    nettle_mpz_get_str_256(size, ret_encapsulation->bytes + 1, x);
    nettle_mpz_get_str_256(size, ret_encapsulation->bytes + 1 + size, y);
    return 0;
}

/* False unless it is on the curve. */
static bool point_decode(const uint8_t *data, size_t size, struct ecc_point *ret) {
    size_t half = coordinate_size(ret->ecc);

    if (size != 1 + 2 * half || data[0] != POINT_UNCOMPRESSED)
        return false;

    _cleanup_(number_done) mpz_t x, y;
    nettle_mpz_init_set_str_256_u(x, half, data + 1);
    nettle_mpz_init_set_str_256_u(y, half, data + 1 + half);
    return ecc_point_set(ret, x, y);
}

static int ec_decapsulate(const PrivateKey *key, const struct ecc_curve *curve, const uint8_t *encapsulation,
                          size_t size, KemValue *ret, Error *error) {
    _cleanup_(scalar_done) struct ecc_scalar private;
    _cleanup_(point_done) struct ecc_point point;
    _cleanup_(number_done) mpz_t k;
    gnutls_datum_t raw;

    ecc_scalar_init(&private, curve);
    ecc_point_init(&point, curve);
    mpz_init(k);
    if (!point_decode(encapsulation, size, &point))
        return fail_encapsulation("no point on its curve", error);
    if (key->uri)
        return token_ecdh(key->uri, encapsulation, size, ret->bytes, ret->size = coordinate_size(curve), error);

    if (gnutls_privkey_export_ecc_raw(key->private_key, NULL, NULL, NULL, &raw) < 0)
        return fail_damaged_key(error);
    number_take(k, &raw);
    if (!ecc_scalar_set(&private, k))
        return fail_damaged_key(error);
    ec_agree(&private, &point, ret);
    return 0;
}

int kem_check_key(gnutls_pubkey_t key, Error *error) {
    unsigned bits = 0;
    int algorithm = gnutls_pubkey_get_pk_algorithm(key, &bits);

    if (curve_of(key) || (key_kind(key) == KEY_RSA && bits <= 8 * KEM_SIZE_MAX))
        return 0;
    return error_advise(error, ERROR_KEYS, KEM_KEY_ADVICE, "nothing can be encrypted to a %u-bit %s key", bits,
                        strempty(gnutls_pk_algorithm_get_name((gnutls_pk_algorithm_t) algorithm)));
}

int kem_encapsulate(gnutls_pubkey_t key, KemValue *ret_encapsulation, KemValue *ret_secret, Error *error) {
    const struct ecc_curve *curve = curve_of(key);

    if (kem_check_key(key, error) < 0)
        return -1;
    return curve ? ec_encapsulate(key, curve, ret_encapsulation, ret_secret, error)
                 : rsa_encapsulate(key, ret_encapsulation, ret_secret, error);
}

int kem_decapsulate(const PrivateKey *key, const uint8_t *encapsulation, size_t size, KemValue *ret_secret,
                    Error *error) {
    const struct ecc_curve *curve = curve_of(key->public_key);

    if (kem_check_key(key->public_key, error) < 0)
        return -1;
    return curve ? ec_decapsulate(key, curve, encapsulation, size, ret_secret, error)
                 : rsa_decapsulate(key, encapsulation, size, ret_secret, error);
}
