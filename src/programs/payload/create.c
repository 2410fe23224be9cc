/* The command line of "update-payload create". */
#include "generate/create.h"

#include <sys/stat.h>

#include "base/config.h"
#include "base/log.h"
#include "base/version.h"
#include "payload/bounds.h"
#include "programs/payload/commands.h"

#define SALT_SIZE_MAX 256
#define FEC_ROOTS_MIN 2
#define FEC_ROOTS_MAX 24
#define RECOMPRESS_MEMORY_MIN (8 * MIB)
#define RECOMPRESS_MEMORY_DEFAULT (128 * MIB)

static const char help[] =
    "Usage: update-payload create --new NAME=IMAGE... [--old NAME=IMAGE...] [--key KEY...] -o PAYLOAD\n"
    "Makes a payload: a delta for the partitions that have an old image, else a full one.\n"
    "\n"
    "  --new NAME=IMAGE             what partition NAME shall hold\n"
    "  --old NAME=IMAGE             what it holds in the running slot\n"
    "  --adaptive                   a full payload from which a device fetches only what it lacks\n"
    "  --fast                       quick to make and larger, for development\n"
    "  --verbatim NAME              take its images as they are, even if compressed or a whole disk\n"
    "  --key FILE|URI               sign with this private key or PKCS#11 object; may be repeated\n"
    "  --certificate CHAIN.pem      the certificate of the --key before it, then its issuers\n"
    "  --encrypt-to FILE|FOLDER     encrypt it to these public keys or certificates; may be repeated\n"
    "  -o, --output FILE            where to write\n"
    "  --compatible STRING          a kind of device that it is for; may be repeated\n"
    "  --image-version STRING       the version that it installs; also --version=STRING\n"
    "  --min-version VERSION        the oldest system that may install it\n"
    "  --timestamp SECONDS          its build time (default: $SOURCE_DATE_EPOCH, else 0)\n"
    "  --partial                    devices copy the partitions that it leaves out\n"
    "  --postinstall NAME[=PATH]    run this program of the new partition (default: postinst)\n"
    "  --postinstall-optional NAME  go on if that fails\n"
    "  --filesystem NAME=TYPE       how to mount the partition for it\n"
    "  --verity NAME                devices compute the partition's dm-verity hash tree\n"
    "  --verity-hash sha256|sha1    for a tree that is appended: its hash,\n"
    "  --verity-salt HEX            its salt (default: the image's SHA-256),\n"
    "  --verity-fec ROOTS           and error correction with 2 to 24 roots\n"
    "  --recompress                 look inside compressed data, which devices compress again\n"
    "  --recompress-memory SIZE     the most that this may take on a device (default: 128M)\n"
    "  --android                    only what Android 14 reads\n"
    "  --zip                        write an OTA zip\n"
    "  -j, --threads N              (default: all processors)\n"
    "  -q, --quiet                  show no progress\n";

enum {
    OPTION_NEW = OPTION_FIRST,
    OPTION_OLD,
    OPTION_ADAPTIVE,
    OPTION_FAST,
    OPTION_VERBATIM,
    OPTION_KEY,
    OPTION_CERTIFICATE,
    OPTION_COMPATIBLE,
    OPTION_IMAGE_VERSION,
    OPTION_MIN_VERSION,
    OPTION_TIMESTAMP,
    OPTION_PARTIAL,
    OPTION_POSTINSTALL,
    OPTION_POSTINSTALL_OPTIONAL,
    OPTION_FILESYSTEM,
    OPTION_VERITY,
    OPTION_VERITY_HASH,
    OPTION_VERITY_SALT,
    OPTION_VERITY_FEC,
    OPTION_RECOMPRESS,
    OPTION_RECOMPRESS_MEMORY,
    OPTION_ANDROID,
    OPTION_ZIP,
    OPTION_ENCRYPT_TO,
};

