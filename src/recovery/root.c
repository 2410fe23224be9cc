#include "recovery/root.h"

#include <errno.h>
#include <fts.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "base/fileio.h"

#define SYMLINKS_MAX 40

typedef struct Walk {
    Buffer done;
    size_t root_size;
    char *todo;
    const char *next; /* within todo */
    unsigned links;
} Walk;

static void walk_done(Walk *w) {
    buffer_done(&w->done);
    free(w->todo);
}

static void walk_up(Walk *w) {
    const char *done = buffer_string(&w->done);

    if (w->done.size > w->root_size)
        buffer_truncate(&w->done, (size_t) (strrchr(done, '/') - done));
}

/* If the walk has arrived at a symbolic link, goes on with its target. Fails with errno. */
static int walk_through_link(Walk *w) {
    char target[PATH_MAX];
    ssize_t n = readlink(buffer_string(&w->done), target, sizeof(target));

    if (n < 0)
        return errno == EINVAL || errno == ENOENT || errno == ENOTDIR ? 0 : -1;
    if (++w->links > SYMLINKS_MAX) {
        errno = ELOOP;
        return -1;
    }
    walk_up(w);
    if (target[0] == '/')
        buffer_truncate(&w->done, w->root_size);

    char *todo = xasprintf("%.*s/%s", (int) n, target, w->next);
    free(w->todo);
    w->next = w->todo = todo;
    return 0;
}

int root_resolve(const char *root, const char *path, Follow follow, char **ret, Error *error) {
    _cleanup_(walk_done) Walk w = {.todo = xstrdup(path)};
    _cleanup_free_ char *real_root = realpath(root, NULL);

    if (!real_root)
        return error_errno(error, ERROR_GENERIC, errno, "cannot use Root=%s", root);
    if (isempty(path))
        return error_set(error, ERROR_GENERIC, "the path is empty");
    w.root_size = streq(real_root, "/") ? 0 : strlen(real_root);
    buffer_append(&w.done, real_root, w.root_size);

    for (w.next = w.todo; *w.next;) {
        const char *name = w.next;
        size_t length = strcspn(name, "/");

        w.next += length + strspn(name + length, "/");
        if (length == 2 && startswith(name, ".."))
            walk_up(&w);
        else if (length > 1 || (length == 1 && *name != '.')) {
            buffer_printf(&w.done, "/%.*s", (int) length, name);
            if ((*w.next || follow == FOLLOW_ALL) && walk_through_link(&w) < 0)
                return error_errno(error, ERROR_GENERIC, errno, "cannot resolve %.300s", path);
        }
    }
    *ret = w.done.size > 0 ? buffer_take(&w.done) : xstrdup("/");
    return 0;
}

bool path_is_within(const char *path, const char *directory) {
    const char *rest = startswith(path, directory);

    return rest && (*rest == 0 || *rest == '/' || streq(directory, "/"));
}

int make_parent_directories(const char *path, Error *error) {
    _cleanup_free_ char *copy = xstrdup(path);

    return make_directories(dirname(copy), 0755, error);
}

DEFINE_CLEANUP(FTS *, fts_close);

int tree_walk(const char *path, TreeVisitor visit, const void *userdata, Error *error) {
    _cleanup_(fts_closep) FTS *tree = fts_open((char *[]){(char *) path, NULL}, FTS_PHYSICAL | FTS_NOCHDIR, NULL);

    for (const FTSENT *entry; tree && (entry = fts_read(tree));) {
        if (entry->fts_info == FTS_NS || entry->fts_info == FTS_DNR || entry->fts_info == FTS_ERR)
            return error_errno(error, ERROR_GENERIC, entry->fts_errno, "cannot read %s", entry->fts_path);
        if (entry->fts_info != FTS_D && visit(entry->fts_path, entry->fts_statp, userdata, error) < 0)
            return -1;
    }
    return errno == 0 ? 0 : error_errno(error, ERROR_GENERIC, errno, "cannot read %s", path);
}

static int remove_entry(const char *path, _unused_ const struct stat *st, const void *keep, Error *error) {
    if ((keep && path_is_within(keep, path)) || remove(path) == 0)
        return 0;
    /* A mount point stays, emptied. */
    return errno == EBUSY ? 0 : error_errno(error, ERROR_GENERIC, errno, "cannot remove %s", path);
}

int tree_remove(const char *path, const char *keep, Error *error) {
    return tree_walk(path, remove_entry, keep, error);
}
