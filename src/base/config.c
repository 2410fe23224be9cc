#include "base/config.h"

#include <inttypes.h>
#include <libgen.h>
#include <stdio.h>
#include <strings.h>

#include "base/textfile.h"

#define MANUAL "see update-engine.conf(5)"

typedef enum KeyType {
    KEY_STRING,
    KEY_PATH,
    KEY_LIST,
    KEY_LINES, /* a list of strings that may hold spaces and commas, so each has its own line */
    KEY_BOOL,
    KEY_NUMBER,
    KEY_SIZE,
    KEY_DURATION,
    KEY_SLOT,
    KEY_REBOOT,
    KEY_WINDOW,
} KeyType;

static const char *const expectations[] = {
    [KEY_BOOL] = "yes or no",
    [KEY_NUMBER] = "a whole number",
    [KEY_SIZE] = "a size such as 16M",
    [KEY_DURATION] = "a time such as 30s or 5min",
    [KEY_SLOT] = "A or B",
    [KEY_REBOOT] = "never, now or window",
    [KEY_WINDOW] = "two different times such as 02:00-04:30",
};

typedef struct Key {
    const char *section, *name;
    KeyType type;
    size_t offset;
    const char *fallback;
    uint64_t min, max; /* a max of 0 means none */
} Key;

#define AT(member) offsetof(Config, member)

