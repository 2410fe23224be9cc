/* The command line of "update-payload extract". */
#include "generate/extract.h"

#include "base/fileio.h"
#include "base/log.h"
#include "programs/payload/commands.h"

static const char help[] = "Usage: update-payload extract PAYLOAD [--old FOLDER] -o FOLDER\n"
                           "Writes each partition of a payload or OTA zip to NAME.img, and checks its hash.\n"
                           "\n"
                           "  -o, --output FOLDER   where to write\n"
                           "  --old FOLDER          the images that a delta was made from, as NAME.img\n"
                           "  --partition NAME      only this one; may be repeated\n"
                           "  --key FILE|FOLDER     first verify the signatures with these public keys\n"
                           "  --authorities FILE    or with these, and --revocations and --build-time, as verify does\n"
                           "  --decryption-key KEY  a recipient's private key or PKCS#11 object\n"
                           "  -j, --threads N       (default: all processors)\n"
                           "  -q, --quiet           show no progress\n";

typedef struct Arguments {
    const char *payload, *old_folder, *folder, *decryption_key;
    char **partitions;
    TrustArguments trust;
    Workers workers;
} Arguments;

static void arguments_done(Arguments *a) {
    strv_free(a->partitions);
    strv_free(a->trust.keys);
}

static void parse_arguments(Arguments *a, int argc, char **argv) {
    enum {
        OPTION_OLD = OPTION_FIRST,
        OPTION_PARTITION,
        OPTION_DECRYPTION_KEY,
    };
    static const struct option options[] = {
        {"output", required_argument, NULL, 'o'},
        {"old", required_argument, NULL, OPTION_OLD},
        {"partition", required_argument, NULL, OPTION_PARTITION},
        TRUST_OPTIONS,
        {"decryption-key", required_argument, NULL, OPTION_DECRYPTION_KEY},
        {"threads", required_argument, NULL, 'j'},
        {"quiet", no_argument, NULL, 'q'},
        OPTIONS_END,
    };
    static const int lists[] = {OPTION_PARTITION, OPTION_TRUSTED_KEY, 0};

    for (int option; (option = options_next(argc, argv, "ho:j:q", options, lists)) >= 0;)
        if (option == 'o')
            a->folder = optarg;
        else if (option == OPTION_OLD)
            a->old_folder = optarg;
        else if (option == OPTION_PARTITION)
            strv_add(&a->partitions, optarg);
        else if (option == OPTION_DECRYPTION_KEY)
            a->decryption_key = optarg;
        else if (!parse_workers_option(&a->workers, option) && !parse_trust_option(&a->trust, option))
            options_exit(option, help);
    a->payload = payload_argument(argc, argv);
    if (isempty(a->folder))
        usage_error("extract needs -o FOLDER");
}

static bool is_wanted(const Arguments *a, const Partition *p) {
    for (size_t i = 0; a->partitions && a->partitions[i]; i++)
        if (streq(a->partitions[i], p->name))
            return true;
    return !a->partitions;
}

static int check_arguments(const Arguments *a, const Manifest *m, Error *error) {
    for (size_t i = 0; a->partitions && a->partitions[i]; i++)
        if (!manifest_find_partition(m, a->partitions[i]))
            return error_advise(error, ERROR_GENERIC, "see 'update-payload info'", "the payload has no partition %s",
                                a->partitions[i]);
    if (a->old_folder && device_paths_overlap(a->old_folder, a->folder))
        return error_advise(error, ERROR_GENERIC, "name another folder",
                            "the new images would replace the old ones in %s", a->folder);
    return 0;
}

static int extract(const Arguments *a, Error *error) {
    _cleanup_(trust_done) Trust trust = {0};
    _cleanup_(payload_file_freep) PayloadFile *f = NULL;
    const Trust *trusted = trust_arguments_given(&a->trust) ? &trust : NULL;

    if (trust_arguments_load(&a->trust, &trust, error) < 0 ||
        payload_file_open(a->payload, trusted, NULL, &f, error) < 0 || manifest_check(f->manifest, error) < 0 ||
        check_arguments(a, f->manifest, error) < 0 ||
        (trusted ? payload_file_verify(f, trusted, NULL, error) : probe_check_size(&f->probe, f->manifest, error)) <
            0 ||
        unlock_manifest(f->manifest, a->decryption_key, error) < 0 || make_directories(a->folder, 0777, error) < 0)
        return -1;
    for (const Partition *p = f->manifest->partitions; p < f->manifest->partitions + f->manifest->n_partitions; p++)
        if (is_wanted(a, p) && partition_extract(f, p, a->old_folder, a->folder, &a->workers, error) < 0)
            return -1;
    return 0;
}

int command_extract(int argc, char **argv) {
    ProgressBar bar;
    _cleanup_(arguments_done) Arguments a = {.workers = workers_with_bar(&bar)};
    Error error;

    parse_arguments(&a, argc, argv);
    int r = extract(&a, &error);
    progress_bar_end(&bar);
    return r < 0 ? log_failure(&error) : EXIT_SUCCESS;
}