static const struct option options[] = {
    {"new", required_argument, NULL, OPTION_NEW},
    {"old", required_argument, NULL, OPTION_OLD},
    {"adaptive", no_argument, NULL, OPTION_ADAPTIVE},
    {"fast", no_argument, NULL, OPTION_FAST},
    {"verbatim", required_argument, NULL, OPTION_VERBATIM},
    {"key", required_argument, NULL, OPTION_KEY},
    {"certificate", required_argument, NULL, OPTION_CERTIFICATE},
    {"output", required_argument, NULL, 'o'},
    {"compatible", required_argument, NULL, OPTION_COMPATIBLE},
    {"image-version", required_argument, NULL, OPTION_IMAGE_VERSION},
    {"version", optional_argument, NULL, OPTION_VERSION},
    {"min-version", required_argument, NULL, OPTION_MIN_VERSION},
    {"timestamp", required_argument, NULL, OPTION_TIMESTAMP},
    {"partial", no_argument, NULL, OPTION_PARTIAL},
    {"postinstall", required_argument, NULL, OPTION_POSTINSTALL},
    {"postinstall-optional", required_argument, NULL, OPTION_POSTINSTALL_OPTIONAL},
    {"filesystem", required_argument, NULL, OPTION_FILESYSTEM},
    {"verity", required_argument, NULL, OPTION_VERITY},
    {"verity-hash", required_argument, NULL, OPTION_VERITY_HASH},
    {"verity-salt", required_argument, NULL, OPTION_VERITY_SALT},
    {"verity-fec", required_argument, NULL, OPTION_VERITY_FEC},
    {"recompress", no_argument, NULL, OPTION_RECOMPRESS},
    {"recompress-memory", required_argument, NULL, OPTION_RECOMPRESS_MEMORY},
    {"android", no_argument, NULL, OPTION_ANDROID},
    {"zip", no_argument, NULL, OPTION_ZIP},
    {"encrypt-to", required_argument, NULL, OPTION_ENCRYPT_TO},
    {"threads", required_argument, NULL, 'j'},
    {"quiet", no_argument, NULL, 'q'},
    {"help", no_argument, NULL, OPTION_HELP},
    {0},
};

/* The version has two spellings, and is watched in parse_option(). */
static const int lists[] = {
    OPTION_NEW,
    OPTION_OLD,
    OPTION_VERBATIM,
    OPTION_KEY,
    OPTION_CERTIFICATE,
    OPTION_COMPATIBLE,
    OPTION_IMAGE_VERSION,
    OPTION_POSTINSTALL,
    OPTION_POSTINSTALL_OPTIONAL,
    OPTION_FILESYSTEM,
    OPTION_VERITY,
    OPTION_ENCRYPT_TO,
    0,
};

typedef struct Arguments {
    CreateSpec spec;
    KeyArguments keys;
    Workers workers;
    char **recipients;
    bool has_timestamp, recompress;
} Arguments;

static void arguments_done(Arguments *a) {
    for (size_t i = 0; i < a->spec.n_partitions; i++)
        free(a->spec.partitions[i].root_hash);
    free(a->spec.partitions);
    buffer_done(&a->spec.verity.salt);
    keyring_done(&a->spec.recipients);
    strv_free(a->recipients);
    strv_free(a->spec.compatibles);
    free(a->keys.items);
}

static const char *manifest_string(const char *option, const char *value) {
    if (isempty(value) || strlen(value) > MANIFEST_STRING_MAX || !text_is_printable(value))
        usage_error("%s takes one line of 1 to %d bytes of UTF-8", option, MANIFEST_STRING_MAX);
    return value;
}

static PartitionSpec *find_partition(CreateSpec *spec, const char *name) {
    if (!partition_name_is_valid(name))
        usage_error("'%s' is not a partition name: use letters, digits, '_', '-' and '.'", name);
    for (size_t i = 0; i < spec->n_partitions; i++)
        if (streq(spec->partitions[i].name, name))
            return &spec->partitions[i];

    PartitionSpec *p = APPEND(spec->partitions, spec->n_partitions);
    p->name = name;
    return p;
}

/* Cuts NAME=VALUE in two. Without a fallback the value is required. */
static PartitionSpec *split_partition(CreateSpec *spec, const char *option, char *argument, const char *fallback,
                                      const char **ret_value) {
    char *equals = strchr(argument, '=');

    if (equals ? !equals[1] : !fallback)
        usage_error("%s takes NAME=VALUE, not '%s'", option, argument);
    if (equals)
        *equals = 0;
    *ret_value = equals ? equals + 1 : fallback;
    return find_partition(spec, argument);
}

static void set_once(const char **field, const char *value, const char *option, const PartitionSpec *p) {
    if (*field)
        usage_error("%s is given twice for %s", option, p->name);
    *field = value;
}