static const Key keys[] = {
    {"Engine", "StateDirectory", KEY_PATH, AT(state_directory), "/var/lib/update-engine", 0, 0},
    {"Engine", "Keys", KEY_PATH, AT(keys), "/etc/update-engine/keys", 0, 0},
    {"Engine", "Authorities", KEY_PATH, AT(trust.authorities), "", 0, 0},
    {"Engine", "Revocations", KEY_PATH, AT(trust.revocations), "", 0, 0},
    {"Engine", "TrustClock", KEY_BOOL, AT(trust.clock), "no", 0, 0},
    {"Engine", "AllowUnsigned", KEY_BOOL, AT(allow_unsigned), "no", 0, 0},
    {"Engine", "AllowDowngrade", KEY_BOOL, AT(allow_downgrade), "no", 0, 0},
    {"Engine", "DecryptionKey", KEY_PATH, AT(decryption_key), "", 0, 0},
    {"Engine", "Compatible", KEY_LINES, AT(compatibles), "", 0, 0},
    {"Engine", "Version", KEY_STRING, AT(version), "", 0, 0},
    {"Engine", "BuildTime", KEY_NUMBER, AT(build_time), "0", 0, INT64_MAX},
    {"Engine", "OSRelease", KEY_PATH, AT(os_release), "/etc/os-release", 0, 0},
    {"Engine", "Workers", KEY_NUMBER, AT(workers), "0", 0, 64},
    {"Engine", "MemoryBudget", KEY_SIZE, AT(memory_budget), "24M", MIB, 0},
    {"Engine", "PostinstallTimeout", KEY_DURATION, AT(postinstall_timeout), "30min", 1, 0},
    {"Engine", "Hooks", KEY_PATH, AT(hooks), HOOKS_DEFAULT_PATH, 0, 0},
    {"Engine", "HookTimeout", KEY_DURATION, AT(hook_timeout), "1min", 1, 0},
    {"Boot", "Backend", KEY_STRING, AT(boot.backend), "file", 0, 0},
    {"Boot", "Path", KEY_PATH, AT(boot.path), "", 0, 0},
    {"Boot", "Booted", KEY_SLOT, AT(boot.booted), "", 0, 0},
    {"Boot", "Tries", KEY_NUMBER, AT(boot.tries), "3", 1, 7},
    {"Boot", "Names", KEY_LIST, AT(boot.names), "", 0, 0},
    {"Boot", "UseBootNext", KEY_BOOL, AT(boot.use_boot_next), "yes", 0, 0},
    {"Boot", "Timeout", KEY_DURATION, AT(boot.timeout), "30s", 1, 0},
    {"Boot", "StateName", KEY_STRING, AT(boot.state_name), "", 0, 0},
    {"Boot", "DeviceTree", KEY_PATH, AT(boot.device_tree), "", 0, 0},
    {"Snapshot", "Directory", KEY_PATH, AT(snapshot.directory), "", 0, 0},
    {"Snapshot", "Marker", KEY_PATH, AT(snapshot.marker), "", 0, 0},
    {"Snapshot", "MaxBytesPerSecond", KEY_SIZE, AT(snapshot.max_bytes_per_second), "0", 0, 0},
    {"Network", "User", KEY_STRING, AT(network.user), "", 0, 0},
    {"Network", "CABundle", KEY_PATH, AT(network.ca_bundle), "", 0, 0},
    {"Network", "ClientCertificate", KEY_PATH, AT(network.client_certificate), "", 0, 0},
    {"Network", "ClientKey", KEY_PATH, AT(network.client_key), "", 0, 0},
    {"Network", "Proxy", KEY_STRING, AT(network.proxy), "", 0, 0},
    {"Network", "MaxBytesPerSecond", KEY_SIZE, AT(network.max_bytes_per_second), "0", 0, 0},
    {"Network", "ConnectTimeout", KEY_DURATION, AT(network.connect_timeout), "30s", 1, 0},
    {"Network", "StallTimeout", KEY_DURATION, AT(network.stall_timeout), "30s", 1, 0},
    {"Network", "Retries", KEY_NUMBER, AT(network.retries), "5", 0, 0},
    {"Network", "RetryDelay", KEY_DURATION, AT(network.retry_delay), "1s", 1, 0},
    {"Sharing", "Enabled", KEY_BOOL, AT(sharing.enabled), "no", 0, 0},
    {"Sharing", "Listen", KEY_STRING, AT(sharing.listen), "0.0.0.0:16725", 0, 0},
    {"Sharing", "Peers", KEY_LIST, AT(sharing.peers), "", 0, 0},
    {"Sharing", "Discover", KEY_BOOL, AT(sharing.discover), "no", 0, 0},
    {"Sharing", "ShareAuthenticated", KEY_BOOL, AT(sharing.share_authenticated), "no", 0, 0},
    {"Sharing", "MaxSize", KEY_SIZE, AT(sharing.max_size), "2G", 0, 0},
    {"Sharing", "MaxAge", KEY_DURATION, AT(sharing.max_age), "3d", 1, 0},
    {"Sharing", "KeepFree", KEY_SIZE, AT(sharing.keep_free), "256M", MIB, 0},
    {"Sharing", "MaxConnections", KEY_NUMBER, AT(sharing.max_connections), "16", 1, 256},
    {"Sharing", "PeerTimeout", KEY_DURATION, AT(sharing.peer_timeout), "5s", 1, 0},
    {"Poll", "URL", KEY_STRING, AT(poll.url), "", 0, 0},
    {"Poll", "FullURL", KEY_STRING, AT(poll.full_url), "", 0, 0},
    {"Poll", "Headers", KEY_PATH, AT(poll.headers), "", 0, 0},
    {"Poll", "Reboot", KEY_REBOOT, AT(poll.reboot), "never", 0, 0},
    {"Poll", "RebootWindow", KEY_WINDOW, AT(poll.window), "02:00-04:00", 0, 0},
    {"Poll", "Interval", KEY_DURATION, AT(poll.interval), "0", 0, 0},
    {"Hawkbit", "URL", KEY_STRING, AT(hawkbit.url), "", 0, 0},
    {"Hawkbit", "Tenant", KEY_STRING, AT(hawkbit.tenant), "DEFAULT", 0, 0},
    {"Hawkbit", "Id", KEY_STRING, AT(hawkbit.id), "", 0, 0},
    {"Hawkbit", "TargetTokenFile", KEY_PATH, AT(hawkbit.target_token_file), "", 0, 0},
    {"Hawkbit", "GatewayTokenFile", KEY_PATH, AT(hawkbit.gateway_token_file), "", 0, 0},
    {"Hawkbit", "Attribute", KEY_LINES, AT(hawkbit.attributes), "", 0, 0},
    {"Hawkbit", "DistributionSet", KEY_STRING, AT(hawkbit.distribution_set), "", 0, 0},
    {"Omaha", "URL", KEY_STRING, AT(omaha.url), "", 0, 0},
    {"Omaha", "AppId", KEY_STRING, AT(omaha.app_id), "", 0, 0},
    {"Omaha", "Track", KEY_STRING, AT(omaha.track), "stable", 0, 0},
    {"Omaha", "Id", KEY_STRING, AT(omaha.id), "", 0, 0},
    {"Recovery", "Root", KEY_PATH, AT(recovery.root), "/", 0, 0},
    {"Recovery", "Properties", KEY_PATH, AT(recovery.properties), "/etc/update-engine/build.prop", 0, 0},
    {"Recovery", "Functions", KEY_PATH, AT(recovery.functions), "/etc/update-engine/functions", 0, 0},
};

