/* A file of authorities, a file of revocation lists and a signature block. The first two have their sizes before them.
 */
#include <assert.h>

#include "fuzz.h"

#include "payload/bounds.h"
#include "payload/signatures.h"

#define YEAR_2025 1735689600

static void take_file(const uint8_t **data, size_t *size, DerFile *ret) {
    size_t head = MIN(*size, 2), n = MIN((size_t) read_be(*data, head), *size - head);

    der_file_init(ret, *data + head, n);
    *data += head + n;
    *size -= head + n;
}

static void inspect_chain(_unused_ void *userdata, _unused_ size_t index, const Certificates *chain) {
    Error error;

    assert(chain->n >= 1 && chain->n <= CHAIN_LENGTH_MAX);
    for (size_t i = 0; i < chain->n; i++)
        assert(text_is_printable(certificate_subject(chain->items[i]).s) &&
               text_is_printable(certificate_issuer(chain->items[i]).s));
    chain_check(chain, NULL, &error);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    _cleanup_(der_file_done) DerFile roots = {0}, lists = {0};
    _cleanup_(buffer_done) Buffer der = {0};
    _cleanup_(trust_done) Trust trust = {0};
    Digest digest = sha256_of("signed", 6), other = sha256_of("not signed", 10);
    Signatory signatory;
    Error error = {0};

    take_file(&data, &size, &roots);
    take_file(&data, &size, &lists);
    for (int r; (r = der_file_next(&roots, "CERTIFICATE", &der, &error)) != 0;)
        if (r > 0)
            certificates_add(&trust.authorities.roots, der.data, der.size, &error);
    if (revocations_parse(&trust.authorities.revocations, &lists, &error) < 0)
        revocations_done(&trust.authorities.revocations);
    trust.authorities.revocations_path = xstrdup("lists");
    authorities_advance(&trust.authorities, revocations_date(&trust.authorities.revocations), "a list");
    trust_set_time(&trust, YEAR_2025, false);

    signatures_visit_chains(data, size, inspect_chain, NULL);
    *error.message = 0;
    if (signatures_verify(data, size, &digest, &trust, "fuzzed", &signatory, &error) < 0)
        assert(*error.message);
    else
        assert(signatures_verify(data, size, &other, &trust, "fuzzed", &signatory, &error) < 0);
    return 0;
}
