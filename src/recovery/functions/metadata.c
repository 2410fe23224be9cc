/* Functions that set owners, modes, capabilities and labels. */
#include <endian.h>
#include <errno.h>
#include <linux/capability.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "base/log.h"
#include "recovery/functions/functions.h"

#define XATTR_CAPABILITIES "security.capability"
#define XATTR_LABEL "security.selinux"

typedef enum Attribute {
    ATTRIBUTE_UID,
    ATTRIBUTE_GID,
    ATTRIBUTE_DIRECTORY_MODE,
    ATTRIBUTE_FILE_MODE,
    ATTRIBUTE_MODE,
    ATTRIBUTE_CAPABILITIES,
    N_ATTRIBUTES,
} Attribute;

static const struct {
    const char *name;
    uint64_t max;
} attributes[N_ATTRIBUTES] = {
    {"uid", UINT32_MAX}, {"gid", UINT32_MAX}, {"dmode", ALLPERMS},
    {"fmode", ALLPERMS}, {"mode", ALLPERMS},  {"capabilities", UINT64_MAX},
};

typedef struct Changes {
    bool has[N_ATTRIBUTES];
    uint64_t value[N_ATTRIBUTES];
    const char *label;
} Changes;

/* Unlike elsewhere in edify, a leading 0 means octal. */
static int parse_attribute(Call *call, size_t index, Attribute a, Changes *changes, Error *error) {
    const char *text = call_text(call, index);
    char *end;

    errno = 0;
    changes->has[a] = true;
    changes->value[a] = strtoull(text, &end, 0);
    if (errno != 0 || end == text || *end != 0 || changes->value[a] > attributes[a].max)
        return call_refuse(call, error, "'%.60s' is not a valid %s", text, attributes[a].name);
    return 0;
}

static int set_capabilities(const char *path, uint64_t mask) {
    const struct vfs_cap_data data = {
        .magic_etc = htole32(VFS_CAP_REVISION_2 | VFS_CAP_FLAGS_EFFECTIVE),
        .data = {{.permitted = htole32((uint32_t) mask)}, {.permitted = htole32((uint32_t) (mask >> 32))}},
    };

    if (mask != 0)
        return lsetxattr(path, XATTR_CAPABILITIES, &data, sizeof(data), 0);
    return lgetxattr(path, XATTR_CAPABILITIES, NULL, 0) < 0 ? 0 : lremovexattr(path, XATTR_CAPABILITIES);
}