static bool parse_partition_option(CreateSpec *spec, int option) {
    const char *value;
    PartitionSpec *p;

    switch (option) {
    case OPTION_NEW:
        p = split_partition(spec, "--new", optarg, NULL, &value);
        set_once(&p->new_path, value, "--new", p);
        return true;
    case OPTION_OLD:
        p = split_partition(spec, "--old", optarg, NULL, &value);
        set_once(&p->old_path, value, "--old", p);
        return true;
    case OPTION_POSTINSTALL:
        p = split_partition(spec, "--postinstall", optarg, "postinst", &value);
        set_once(&p->postinstall, manifest_string("--postinstall", value), "--postinstall", p);
        return true;
    case OPTION_FILESYSTEM:
        p = split_partition(spec, "--filesystem", optarg, NULL, &value);
        set_once(&p->filesystem, manifest_string("--filesystem", value), "--filesystem", p);
        return true;
    case OPTION_POSTINSTALL_OPTIONAL:
        find_partition(spec, optarg)->postinstall_optional = true;
        return true;
    case OPTION_VERBATIM:
        find_partition(spec, optarg)->verbatim = true;
        return true;
    case OPTION_VERITY:
        find_partition(spec, optarg)->verity = true;
        return true;
    default:
        return false;
    }
}

static bool parse_verity_option(VerityOptions *v, int option) {
    if (option == OPTION_VERITY_HASH) {
        if (!streq(optarg, "sha256") && !streq(optarg, "sha1"))
            usage_error("--verity-hash takes sha256 or sha1");
        v->algorithm = optarg;
    } else if (option == OPTION_VERITY_SALT) {
        size_t size = strlen(optarg) / 2;
        buffer_truncate(&v->salt, 0);
        if (!streq(optarg, "-") && (size > SALT_SIZE_MAX || !parse_hex(optarg, buffer_extend(&v->salt, size), size)))
            usage_error("--verity-salt takes up to %d bytes in hex, or '-' for none", SALT_SIZE_MAX);
        v->has_salt = true;
    } else if (option == OPTION_VERITY_FEC) {
        uint64_t roots = option_number("--verity-fec", optarg);
        if (roots < FEC_ROOTS_MIN || roots > FEC_ROOTS_MAX)
            usage_error("--verity-fec takes a number from %d to %d", FEC_ROOTS_MIN, FEC_ROOTS_MAX);
        v->fec_roots = (uint32_t) roots;
    } else
        return false;
    return true;
}

static void parse_option(Arguments *a, int option, const char *next) {
    switch (option) {
    case OPTION_KEY:
        APPEND(a->keys.items, a->keys.n)->name = optarg;
        break;
    case OPTION_CERTIFICATE:
        key_arguments_set_chain(&a->keys, optarg);
        break;
    case 'o':
        a->spec.output = optarg;
        break;
    case OPTION_COMPATIBLE:
        strv_add(&a->spec.compatibles, manifest_string("--compatible", optarg));
        break;
    case OPTION_VERSION:
    case OPTION_IMAGE_VERSION:
        /* "--version 1.2" must not print our own version and succeed without a payload. */
        if (!optarg && (!next || next[0] == '-'))
            options_exit(option, help);
        if (!optarg)
            optind++;
        if (a->spec.version && !streq(a->spec.version, optarg ? optarg : next))
            option_warn_replaced("image-version");
        a->spec.version = manifest_string("--image-version", optarg ? optarg : next);
        break;
    case OPTION_MIN_VERSION:
        a->spec.min_version = manifest_string("--min-version", optarg);
        break;
    case OPTION_TIMESTAMP:
        a->spec.timestamp = (int64_t) option_number("--timestamp", optarg);
        a->has_timestamp = true;
        break;
    case OPTION_ADAPTIVE:
        a->spec.adaptive = true;
        break;
    case OPTION_FAST:
        a->spec.fast = true;
        break;
    case OPTION_PARTIAL:
        a->spec.partial = true;
        break;
    case OPTION_RECOMPRESS:
        a->recompress = true;
        break;
    case OPTION_RECOMPRESS_MEMORY:
        if (!parse_size(optarg, &a->spec.recompress_memory) || a->spec.recompress_memory < RECOMPRESS_MEMORY_MIN ||
            a->spec.recompress_memory > RECOMPRESS_MEMORY_MAX)
            usage_error("--recompress-memory takes a size from 8M to 1G");
        break;
    case OPTION_ANDROID:
        a->spec.android = true;
        break;
    case OPTION_ENCRYPT_TO:
        strv_add(&a->recipients, optarg);
        break;
    case OPTION_ZIP:
        a->spec.zip = true;
        break;
    default:
        if (!parse_workers_option(&a->workers, option) && !parse_partition_option(&a->spec, option) &&
            !parse_verity_option(&a->spec.verity, option))
            options_exit(option, help);
    }
}

