#include "fleet/job.h"

#include <errno.h>

#include "base/fileio.h"
#include "base/log.h"
#include "base/sha256.h"
#include "slots/directory.h"

#define FILE_NAME "order"
#define GROUP "order"
#define ROOM (8 * KIB)

typedef struct Field {
    const char *name;
    size_t offset;
} Field;

/* The other slot's release reads these too, so each keeps its meaning. */
#define FIELD(member)                                                                                                  \
    { #member, offsetof(Job, member) }
static const Field texts[] = {
    FIELD(protocol), FIELD(id),   FIELD(memo), FIELD(previous_version), FIELD(build), FIELD(version),
    FIELD(delta),    FIELD(full), FIELD(told), FIELD(verdict),
};
static const Field numbers[] = {
    FIELD(begun), FIELD(installed), FIELD(setbacks), FIELD(best),      FIELD(reports),
    FIELD(step),  FIELD(outcome),   FIELD(code),     FIELD(delivered),
};

static void *member(const Job *job, const Field *field) {
    return (char *) job + field->offset;
}

void job_done(Job *job) {
    for (size_t i = 0; i < ELEMENTSOF(texts); i++)
        freep(member(job, &texts[i]));
    *job = (Job){0};
}

int job_load(const Config *config, const char *protocol, Job *ret, Error *error) {
    _cleanup_free_ char *path = directory_path(config, FILE_NAME);
    _cleanup_(buffer_done) Buffer data = {0};
    _cleanup_(state_done) State state = {0};

    *ret = (Job){0};
    if (read_file(path, MIB, &data, error) < 0 || state_parse(data.data, data.size, &state, error) < 0) {
        /* A file that cannot be read just now may hold a verdict. */
        if (error->errnum != 0 && error->errnum != ENOENT && error->errnum != ENOTDIR)
            return -1;
        if (error->errnum == 0)
            log_warning("%s is damaged, and is made anew: %s.", path, error->message);
        /* Takes the room while there is some. */
        if (job_save(config, ret, error) < 0)
            log_debug("%s.", error->message);
        return 0;
    }
    if (!state_is(&state, GROUP, "protocol", protocol) || !state_get(&state, GROUP, "id"))
        return 0;
    for (size_t i = 0; i < ELEMENTSOF(texts); i++)
        set_string(member(ret, &texts[i]), state_get(&state, GROUP, texts[i].name));
    for (size_t i = 0; i < ELEMENTSOF(numbers); i++)
        *(uint64_t *) member(ret, &numbers[i]) = state_get_number(&state, GROUP, numbers[i].name);
    return 0;
}

int job_save(const Config *config, const Job *job, Error *error) {
    _cleanup_free_ char *path = directory_path(config, FILE_NAME);
    _cleanup_(buffer_done) Buffer data = {0};
    _cleanup_(state_done) State state = {0};

    for (size_t i = 0; i < ELEMENTSOF(texts); i++)
        state_set(&state, GROUP, texts[i].name, *(char **) member(job, &texts[i]));
    for (size_t i = 0; i < ELEMENTSOF(numbers); i++)
        state_set_number(&state, GROUP, numbers[i].name, *(uint64_t *) member(job, &numbers[i]));
    state_format(&state, ROOM, &data);
    return make_directories(config->state_directory, 0755, error) < 0
               ? -1
               : write_file_reserved(path, data.data, data.size, error);
}

Label job_fingerprint(const char *text) {
    Digest digest = sha256_of(text, strlen(text));

    return format_hex(digest.bytes, 16);
}
