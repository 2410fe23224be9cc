#include "recovery/cache.h"

#include <errno.h>
#include <unistd.h>

#include "base/log.h"
#include "base/memory.h"
#include "recovery/root.h"

typedef struct Wipe {
    char *cache, *state;
} Wipe;

static int wipe_entry(const char *path, const struct stat *st, const void *userdata, Error *error) {
    const Wipe *wipe = userdata;

    if (streq(path, wipe->cache) || path_is_within(path, wipe->state) || path_is_within(wipe->state, path))
        return 0;
    if ((S_ISDIR(st->st_mode) ? rmdir(path) : unlink(path)) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot remove %s", path);
    return 0;
}

int cache_wipe(const Config *config, Error *error) {
    _cleanup_free_ char *cache = NULL, *state = NULL;

    if (root_resolve(config->recovery.root, CACHE_PATH, FOLLOW_ALL, &cache, error) < 0 ||
        root_resolve("/", config->state_directory, FOLLOW_ALL, &state, error) < 0)
        return -1;
    if (access(cache, F_OK) < 0)
        return 0;
    log_info("Wiping %s.", cache);
    return tree_walk(cache, wipe_entry, &(Wipe){cache, state}, error);
}