static void check_min_version(const CreateSpec *spec) {
    if (!spec->min_version)
        return;
    if (!version_is_valid(spec->min_version))
        usage_error("--min-version takes one version of letters, digits and . - ~ ^ _ +, not '%s'", spec->min_version);
    if (spec->android)
        usage_error("--min-version does not go with --android, because Android would refuse the payload");
    if (spec->version && version_compare(spec->min_version, spec->version) >= 0)
        usage_error("--min-version %s is not older than the payload's own version %s, so no device could update to it",
                    spec->min_version, spec->version);
}

static void settle_recompress(CreateSpec *spec, bool wanted) {
    bool delta = false;

    if (!wanted && spec->recompress_memory > 0)
        usage_error("--recompress-memory needs --recompress");
    if (!wanted)
        return;
    for (size_t i = 0; i < spec->n_partitions; i++)
        delta |= spec->partitions[i].old_path != NULL;
    if (!delta)
        usage_error("--recompress makes a delta, and so needs --old NAME=IMAGE");
    if (spec->android)
        usage_error("--recompress does not go with --android, because Android would refuse the payload");
    if (spec->recompress_memory == 0)
        spec->recompress_memory = RECOMPRESS_MEMORY_DEFAULT;
}

static void parse_arguments(Arguments *a, int argc, char **argv) {
    const VerityOptions *v = &a->spec.verity;
    const char *epoch = getenv("SOURCE_DATE_EPOCH");
    bool verity = false;

    for (int option; (option = options_next(argc, argv, "+ho:j:q", options, lists)) >= 0;)
        parse_option(a, option, argv[optind]);
    if (optind < argc)
        usage_error("unexpected argument '%s'", argv[optind]);
    if (a->spec.n_partitions == 0 || isempty(a->spec.output))
        usage_error("create needs --new NAME=IMAGE and -o PAYLOAD");
    for (const PartitionSpec *p = a->spec.partitions; p < a->spec.partitions + a->spec.n_partitions; p++) {
        if (!p->new_path)
            usage_error("partition %s has no --new image", p->name);
        if (p->postinstall_optional && !p->postinstall)
            usage_error("--postinstall-optional %s needs --postinstall %s", p->name, p->name);
        if (p->old_path && a->spec.adaptive)
            usage_error("--adaptive makes one payload for every old version; leave out --old, or else --adaptive");
        verity |= p->verity;
    }
    if (a->spec.adaptive && a->spec.android)
        usage_error("--adaptive does not go with --android, because Android would fetch all of the larger payload");
    if (a->recipients && a->spec.android)
        usage_error("--encrypt-to does not go with --android, because Android would refuse the payload");
    if (!verity && (v->algorithm || v->has_salt || v->fec_roots > 0))
        usage_error("--verity-hash, --verity-salt and --verity-fec need --verity NAME");
    check_min_version(&a->spec);
    settle_recompress(&a->spec, a->recompress);
    if (!a->has_timestamp && !isempty(epoch))
        a->spec.timestamp = (int64_t) option_number("$SOURCE_DATE_EPOCH", epoch);
}

int command_create(int argc, char **argv) {
    ProgressBar bar;
    _cleanup_(arguments_done) Arguments a = {.workers = workers_with_bar(&bar)};
    _cleanup_(signers_done) Signers signers = {0};
    struct stat st;
    Error error;

    parse_arguments(&a, argc, argv);
    if (key_arguments_load(&a.keys, &signers, &error) < 0 ||
        load_recipients(&a.spec.recipients, a.recipients, &error) < 0)
        return log_failure(&error);

    int r = payload_create(&a.spec, &signers, &a.workers, &error);
    progress_bar_end(&bar);
    if (r < 0)
        return log_failure(&error);
    for (size_t i = 0; i < a.spec.n_partitions; i++)
        if (a.spec.partitions[i].root_hash)
            printf("%s\n", a.spec.partitions[i].root_hash);
    if (a.workers.report && stat(a.spec.output, &st) == 0)
        log_info("Wrote %s: %s, %s%s.", a.spec.output, format_size((uint64_t) st.st_size).s,
                 a.recipients ? "encrypted, " : "", signers.n > 0 ? "signed" : "not signed");
    return EXIT_SUCCESS;
}
