#include "recovery/executable.h"

#include <libgen.h>
#include <link.h>
#include <unistd.h>

#include "build-config.h"

/* The linker's name for this program's own ELF header. */
extern const ElfW(Ehdr) __ehdr_start;

static const char *check_interpreter(const char *path, size_t size) {
    _cleanup_free_ char *copy = xstrndup(path, size);

    return access(copy, X_OK) == 0 ? NULL : "needs an interpreter that is not here";
}

static const char *check_script(const char *line) {
    line += strspn(line, " \t");
    return check_interpreter(line, strcspn(line, " \t\n"));
}

/* A phone's static binary would start on the same kind of processor, but knows nothing of this system. Its C library
 * gives it away, by a note or by the way to Android's properties. */
static bool is_for_android(const Buffer *program) {
    static const char *const marks[] = {".note.android.ident", "/dev/__properties__", "ANDROID_PROPERTY_WORKSPACE"};

    for (size_t i = 0; i < ELEMENTSOF(marks); i++)
        if (memmem(program->data, program->size, marks[i], strlen(marks[i])))
            return true;
    return false;
}

static bool is_inside(const Buffer *program, uint64_t offset, uint64_t size) {
    return offset <= program->size && size <= program->size - offset;
}

static const char *check_elf(const Buffer *program) {
    ElfW(Ehdr) header;
    ElfW(Phdr) segment;

    memcpy(&header, program->data, sizeof(header));
    if (memcmp(header.e_ident, __ehdr_start.e_ident, EI_VERSION) != 0 || header.e_machine != __ehdr_start.e_machine)
        return "is built for another processor";
    if (is_for_android(program))
        return "is built for Android";
    if (header.e_phnum == 0 || !is_inside(program, header.e_phoff, header.e_phnum * sizeof(segment)))
        return "is not a program";
    for (size_t i = 0; i < header.e_phnum; i++) {
        memcpy(&segment, program->data + header.e_phoff + i * sizeof(segment), sizeof(segment));
        if (segment.p_type == PT_INTERP && is_inside(program, segment.p_offset, segment.p_filesz))
            return check_interpreter(buffer_string(program) + segment.p_offset, segment.p_filesz);
    }
    return NULL;
}

const char *executable_why_foreign(const Buffer *program) {
    const char *text = buffer_string(program);

    if (startswith(text, "#!"))
        return check_script(text + 2);
    return program->size >= sizeof(ElfW(Ehdr)) && startswith(text, ELFMAG) ? check_elf(program) : "is not a program";
}

char *executable_sibling(const char *name) {
    _cleanup_free_ char *self = realpath("/proc/self/exe", NULL);

    return xasprintf("%s/%s", self ? dirname(self) : BINDIR, name);
}