/* The owner comes first: changing it clears set-ID bits and capabilities. */
static int apply_changes(const char *path, const struct stat *st, const void *userdata, Error *error) {
    const Changes *c = userdata;
    Attribute mode = S_ISDIR(st->st_mode) ? ATTRIBUTE_DIRECTORY_MODE : ATTRIBUTE_FILE_MODE;

    if (c->label && lsetxattr(path, XATTR_LABEL, c->label, strlen(c->label) + 1, 0) < 0 && errno != ENOTSUP)
        return error_errno(error, ERROR_GENERIC, errno, "cannot set the label of %s", path);
    if (S_ISLNK(st->st_mode))
        return 0;
    if ((c->has[ATTRIBUTE_UID] || c->has[ATTRIBUTE_GID]) &&
        lchown(path, c->has[ATTRIBUTE_UID] ? (uid_t) c->value[ATTRIBUTE_UID] : (uid_t) -1,
               c->has[ATTRIBUTE_GID] ? (gid_t) c->value[ATTRIBUTE_GID] : (gid_t) -1) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot set the owner of %s", path);

    if (!c->has[mode] || !(S_ISDIR(st->st_mode) || S_ISREG(st->st_mode)))
        mode = ATTRIBUTE_MODE;
    if (c->has[mode] && chmod(path, (mode_t) c->value[mode]) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot set the mode of %s", path);
    if (c->has[ATTRIBUTE_CAPABILITIES] && S_ISREG(st->st_mode) &&
        set_capabilities(path, c->value[ATTRIBUTE_CAPABILITIES]) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot set the capabilities of %s", path);
    return 0;
}

static bool is_recursive(const Call *call) {
    return strstr(call->name, "_recursive");
}

static int change_path(Call *call, size_t index, Follow follow, const Changes *changes, Error *error) {
    _cleanup_free_ char *path = NULL;
    struct stat st;

    call_updater(call)->needs_sync = true;
    if (call_resolve_target(call, call_text(call, index), follow, &path, error) < 0)
        return call_abort(call, CAUSE_ARGUMENTS, error);
    if (lstat(path, &st) < 0)
        error_errno(error, ERROR_GENERIC, errno, "cannot change %s", path);
    else if ((is_recursive(call) ? tree_walk(path, apply_changes, changes, error)
                                 : apply_changes(path, &st, changes, error)) == 0)
        return 0;
    return call_abort(call, CAUSE_SET_METADATA, error);
}

/* N_ATTRIBUTES for another name. */
static Attribute find_attribute(const char *name) {
    Attribute a = 0;

    while (a < N_ATTRIBUTES && !streq(name, attributes[a].name))
        a++;
    return a;
}

static int check_set_metadata(Call *call, size_t index, Error *error) {
    Attribute a = index > 0 && index % 2 == 0 ? find_attribute(call_text(call, index - 1)) : N_ATTRIBUTES;

    return a < N_ATTRIBUTES ? parse_attribute(call, index, a, &(Changes){0}, error)
                            : check_first_not_empty(call, index, error);
}

/* (path, key, value, ...) */
static int run_set_metadata(Call *call, Error *error) {
    Changes changes = {0};

    for (size_t i = 1; i < call->n_arguments; i += 2) {
        Attribute a = find_attribute(call_text(call, i));

        if (streq(call_text(call, i), "selabel"))
            changes.label = call_text(call, i + 1);
        else if (a == N_ATTRIBUTES)
            log_warning("%s() ignores the unknown key '%s'.", call->name, call_text(call, i));
        else if (parse_attribute(call, i + 1, a, &changes, error) < 0)
            return -1;
    }
    return change_path(call, 0, FOLLOW_PARENTS, &changes, error);
}

/* The arguments are (uid, gid, mode, path...), or for a tree (uid, gid, directory mode, file mode, path...).
 * N_ATTRIBUTES for a path. */
static Attribute set_perm_attribute(const Call *call, size_t index) {
    static const Attribute order[2][4] = {
        {ATTRIBUTE_UID, ATTRIBUTE_GID, ATTRIBUTE_MODE, N_ATTRIBUTES},
        {ATTRIBUTE_UID, ATTRIBUTE_GID, ATTRIBUTE_DIRECTORY_MODE, ATTRIBUTE_FILE_MODE},
    };

    return index < ELEMENTSOF(order[0]) ? order[is_recursive(call)][index] : N_ATTRIBUTES;
}

static int check_set_perm(Call *call, size_t index, Error *error) {
    Attribute a = set_perm_attribute(call, index);

    return a < N_ATTRIBUTES ? parse_attribute(call, index, a, &(Changes){0}, error)
                            : check_not_empty(call, index, error);
}

static int run_set_perm(Call *call, Error *error) {
    Changes changes = {0};

    for (size_t i = 0; i < call->n_arguments; i++) {
        Attribute a = set_perm_attribute(call, i);

        if ((a < N_ATTRIBUTES ? parse_attribute(call, i, a, &changes, error)
                              : change_path(call, i, FOLLOW_ALL, &changes, error)) < 0)
            return -1;
    }
    return 0;
}

const Function metadata_functions[] = {
    {"set_metadata", run_set_metadata, 1, ANY_NUMBER, FUNCTION_PAIRS, check_set_metadata},
    {"set_metadata_recursive", run_set_metadata, 1, ANY_NUMBER, FUNCTION_PAIRS, check_set_metadata},
    {"set_perm", run_set_perm, 4, ANY_NUMBER, 0, check_set_perm},
    {"set_perm_recursive", run_set_perm, 5, ANY_NUMBER, 0, check_set_perm},
    {0},
};
