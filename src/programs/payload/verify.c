/* "update-payload verify": checks a payload's hashes, signatures and source. */
#include "base/cpu.h"
#include "base/fileio.h"
#include "base/log.h"
#include "generate/extract.h"
#include "payload/bounds.h"
#include "payload/envelope.h"
#include "programs/payload/commands.h"

static const char help[] = "Usage: update-payload verify PAYLOAD [--key FILE|FOLDER...] [--authorities FILE]\n"
                           "Checks the manifest, the size and every hash of a payload or OTA zip.\n"
                           "\n"
                           "  --key FILE|FOLDER     one of these public keys must have signed it; may be repeated\n"
                           "  --authorities FILE    or a certificate from one of these,\n"
                           "  --revocations FILE    that none of these lists revokes,\n"
                           "  --build-time SECONDS  and that a system built then accepts (default: now)\n"
                           "  --properties FILE     it must match this payload_properties.txt\n"
                           "  --old FOLDER          a delta must apply to these images, named NAME.img\n"
                           "  --decryption-key KEY  this private key or PKCS#11 object must open it\n";

typedef struct Arguments {
    const char *payload, *properties, *old_folder, *decryption_key;
    TrustArguments trust;
} Arguments;

static int load_properties(const char *path, Properties *ret, Error *error) {
    _cleanup_(buffer_done) Buffer text = {0};

    if (read_file(path, PROPERTIES_SIZE_MAX, &text, error) < 0)
        return -1;
    return properties_merge_text(ret, text.data, text.size, error);
}

static int check_encryption(const Arguments *a, Manifest *m, Error *error) {
    if (a->decryption_key && !manifest_is_encrypted(m))
        return error_advise(error, ERROR_GENERIC, "make it with --encrypt-to", "the payload is not encrypted");
    /* The hashes of the source are encrypted too. */
    return a->decryption_key || (a->old_folder && manifest_is_delta(m)) ? unlock_manifest(m, a->decryption_key, error)
                                                                        : 0;
}

static void print_encryption(const Manifest *m) {
    _cleanup_free_ char *recipients = envelope_describe(&m->envelope);

    if (manifest_is_encrypted(m))
        printf("It is encrypted to %s%s.\n", recipients, m->cipher ? ", and the decryption key opens it" : "");
}

static int verify(const Arguments *a, Error *error) {
    _cleanup_(trust_done) Trust trust = {0};
    _cleanup_(payload_file_freep) PayloadFile *f = NULL;
    const Trust *trusted = trust_arguments_given(&a->trust) ? &trust : NULL;
    Properties properties = {0};

    if (trust_arguments_load(&a->trust, &trust, error) < 0 ||
        (a->properties && load_properties(a->properties, &properties, error) < 0) ||
        payload_file_open(a->payload, trusted, &properties, &f, error) < 0 || manifest_check(f->manifest, error) < 0 ||
        payload_file_verify(f, trusted, NULL, error) < 0)
        return -1;
    if (check_encryption(a, f->manifest, error) < 0)
        return -1;
    for (size_t i = 0; a->old_folder && i < f->manifest->n_partitions; i++)
        if (partition_check_source(f, &f->manifest->partitions[i], a->old_folder, &(Workers){.threads = cpu_count()},
                                   error) < 0)
            return -1;

    const Signatory *by = &f->signatory;
    if (*by->authority.s || *by->certificate.s)
        printf("The payload is intact, and signed with key %s of '%s', under the authority '%s'.\n", by->fingerprint.s,
               by->certificate.s, by->authority.s);
    else if (trusted)
        printf("The payload is intact, and signed with key %s.\n", by->fingerprint.s);
    else
        printf("The payload is intact. %s\n", metadata_is_signed(&f->probe.metadata)
                                                  ? "Its signatures were not checked: pass --key or --authorities."
                                                  : "It is not signed.");
    print_encryption(f->manifest);
    if (f->manifest->min_version)
        printf("It installs only on version %s or later.\n", text_make_printable(f->manifest->min_version));
    return 0;
}

int command_verify(int argc, char **argv) {
    enum {
        OPTION_PROPERTIES = OPTION_FIRST,
        OPTION_OLD,
        OPTION_DECRYPTION_KEY,
    };
    static const struct option options[] = {
        TRUST_OPTIONS,
        {"properties", required_argument, NULL, OPTION_PROPERTIES},
        {"old", required_argument, NULL, OPTION_OLD},
        {"decryption-key", required_argument, NULL, OPTION_DECRYPTION_KEY},
        OPTIONS_END,
    };
    static const int lists[] = {OPTION_TRUSTED_KEY, 0};
    Arguments a = {0};
    Error error;

    for (int option; (option = options_next(argc, argv, "h", options, lists)) >= 0;)
        if (option == OPTION_PROPERTIES)
            a.properties = optarg;
        else if (option == OPTION_OLD)
            a.old_folder = optarg;
        else if (option == OPTION_DECRYPTION_KEY)
            a.decryption_key = optarg;
        else if (!parse_trust_option(&a.trust, option))
            options_exit(option, help);
    a.payload = payload_argument(argc, argv);

    int r = verify(&a, &error);
    strv_free(a.trust.keys);
    return r < 0 ? log_failure(&error) : EXIT_SUCCESS;
}