/* Besides the slots. */
static const Key partition_keys[] = {
    {"Partition", "Device", KEY_PATH, offsetof(PartitionConfig, device), "", 0, 0},
    {"Partition", "Disk", KEY_PATH, offsetof(PartitionConfig, disk), "", 0, 0},
    {"Partition", "RegionStart", KEY_SIZE, offsetof(PartitionConfig, region_start), "0", 0, INT64_MAX},
    {"Partition", "RegionSize", KEY_SIZE, offsetof(PartitionConfig, region_size), "0", 0, INT64_MAX},
};

typedef struct Parser {
    Config *config;
    const char *directory; /* relative paths start here */
    const char *section;
    PartitionConfig *partition;
} Parser;

int slot_from_name(const char *name) {
    static const char *const names[] = {"A", "B", "_a", "_b", "0", "1"};

    for (size_t i = 0; name && i < ELEMENTSOF(names); i++)
        if (strcasecmp(name, names[i]) == 0)
            return (int) (i % N_SLOTS);
    return SLOT_NONE;
}

bool partition_name_is_valid(const char *name) {
    size_t n = strspn(name, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-.");

    return n > 0 && n <= PARTITION_NAME_MAX && name[n] == 0 && name[0] != '.' && name[0] != '-';
}

const PartitionConfig *config_find_partition(const Config *c, const char *name) {
    for (size_t i = 0; i < c->n_partitions; i++)
        if (streq(c->partitions[i].name, name))
            return &c->partitions[i];
    return NULL;
}

static void set_path(const Parser *p, char **field, const char *value) {
    free(*field);
    if (value[0] == '/' || startswith(value, "pkcs11:"))
        *field = xstrdup(value);
    else
        *field = *value ? xasprintf("%s/%s", p->directory, value) : NULL;
}

static void add_words(char ***list, const char *value) {
    _cleanup_free_ char *copy = xstrdup(value);

    for (char *rest = copy, *word; (word = strsep(&rest, " \t,"));)
        if (*word)
            strv_add(list, word);
}

static bool parse_reboot(const char *value, RebootPolicy *ret) {
    static const char *const names[] = {[REBOOT_NEVER] = "never", [REBOOT_NOW] = "now", [REBOOT_WINDOW] = "window"};

    for (size_t i = 0; i < ELEMENTSOF(names); i++)
        if (strcasecmp(value, names[i]) == 0) {
            *ret = (RebootPolicy) i;
            return true;
        }
    return false;
}

static bool parse_window(const char *value, TimeWindow *ret) {
    unsigned hour[2], minute[2];
    char extra;

    if (sscanf(value, "%2u:%2u - %2u:%2u%c", &hour[0], &minute[0], &hour[1], &minute[1], &extra) != 4 || hour[0] > 23 ||
        hour[1] > 23 || minute[0] > 59 || minute[1] > 59)
        return false;
    *ret = (TimeWindow){hour[0] * 60 + minute[0], hour[1] * 60 + minute[1]};
    return ret->start != ret->end;
}

static bool parse_value(const Parser *p, KeyType type, const char *value, void *field) {
    switch (type) {
    case KEY_STRING:
        set_string(field, *value ? value : NULL);
        return true;
    case KEY_PATH:
        set_path(p, field, value);
        return true;
    case KEY_LIST:
        add_words(field, value);
        return true;
    case KEY_LINES:
        if (*value)
            strv_add(field, value);
        else
            strv_free(TAKE_PTR(*(char ***) field));
        return true;
    case KEY_BOOL:
        return parse_bool(value, field);
    case KEY_NUMBER:
        return parse_u64(value, field);
    case KEY_SIZE:
        return parse_size(value, field);
    case KEY_DURATION:
        return parse_duration(value, field);
    case KEY_SLOT:
        *(int *) field = slot_from_name(value);
        return !*value || *(int *) field != SLOT_NONE;
    case KEY_REBOOT:
        return parse_reboot(value, field);
    case KEY_WINDOW:
        return parse_window(value, field);
    }
    return false;
}

static int set_key(const Parser *p, const Key *key, const char *value, Error *error) {
    void *field = (p->partition ? (char *) p->partition : (char *) p->config) + key->offset;

    if (!parse_value(p, key->type, *value ? value : key->fallback, field))
        return error_advise(error, ERROR_GENERIC, MANUAL, "%s= takes %s, not '%s'", key->name, expectations[key->type],
                            value);
    if (key->min > 0 && *(uint64_t *) field < key->min)
        return error_advise(error, ERROR_GENERIC, MANUAL, "%s=%s is too small", key->name, value);
    if (key->max > 0 && *(uint64_t *) field > key->max)
        return error_advise(error, ERROR_GENERIC, MANUAL, "%s=%s is above the limit of %" PRIu64, key->name, value,
                            key->max);
    return 0;
}

static int enter_section(Parser *p, char *title, Error *error) {
    Config *c = p->config;
    size_t word = strcspn(title, " \t");

    p->partition = NULL;
    if (word == strlen("Partition") && strncasecmp(title, "Partition", word) == 0) {
        const char *name = text_strip(title + word);
        if (!partition_name_is_valid(name))
            return error_advise(error, ERROR_GENERIC, "use letters, digits, '_', '-' and '.'",
                                "'%s' is not a partition name", name);
        if (config_find_partition(c, name))
            return error_advise(error, ERROR_GENERIC, "keep one", "[Partition %s] is there twice", name);
        p->section = "Partition";
        p->partition = APPEND(c->partitions, c->n_partitions);
        p->partition->name = xstrdup(name);
        return 0;
    }
    for (size_t i = 0; i < ELEMENTSOF(keys); i++)
        if (strcasecmp(title, keys[i].section) == 0) {
            p->section = keys[i].section;
            return 0;
        }
    return error_advise(error, ERROR_GENERIC, MANUAL, "unknown section [%s]", title);
}

/* Not inih: it cuts long lines and section names short without a word, and hides empty sections. */
static int parse_line(Parser *p, char *line, Error *error) {
    size_t length = strlen(line);
    char *name, *value;

    if (length == 0 || line[0] == '#' || line[0] == ';')
        return 0;
    if (line[0] == '[' && line[length - 1] == ']') {
        line[length - 1] = 0;
        return enter_section(p, text_strip(line + 1), error);
    }
    if (!text_split_pair(line, &name, &value))
        return error_advise(error, ERROR_GENERIC, MANUAL, "expected [Section] or Key=value");
    if (!p->section)
        return error_advise(error, ERROR_GENERIC, MANUAL, "%s= comes before any section", name);

    length = strlen(value);
    if (length >= 2 && value[0] == '"' && value[length - 1] == '"') {
        value[length - 1] = 0;
        value++;
    }
    if (!text_is_printable(value) && !strchr(value, '\t'))
        return error_advise(error, ERROR_GENERIC, "save the file as UTF-8", "the value of %s= is not printable UTF-8",
                            name);
    if (strstr(value, " #") || strstr(value, "\t#"))
        return error_advise(error, ERROR_GENERIC, "put it on a line of its own",
                            "a comment follows the value of %s=", name);

    if (p->partition && slot_from_name(name) != SLOT_NONE) {
        set_path(p, &p->partition->path[slot_from_name(name)], value);
        return 0;
    }
    for (size_t i = 0; p->partition && i < ELEMENTSOF(partition_keys); i++)
        if (strcasecmp(partition_keys[i].name, name) == 0)
            return set_key(p, &partition_keys[i], value, error);
    for (size_t i = 0; i < ELEMENTSOF(keys); i++)
        if (streq(keys[i].section, p->section) && strcasecmp(keys[i].name, name) == 0)
            return set_key(p, &keys[i], value, error);
    return error_advise(error, ERROR_GENERIC, MANUAL, "unknown key %s= in [%s]", name, p->section);
}

static int complete_partition(PartitionConfig *p, Error *error) {
    const char *shared = p->device ? p->device : p->disk;

    if (p->device && p->disk)
        return error_advise(error, ERROR_GENERIC, "give it either a snapshot or a twin",
                            "[Partition %s] has both Device= and Disk=", p->name);
    if (p->disk ? !p->region_start || !p->region_size : p->region_start || p->region_size)
        return error_advise(error, ERROR_GENERIC, MANUAL,
                            "[Partition %s] needs all of Disk=, RegionStart= and RegionSize=, or none", p->name);
    for (int slot = 0; slot < N_SLOTS; slot++) {
        if (shared && p->path[slot])
            return error_advise(error, ERROR_GENERIC, "give it either two slots or one copy",
                                "[Partition %s] has both %s= and %s=", p->name, p->device ? "Device" : "Disk",
                                slot_name(slot));
        if (shared)
            p->path[slot] = xstrdup(shared);
        if (!p->path[slot])
            return error_advise(error, ERROR_GENERIC, MANUAL, "[Partition %s] lacks %s=", p->name, slot_name(slot));
    }
    return 0;
}

/* Beside the boot state, which a wipe of the data partition must not reach either. */
static char *default_marker(const Config *c) {
    _cleanup_free_ char *path = xstrdup(strempty(c->boot.path));
    const char *folder = NULL;

    if (streq(c->boot.backend, "file") || streq(c->boot.backend, "grub"))
        folder = *path ? dirname(path) : streq(c->boot.backend, "file") ? c->state_directory : NULL;
    else if (streq(c->boot.backend, "systemd-boot") && *path)
        folder = path;
    return folder ? xasprintf("%s/update-engine.marker", folder) : NULL;
}

static int complete_partitions(Config *c, Error *error) {
    for (size_t i = 0; i < c->n_partitions; i++) {
        if (complete_partition(&c->partitions[i], error) < 0)
            return -1;
        c->snapshot.n_partitions += c->partitions[i].device != NULL;
    }
    if (c->snapshot.n_partitions == 0)
        return 0;
    if (c->snapshot.n_partitions > SNAPSHOT_PARTITIONS_MAX)
        return error_advise(error, ERROR_GENERIC, MANUAL,
                            "more than the limit of %d partitions have Device=", SNAPSHOT_PARTITIONS_MAX);
    if (!c->snapshot.directory)
        return error_advise(error, ERROR_GENERIC, MANUAL, "a partition with Device= needs Directory= in [Snapshot]");
    if (!c->snapshot.marker && !(c->snapshot.marker = default_marker(c)))
        return error_advise(
            error, ERROR_GENERIC, "name a file or a small partition that a factory reset leaves alone",
            "a partition with Device= needs Marker= in [Snapshot], since the back end '%s'%s gives it no place",
            c->boot.backend, c->boot.path ? "" : " without Path=");
    return 0;
}

int config_parse(const char *path, const char *text, Config **ret, Error *error) {
    _cleanup_(config_freep) Config *c = NEW(Config, 1);
    _cleanup_free_ char *copy = xstrdup(text);
    _cleanup_free_ char *path_copy = xstrdup(path);
    _cleanup_free_ char *directory = realpath(dirname(path_copy), NULL);
    Parser parser = {.config = c, .directory = directory ? directory : "."};
    unsigned number = 1;

    c->path = xstrdup(path);
    for (size_t i = 0; i < ELEMENTSOF(keys); i++)
        if (set_key(&parser, &keys[i], "", error) < 0)
            return -1;
    for (char *rest = copy, *line; (line = strsep(&rest, "\n")); number++)
        if (parse_line(&parser, text_strip(line), error) < 0)
            return error_prefix(error, "%s, line %u", path, number);

    if (complete_partitions(c, error) < 0)
        return error_prefix(error, "%s", path);
    c->compatible = strv_last(c->compatibles);
    *ret = TAKE_PTR(c);
    return 0;
}

static void read_os_release(Config *c) {
    _cleanup_free_ char *text = NULL;
    Error ignored;

    if (text_read_file(c->os_release, MIB, &text, &ignored) < 0)
        return;

    _cleanup_free_ char *image_version = os_release_value(text, "IMAGE_VERSION");
    _cleanup_free_ char *version_id = os_release_value(text, "VERSION_ID");
    _cleanup_free_ char *timestamp = os_release_value(text, "BUILD_TIMESTAMP");
    if (timestamp && c->build_time == 0)
        parse_u64(timestamp, &c->build_time);
    c->version_is_own = !isempty(image_version) && (!c->version || streq(c->version, image_version));
    if (!c->version)
        set_string(&c->version, image_version ? image_version : version_id);
}

int config_load(const char *path, Config **ret, Error *error) {
    _cleanup_free_ char *text = NULL;

    if (!path)
        path = getenv("UPDATE_ENGINE_CONFIG");
    if (isempty(path))
        path = CONFIG_DEFAULT_PATH;
    if (text_read_file(path, MIB, &text, error) < 0) {
        if (!error->advice)
            error->advice = MANUAL;
        return -1;
    }
    if (config_parse(path, text, ret, error) < 0)
        return -1;
    read_os_release(*ret);
    return 0;
}

void config_free(Config *c) {
    if (!c)
        return;
    for (size_t i = 0; i < ELEMENTSOF(keys); i++) {
        void *field = (char *) c + keys[i].offset;
        if (keys[i].type == KEY_STRING || keys[i].type == KEY_PATH)
            freep(field);
        else if (keys[i].type == KEY_LIST || keys[i].type == KEY_LINES)
            strv_freep(field);
    }
    for (size_t i = 0; i < c->n_partitions; i++) {
        free(c->partitions[i].name);
        free(c->partitions[i].device);
        free(c->partitions[i].disk);
        for (int slot = 0; slot < N_SLOTS; slot++)
            free(c->partitions[i].path[slot]);
    }
    free(c->partitions);
    free(c->path);
    free(c);
}
