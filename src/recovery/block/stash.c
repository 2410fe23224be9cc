#include "recovery/block/stash.h"

#include <errno.h>
#include <unistd.h>

#include "base/fileio.h"
#include "recovery/bounds.h"

static char *stash_path(const char *directory, Sha1 id) {
    return xasprintf("%s/%s", directory, sha1_hex(id).s);
}

int stash_save(const char *directory, Sha1 id, const Buffer *data, Error *error) {
    _cleanup_free_ char *path = stash_path(directory, id);

    if (make_directories(directory, 0700, error) < 0)
        return -1;
    return write_file_atomic(path, data->data, data->size, 0600, error);
}

int stash_load(const char *directory, Sha1 id, Buffer *out, Error *error) {
    _cleanup_free_ char *path = stash_path(directory, id);

    buffer_truncate(out, 0);
    if (read_file(path, IN_MEMORY_MAX, out, error) < 0)
        return error->errnum == ENOENT ? 0 : -1;
    return sha1_matches(out, id);
}

void stash_remove(const char *directory, Sha1 id) {
    _cleanup_free_ char *path = stash_path(directory, id);

    unlink(path);
}

int stash_take_over(const char *directory, Sha1 **ret_ids, size_t *ret_count, Error *error) {
    _cleanup_(strv_freep) char **names = NULL;

    if (list_directory(directory, &names, error) < 0)
        return error->errnum == ENOENT ? 0 : -1;
    for (char **name = names; *name; name++) {
        _cleanup_free_ char *path = xasprintf("%s/%s", directory, *name);
        Sha1 id;

        if (sha1_parse(*name, &id, error) == 0)
            *APPEND(*ret_ids, *ret_count) = id;
        else
            unlink(path);
        if (!name[1] && sync_parent_directory(path, error) < 0)
            return -1;
    }
    return sync_parent_directory(directory, error);
}
