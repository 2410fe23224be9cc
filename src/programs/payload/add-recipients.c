/* "update-payload add-recipients": wraps an encrypted payload's content key for more keys. */
#include "base/log.h"
#include "generate/encrypt.h"
#include "generate/payload-file.h"
#include "programs/payload/commands.h"

static const char help[] =
    "Usage: update-payload add-recipients PAYLOAD --decryption-key FILE|URI --encrypt-to FILE|FOLDER... -o OUTPUT\n"
    "Lets more keys decrypt a payload. The result is not signed: pass it to 'update-payload sign'.\n"
    "\n"
    "  --decryption-key FILE|URI  the private key of one of its recipients\n"
    "  --encrypt-to FILE|FOLDER   public keys or certificates; may be repeated\n"
    "  -o, --output FILE          where to write\n";

typedef struct Arguments {
    const char *payload, *decryption_key, *output;
    char **recipients;
} Arguments;

static void parse_arguments(Arguments *a, int argc, char **argv) {
    enum {
        OPTION_DECRYPTION_KEY = OPTION_FIRST,
        OPTION_ENCRYPT_TO,
    };
    static const struct option options[] = {
        {"decryption-key", required_argument, NULL, OPTION_DECRYPTION_KEY},
        {"encrypt-to", required_argument, NULL, OPTION_ENCRYPT_TO},
        {"output", required_argument, NULL, 'o'},
        OPTIONS_END,
    };
    static const int lists[] = {OPTION_ENCRYPT_TO, 0};

    for (int option; (option = options_next(argc, argv, "ho:", options, lists)) >= 0;)
        if (option == OPTION_DECRYPTION_KEY)
            a->decryption_key = optarg;
        else if (option == OPTION_ENCRYPT_TO)
            strv_add(&a->recipients, optarg);
        else if (option == 'o')
            a->output = optarg;
        else
            options_exit(option, help);
    a->payload = payload_argument(argc, argv);
    if (!a->decryption_key || !a->recipients || isempty(a->output))
        usage_error("add-recipients needs --decryption-key, --encrypt-to and -o OUTPUT");
}

static int extend_envelope(const Arguments *a, Buffer *envelope, Error *error) {
    _cleanup_(keyring_done) Keyring recipients = {0};
    _cleanup_(private_key_done) PrivateKey key = {0};
    _cleanup_(secret_wipe) Secret content_key = {0};

    if (load_recipients(&recipients, a->recipients, error) < 0 ||
        load_decryption_key(&key, a->decryption_key, error) < 0 ||
        envelope_open(envelope, &key, &content_key, error) < 0)
        return -1;
    return recipients_wrap(&recipients, &content_key, envelope, error);
}

static int add_recipients(const Arguments *a, Error *error) {
    _cleanup_(payload_file_freep) PayloadFile *f = NULL;
    _cleanup_(metadata_done) Metadata metadata = {0};

    if (payload_file_open(a->payload, NULL, NULL, &f, error) < 0)
        return -1;
    if (!manifest_is_encrypted(f->manifest))
        return error_advise(error, ERROR_GENERIC, "make it again with 'update-payload create --encrypt-to'",
                            "%s is not encrypted", a->payload);
    if (device_paths_overlap(a->payload, a->output))
        return error_advise(error, ERROR_GENERIC, "name another output", "%s would lose its signatures", a->payload);

    Buffer *envelope = &f->manifest->envelope;
    size_t before = envelope_count(envelope);
    if (payload_file_verify(f, NULL, NULL, error) < 0 || extend_envelope(a, envelope, error) < 0 ||
        metadata_with_envelope(&f->probe.metadata, envelope, &metadata, error) < 0)
        return -1;

    Draft draft = payload_file_draft(f);
    draft.metadata = &metadata;
    if (draft_write(&draft, &(Signers){0}, a->output, f->probe.in_zip, error) < 0)
        return -1;
    log_info("Wrote %s: recipients went from %zu to %zu. It is not signed; run 'update-payload sign'.", a->output,
             before, envelope_count(envelope));
    return 0;
}

int command_add_recipients(int argc, char **argv) {
    Arguments a = {0};
    Error error;

    parse_arguments(&a, argc, argv);
    int r = add_recipients(&a, &error);
    strv_free(a.recipients);
    return r < 0 ? log_failure(&error) : EXIT_SUCCESS;
}
