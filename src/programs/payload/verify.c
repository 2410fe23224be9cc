/* "update-payload verify": checks a payload's hashes, signatures and source. */
#include "base/fileio.h"
#include "base/log.h"
#include "base/pool.h"
#include "generate/extract.h"
#include "payload/bounds.h"
#include "payload/signatures.h"
#include "programs/payload/commands.h"

static const char help[] = "Usage: update-payload verify PAYLOAD [--key FILE|FOLDER...]\n"
                           "Checks the manifest, the size and every hash of a payload or OTA zip.\n"
                           "\n"
                           "  --key FILE|FOLDER  one of these public keys must have signed it; may be repeated\n"
                           "  --properties FILE  it must match this payload_properties.txt\n"
                           "  --old FOLDER       a delta must apply to these images, named NAME.img\n";

typedef struct Arguments {
    const char *payload, *properties, *old_folder;
    char **keys;
} Arguments;

static int load_properties(const char *path, Properties *ret, Error *error) {
    _cleanup_(buffer_done) Buffer text = {0};

    if (read_file(path, PROPERTIES_SIZE_MAX, &text, error) < 0)
        return -1;
    return properties_merge_text(ret, text.data, text.size, error);
}

static int verify(const Arguments *a, Error *error) {
    _cleanup_(keyring_done) Keyring keyring = {0};
    _cleanup_(payload_file_freep) PayloadFile *f = NULL;
    const Keyring *trusted = a->keys ? &keyring : NULL;
    Properties properties = {0};

    if (load_keys(&keyring, a->keys, error) < 0 ||
        (a->properties && load_properties(a->properties, &properties, error) < 0) ||
        payload_file_open(a->payload, trusted, &properties, &f, error) < 0 || manifest_check(f->manifest, error) < 0 ||
        payload_file_verify(f, trusted, NULL, error) < 0)
        return -1;
    for (size_t i = 0; a->old_folder && i < f->manifest->n_partitions; i++)
        if (partition_check_source(f, &f->manifest->partitions[i], a->old_folder, &(Workers){.threads = cpu_count()},
                                   error) < 0)
            return -1;

    const Metadata *m = &f->probe.metadata;
    Digest digest = metadata_digest(m);
    const TrustedKey *key =
        signatures_verify(m->raw.data + m->signed_size, m->raw.size - m->signed_size, &digest, &keyring);
    if (key)
        printf("The payload is intact, and signed with key %s.\n", key->fingerprint.s);
    else
        printf("The payload is intact. %s\n",
               metadata_is_signed(m) ? "Its signatures were not checked: pass --key." : "It is not signed.");
    if (f->manifest->min_version)
        printf("It installs only on version %s or later.\n", text_make_printable(f->manifest->min_version));
    return 0;
}

int command_verify(int argc, char **argv) {
    enum {
        OPTION_KEY = OPTION_FIRST,
        OPTION_PROPERTIES,
        OPTION_OLD,
    };
    static const struct option options[] = {
        {"key", required_argument, NULL, OPTION_KEY},
        {"properties", required_argument, NULL, OPTION_PROPERTIES},
        {"old", required_argument, NULL, OPTION_OLD},
        OPTIONS_END,
    };
    static const int lists[] = {OPTION_KEY, 0};
    Arguments a = {0};
    Error error;

    for (int option; (option = options_next(argc, argv, "h", options, lists)) >= 0;)
        if (option == OPTION_KEY)
            strv_add(&a.keys, optarg);
        else if (option == OPTION_PROPERTIES)
            a.properties = optarg;
        else if (option == OPTION_OLD)
            a.old_folder = optarg;
        else
            options_exit(option, help);
    a.payload = payload_argument(argc, argv);

    int r = verify(&a, &error);
    strv_free(a.keys);
    return r < 0 ? log_failure(&error) : EXIT_SUCCESS;
}
