#include "payload/token.h"

#include "base/memory.h"
#include "base/text.h"
#include "build-config.h"

#if HAVE_P11_KIT
#include <gnutls/pkcs11.h>
#include <p11-kit/p11-kit.h>
#include <p11-kit/uri.h>

typedef struct Session {
    CK_FUNCTION_LIST *module;
    CK_SESSION_HANDLE handle;
    CK_OBJECT_HANDLE key;
} Session;

static void session_done(Session *s) {
    if (s->module)
        s->module->C_CloseSession(s->handle);
}

static int session_open(Session *s, const char *uri, Error *error) {
    _cleanup_free_ char *private = xasprintf("pkcs11:type=private;%s", uri + strlen("pkcs11:"));
    void *module = NULL, *handle = NULL, *key = NULL;
    gnutls_pkcs11_obj_t object = NULL;
    int r = gnutls_pkcs11_obj_init(&object);

    if (r >= 0)
        r = gnutls_pkcs11_obj_import_url(object, private, GNUTLS_PKCS11_OBJ_FLAG_LOGIN);
    if (r >= 0)
        r = gnutls_pkcs11_obj_get_ptr(object, &module, &handle, &key, NULL, GNUTLS_PKCS11_OBJ_FLAG_LOGIN);
    if (object)
        gnutls_pkcs11_obj_deinit(object);
    if (r < 0)
        return error_advise(error, ERROR_KEYS, "check the token, then retry", "the token no longer offers it (%s)",
                            gnutls_strerror_name(r));
    *s = (Session){module, (CK_SESSION_HANDLE) handle, (CK_OBJECT_HANDLE) key};
    return 0;
}

/* Some tokens leave out a number's leading zeros. */
static int finish(CK_RV result, uint8_t *number, size_t got, size_t size, const char *advice, Error *error) {
    if (result != CKR_OK || got > size)
        return error_advise(error, ERROR_KEYS, advice, "the token does not decrypt with it (%s)",
                            p11_kit_strerror(result == CKR_OK ? CKR_BUFFER_TOO_SMALL : result));
    memmove(number + (size - got), number, got);
    memset(number, 0, size - got);
    return 0;
}

int token_rsa_invert(const char *uri, const uint8_t *number, size_t size, uint8_t *ret, Error *error) {
    _cleanup_(session_done) Session s = {0};
    CK_ULONG got = size;

    if (session_open(&s, uri, error) < 0)
        return -1;

    CK_RV result = s.module->C_DecryptInit(s.handle, &(CK_MECHANISM){CKM_RSA_X_509, NULL, 0}, s.key);
    if (result == CKR_OK)
        result = s.module->C_Decrypt(s.handle, (uint8_t *) number, size, ret, &got);
    return finish(result, ret, got, size, "use a key that has CKA_DECRYPT, on a token that has CKM_RSA_X_509", error);
}

int token_ecdh(const char *uri, const uint8_t *point, size_t point_size, uint8_t *ret, size_t size, Error *error) {
    _cleanup_(session_done) Session s = {0};
    CK_ECDH1_DERIVE_PARAMS parameters = {CKD_NULL, 0, NULL, point_size, (uint8_t *) point};
    CK_MECHANISM mechanism = {CKM_ECDH1_DERIVE, &parameters, sizeof(parameters)};
    CK_OBJECT_CLASS class = CKO_SECRET_KEY;
    CK_KEY_TYPE type = CKK_GENERIC_SECRET;
    CK_BBOOL yes = CK_TRUE, no = CK_FALSE;
    CK_ULONG wanted = size;
    /* An object that we may read, and that ends with the session. */
    CK_ATTRIBUTE template[] = {
        {CKA_CLASS, &class, sizeof(class)},       {CKA_KEY_TYPE, &type, sizeof(type)},
        {CKA_VALUE_LEN, &wanted, sizeof(wanted)}, {CKA_TOKEN, &no, sizeof(no)},
        {CKA_EXTRACTABLE, &yes, sizeof(yes)},     {CKA_SENSITIVE, &no, sizeof(no)},
    };
    CK_ATTRIBUTE value = {CKA_VALUE, ret, size};
    CK_OBJECT_HANDLE secret;

    if (session_open(&s, uri, error) < 0)
        return -1;

    CK_RV result = s.module->C_DeriveKey(s.handle, &mechanism, s.key, template, ELEMENTSOF(template), &secret);
    if (result == CKR_OK)
        result = s.module->C_GetAttributeValue(s.handle, secret, &value, 1);
    return finish(result, ret, value.ulValueLen, size,
                  "use a key that has CKA_DERIVE, on a token that has CKM_ECDH1_DERIVE", error);
}

char *token_pin_source(const char *uri) {
    P11KitUri *parsed = p11_kit_uri_new();
    char *path = NULL;

    if (parsed && p11_kit_uri_parse(uri, P11_KIT_URI_FOR_ANY, parsed) == P11_KIT_URI_OK)
        set_string(&path, p11_kit_uri_get_pin_source(parsed));
    p11_kit_uri_free(parsed);
    return path;
}
#else
char *token_pin_source(_unused_ const char *uri) {
    return NULL;
}

static int fail_absent(Error *error) {
    return error_advise(error, ERROR_KEYS, "use a key file, or a build with -Dpkcs11=enabled",
                        "this build cannot decrypt with a token");
}

int token_rsa_invert(_unused_ const char *uri, _unused_ const uint8_t *number, _unused_ size_t size,
                     _unused_ uint8_t *ret, Error *error) {
    return fail_absent(error);
}

int token_ecdh(_unused_ const char *uri, _unused_ const uint8_t *point, _unused_ size_t point_size,
               _unused_ uint8_t *ret, _unused_ size_t size, Error *error) {
    return fail_absent(error);
}
#endif
