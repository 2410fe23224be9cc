/* Functions that extract, read, move and delete files. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/log.h"
#include "recovery/bounds.h"
#include "recovery/functions/functions.h"
#include "recovery/functions/output.h"

static int extract_entry(Call *call, const Entry *entry, const char *path, Follow follow, Error *error) {
    _cleanup_(output_done) Output output = OUTPUT_INIT;

    if (call_check_mounted(call, path, follow, error) < 0 ||
        output_open(&output, call_updater(call)->config->recovery.root, path, follow, entry->size, error) < 0 ||
        entry_copy(entry, &output.sink, error) < 0)
        return -1;
    return output_commit(&output, error);
}

static int run_package_extract_file(Call *call, Error *error) {
    Package *package = call_updater(call)->package;
    Entry entry;

    if (call->n_arguments == 1) {
        call->result.blob = true;
        if (package_read(package, call_text(call, 0), IN_MEMORY_MAX, &call->result.bytes, error) < 0)
            return call_abort(call, CAUSE_EXTRACT, error);
        return 0;
    }
    if (package_find(package, call_text(call, 0), &entry, error) < 0)
        return call_fail(call, CAUSE_EXTRACT, error);
    if (extract_entry(call, &entry, call_text(call, 1), FOLLOW_ALL, error) < 0)
        return call_fail_write(call, CAUSE_EXTRACT, error);
    return call_return_bool(call, true);
}

static int make_symlink(Call *call, const char *target, const char *path, Error *error) {
    _cleanup_free_ char *link = NULL;

    call_updater(call)->needs_sync = true;
    if (call_resolve_target(call, path, FOLLOW_PARENTS, &link, error) < 0 || make_parent_directories(link, error) < 0)
        return -1;
    if ((unlink(link) < 0 && errno != ENOENT) || symlink(target, link) < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot create the link %s", link);
    return 0;
}

static int extract_into_tree(Call *call, const Entry *entry, const char *path, Error *error) {
    _cleanup_(buffer_done) Buffer target = {0};
    _cleanup_free_ char *directory = NULL;

    if (path[strlen(path) - 1] == '/')
        return call_resolve_target(call, path, FOLLOW_ALL, &directory, error) < 0
                   ? -1
                   : make_directories(directory, 0755, error);
    if (!entry->is_symlink)
        return extract_entry(call, entry, path, FOLLOW_PARENTS, error);

    BufferSink sink = buffer_sink(&target, PATH_MAX);
    return entry_copy(entry, &sink.sink, error) < 0 ? -1 : make_symlink(call, buffer_string(&target), path, error);
}

static int check_package_extract_dir(Call *call, size_t index, Error *error) {
    if ((call_text(call, index)[0] == '/') != (index == 1))
        return call_refuse(call, error,
                           index == 0 ? "the folder in the package must be relative"
                                      : "the destination must be absolute");
    return 0;
}

static int run_package_extract_dir(Call *call, Error *error) {
    Package *package = call_updater(call)->package;
    const char *folder = call_text(call, 0), *destination = call_text(call, 1);
    _cleanup_free_ char *prefix = xasprintf("%s%s", folder, *folder && folder[strlen(folder) - 1] != '/' ? "/" : "");

    for (uint64_t i = 0; i < package_count(package); i++) {
        Entry entry;

        if (package_entry(package, i, &entry, error) < 0)
            return call_abort(call, CAUSE_EXTRACT, error);
        if (!startswith(entry.name, prefix))
            continue;

        _cleanup_free_ char *path = xasprintf("%s/%s", destination, entry.name + strlen(prefix));
        if (extract_into_tree(call, &entry, path, error) < 0)
            return call_fail_write(call, CAUSE_EXTRACT, error);
    }
    return call_return_bool(call, true);
}

/* A bare name is looked up as on Android, and failing that as udev has it. */
static char *partition_path(const Call *call, const char *name) {
    _cleanup_free_ char *android = xasprintf("/dev/block/by-name/%s", name);
    _cleanup_free_ char *resolved = NULL;
    Error ignored;

    if (strchr(name, '/'))
        return xstrdup(name);
    if (call_resolve(call, android, FOLLOW_ALL, &resolved, &ignored) == 0 && access(resolved, F_OK) == 0)
        return TAKE_PTR(android);
    return xasprintf("/dev/disk/by-partlabel/%s", name);
}

