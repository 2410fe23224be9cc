#include "boot/uki.h"

#include <fcntl.h>

#include "base/fileio.h"

#define SECTIONS_MAX 1024u
#define TEXT_MAX (64 * KIB)

/* Offsets in the DOS header, the PE header and a section's header. */
enum {
    AT_PE_HEADER = 60,
    DOS_HEADER_SIZE = 64,
    AT_SECTION_COUNT = 6,
    AT_OPTIONAL_SIZE = 20,
    PE_HEADER_SIZE = 24,
    NAME_SIZE = 8,
    AT_SIZE = 8,
    AT_OFFSET = 20,
    SECTION_SIZE = 40,
};

static bool read_at(int fd, void *data, size_t size, uint64_t offset) {
    return pread_full(fd, data, size, offset) == (ssize_t) size;
}

static bool find_section(int fd, const char *name, uint8_t ret[static SECTION_SIZE]) {
    uint8_t dos[DOS_HEADER_SIZE], pe[PE_HEADER_SIZE], section[SECTION_SIZE];
    bool found = false;

    if (!read_at(fd, dos, sizeof(dos), 0) || memcmp(dos, "MZ", 2) != 0 ||
        !read_at(fd, pe, sizeof(pe), read_le(dos + AT_PE_HEADER, 4)) || memcmp(pe, "PE\0", 4) != 0)
        return false;

    uint64_t table = read_le(dos + AT_PE_HEADER, 4) + sizeof(pe) + read_le(pe + AT_OPTIONAL_SIZE, 2);
    for (uint64_t i = 0; i < MIN(read_le(pe + AT_SECTION_COUNT, 2), SECTIONS_MAX); i++) {
        if (!read_at(fd, section, sizeof(section), table + i * sizeof(section)) ||
            memcmp(section, ".profile", NAME_SIZE) == 0)
            return false;
        if (!found && strncmp((const char *) section, name, NAME_SIZE) == 0) {
            memcpy(ret, section, sizeof(section));
            found = true;
        }
    }
    return found;
}

char *uki_section(const char *path, const char *name) {
    _cleanup_close_ int fd = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    uint8_t section[SECTION_SIZE];

    if (fd < 0 || !find_section(fd, name, section))
        return xstrdup("");

    size_t size = (size_t) MIN(read_le(section + AT_SIZE, 4), TEXT_MAX);
    char *text = NEW(char, size + 1);
    if (!read_at(fd, text, size, read_le(section + AT_OFFSET, 4)))
        *text = 0;
    return text;
}