/* (file or contents, partition) */
static int run_write_raw_image(Call *call, Error *error) {
    _cleanup_(output_done) Output output = OUTPUT_INIT;
    _cleanup_(buffer_done) Buffer file = {0};
    _cleanup_free_ char *partition = partition_path(call, call_text(call, 1));
    const Buffer *image = call->arguments[0].blob ? &call->arguments[0].bytes : &file;
    if (image == &file && call_read_file(call, call_text(call, 0), &file, error) < 0)
        return call_fail_write(call, CAUSE_READ, error);
    if (output_open_partition(&output, call_updater(call)->config->recovery.root, partition, image->size, error) < 0 ||
        output_put(&output, image, error) < 0)
        return call_fail_write(call, CAUSE_WRITE, error);
    return call_return(call, call_text(call, 1));
}

static int run_read_file(Call *call, Error *error) {
    return call_read_file(call, call_text(call, 0), &call->result.bytes, error) < 0 ? call_fail(call, CAUSE_READ, error)
                                                                                    : 0;
}

static int check_write_value(Call *call, size_t index, Error *error) {
    return index == 1 ? check_not_empty(call, index, error) : 0;
}

/* In place, because its main use is sysfs. */
static int run_write_value(Call *call, Error *error) {
    int flags = O_WRONLY | O_CLOEXEC | O_NOCTTY | (path_names_device(call_text(call, 1)) ? 0 : O_CREAT | O_TRUNC);
    _cleanup_free_ char *path = NULL;

    if (call_resolve_target(call, call_text(call, 1), FOLLOW_ALL, &path, error) < 0)
        return call_abort(call, CAUSE_ARGUMENTS, error);
    call_updater(call)->needs_sync = true;

    _cleanup_close_ int fd = open(path, flags, 0644);
    if (fd >= 0 && write_full(fd, call_text(call, 0), call->arguments[0].bytes.size) == 0)
        return call_return_bool(call, true);
    error_errno(error, ERROR_GENERIC, errno, "cannot write %s", path);
    return call_fail(call, CAUSE_WRITE, error);
}

static int delete_path(Call *call, const char *path, Error *error) {
    _cleanup_free_ char *resolved = NULL, *root = NULL;

    if (call_resolve_target(call, path, FOLLOW_PARENTS, &resolved, error) < 0)
        return -1;
    if (streq(call->name, "delete_recursive"))
        return call_resolve(call, "/", FOLLOW_ALL, &root, error) < 0 ? -1 : tree_remove(resolved, root, error);
    return unlink(resolved) < 0 ? error_errno(error, ERROR_GENERIC, errno, "cannot remove %s", resolved) : 0;
}

static int run_delete(Call *call, Error *error) {
    int64_t deleted = 0;

    call_updater(call)->needs_sync = true;
    for (size_t i = 0; i < call->n_arguments; i++)
        if (delete_path(call, call_text(call, i), error) == 0)
            deleted++;
        else if (error->errnum != ENOENT)
            log_warning("%s.", error->message);
    return call_return_number(call, deleted);
}

static int run_rename(Call *call, Error *error) {
    _cleanup_free_ char *from = NULL, *to = NULL;
    struct stat st;

    if (call_resolve_target(call, call_text(call, 0), FOLLOW_PARENTS, &from, error) < 0 ||
        call_resolve_target(call, call_text(call, 1), FOLLOW_PARENTS, &to, error) < 0)
        return call_abort(call, CAUSE_ARGUMENTS, error);

    bool moved_already = lstat(from, &st) < 0 && lstat(to, &st) == 0;
    if (!moved_already && (make_parent_directories(to, error) < 0 || rename_durably(from, to, error) < 0))
        return call_abort(call, CAUSE_RENAME, error);
    return call_return(call, call_text(call, 1));
}

static int run_symlink(Call *call, Error *error) {
    for (size_t i = 1; i < call->n_arguments; i++)
        if (make_symlink(call, call_text(call, 0), call_text(call, i), error) < 0)
            return call_abort(call, CAUSE_SYMLINK, error);
    return call_return_bool(call, true);
}

const Function file_functions[] = {
    {"delete", run_delete, 0, ANY_NUMBER, 0, NULL},
    {"delete_recursive", run_delete, 0, ANY_NUMBER, 0, NULL},
    {"package_extract_dir", run_package_extract_dir, 2, 2, 0, check_package_extract_dir},
    {"package_extract_file", run_package_extract_file, 1, 2, 0, NULL},
    {"read_file", run_read_file, 1, 1, 0, NULL},
    {"rename", run_rename, 2, 2, 0, check_not_empty},
    {"symlink", run_symlink, 1, ANY_NUMBER, 0, check_not_empty},
    {"write_raw_image", run_write_raw_image, 2, 2, FUNCTION_BINARY, NULL},
    {"write_value", run_write_value, 2, 2, FUNCTION_BINARY, check_write_value},
    {0},
};
