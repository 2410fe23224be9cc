/* The boot states that we parse. The first byte picks the back end, and the rest is its storage. Whatever can be
 * read must also take a switch, or refuse it for a reason other than the read-back. */
#include <errno.h>
#include <fcntl.h>
#include <lzma.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/fileio.h"
#include "base/text.h"
#include "boot/boot.h"
#include "boot/detect.h"
#include "boot/efivars.h"
#include "boot/program.h"
#include "boot/uki.h"
#include "fuzz.h"

static void put_file(const char *path, const void *data, size_t size) {
    FILE *file = fopen(path, "we");

    if (!file || fwrite(data, 1, size, file) != size || fclose(file) != 0)
        abort();
}

static void remove_folder(const char *folder) {
    _cleanup_(strv_freep) char **names = NULL;
    Error error;

    if (list_directory(folder, &names, &error) < 0)
        return;
    for (char **name = names; *name; name++) {
        _cleanup_free_ char *path = xasprintf("%s/%s", folder, *name);
        if (unlink(path) < 0)
            remove_folder(path);
    }
    rmdir(folder);
}

/* The linker puts these three in the place of a Raspberry Pi's mailbox and of barebox-state. */
// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)
int __real_open64(const char *path, int flags, ...), __wrap_open64(const char *path, int flags, ...);
int __wrap_ioctl(int fd, unsigned long request, uint32_t *words);
int __wrap_program_run(const Config *config, char *const *argv, ProgramOutput *ret, Error *error);

static uint32_t reboot_flags;

int __wrap_open64(const char *path, int flags, ...) {
    va_list rest;

    va_start(rest, flags);
    mode_t mode = flags & O_CREAT ? va_arg(rest, mode_t) : 0;
    va_end(rest);
    return __real_open64(streq(path, "/dev/vcio") ? "/dev/null" : path, flags, mode);
}

int __wrap_ioctl(_unused_ int fd, unsigned long request, uint32_t *words) {
    if (request != _IOWR(100, 0, char *)) {
        errno = ENOTTY;
        return -1;
    }
    reboot_flags = words[2] == 0x38064 ? words[5] : reboot_flags;
    words[4] = 0x80000004;
    words[5] = reboot_flags;
    return 0;
}

/* The file is what --dump prints. */
int __wrap_program_run(_unused_ const Config *config, char *const *argv, ProgramOutput *ret, Error *error) {
    _cleanup_(buffer_done) Buffer old = {0}, new = {0};

    if (read_file(argv[0], SIZE_MAX, &old, error) < 0)
        return -1;
    _cleanup_free_ char *copy = xstrdup(buffer_string(&old));
    for (char *rest = copy, *line; (line = strsep(&rest, "\n"));) {
        uint64_t number;
        bool is_number = strchr(line, '=') && parse_u64(strchr(line, '=') + 1, &number);

        for (char *const *word = argv + 1; *word && is_number; word++)
            if (strncmp(*word, line, strcspn(line, "=") + 1) == 0)
                line = *word;
        buffer_printf(&new, "%s%s", line, rest ? "\n" : "");
    }
    put_file(argv[0], buffer_string(&new), new.size);
    *ret = (ProgramOutput){buffer_take(&new), xstrdup("")};
    return 0;
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)

/* No fuzzer guesses a checksum. */
static void seal_gpt_header(uint8_t *disk, size_t size, uint8_t *header) {
    uint64_t start = read_le(header + 72, 8), length = read_le(header + 80, 4) * read_le(header + 84, 4);

    if (start < size / 512 && length <= size - start * 512 && header[511] == 0)
        write_le(header + 88, 4, lzma_crc32(disk + start * 512, (size_t) length, 0));
    write_le(header + 16, 4, 0);
    write_le(header + 16, 4, lzma_crc32(header, (size_t) MIN(read_le(header + 12, 4), 512), 0));
}

/* Files are separated by form feeds, and the first line of each is the end of its name. */
static void put_entries(const char *esp, char *text) {
    _cleanup_free_ char *folder = xasprintf("%s/loader/entries", esp);
    Error error;

    if (make_directories(folder, 0700, &error) < 0)
        abort();
    for (char *file; (file = strsep(&text, "\f"));) {
        const char *name = strsep(&file, "\n");
        _cleanup_free_ char *path = xasprintf("%s/slot-%.40s", folder, name);
        if (file && !strchr(name, '/'))
            put_file(path, file, strlen(file));
    }
}

static void put_file_in(const char *folder, const char *name, const void *data, size_t size) {
    _cleanup_free_ char *path = xasprintf("%s/%s", folder, name);
    Error error;

    if (make_directories(folder, 0700, &error) < 0)
        abort();
    put_file(path, data, size);
}

/* Each variable is a byte that picks its name, a byte for its size, and its file. */
static void put_variables(const char *folder, const uint8_t *data, size_t size) {
    static const char *const names[] = {
        EFI_GLOBAL("BootOrder"),   EFI_GLOBAL("BootNext"),
        EFI_GLOBAL("BootCurrent"), "UpdateEngineSlots-6f3c1d52-9b0e-4a7d-8c41-2e5a7b90d3f6",
        EFI_GLOBAL("Boot0000"),    EFI_GLOBAL("Boot0001"),
        EFI_GLOBAL("Boot0002"),    EFI_GLOBAL("Boot0003")};

    for (size_t at = 0; at + 2 <= size; at += 2u + data[at + 1])
        put_file_in(folder, names[data[at] % ELEMENTSOF(names)], data + at + 2, MIN(data[at + 1], size - at - 2));
}

/* Each slot gets half, and a CRC if that starts with an odd byte. */
static void put_environments(const char *path, const uint8_t *data, size_t size) {
    for (size_t slot = 0; slot < N_SLOTS; slot++) {
        _cleanup_free_ char *folder = xasprintf("%s/slot-%s", path, slot ? "b" : "a");
        _cleanup_(buffer_done) Buffer file = {0};

        buffer_append(&file, data + slot * (size / 2), size / 2);
        if (file.size > 4 && file.data[0] & 1)
            write_le(file.data + file.size - 4, 4, lzma_crc32(file.data, file.size - 4, 0));
        put_file_in(folder, "BGENV.DAT", file.data, file.size);
    }
}

static const char *put_storage(const char *path, uint8_t kind, const uint8_t *data, size_t size) {
    static const char *const backends[] = {"file", "grub",         "gpt",     "android-misc", "systemd-boot",
                                           "efi",  "efibootguard", "tryboot", "barebox"};
    const char *backend = backends[kind % ELEMENTSOF(backends)];
    _cleanup_(buffer_done) Buffer b = {0};

    if (streq(backend, "android-misc"))
        memset(buffer_extend(&b, 2048), 0, 2048);
    buffer_append(&b, data, size);
    if (streq(backend, "android-misc")) {
        memset(buffer_extend(&b, 512), 0, 512);
        write_le(b.data + 2076, 4, lzma_crc32(b.data + 2048, 28, 0));
    } else if (streq(backend, "gpt") && size >= 1024) {
        seal_gpt_header(b.data, size, b.data + 512);
        seal_gpt_header(b.data, size, b.data + size / 512 * 512 - 512);
    }
    if (streq(backend, "systemd-boot"))
        put_entries(path, (char *) b.data);
    else if (streq(backend, "efi"))
        put_variables(path, data, size);
    else if (streq(backend, "efibootguard"))
        put_environments(path, data, size);
    else
        put_file(path, b.data, b.size);
    /* Any of those that are one file will do for a unified kernel image. */
    free(uki_section(path, ".cmdline"));
    strv_free(command_line_split(buffer_string(&b)));
    return backend;
}

static void expect_kept(int r, const Error *error) {
    if (r < 0 && (startswith(error->message, "the boot state did not keep") ||
                  startswith(error->message, "cannot read the boot state back"))) {
        fprintf(stderr, "%s\n", error->message);
        abort();
    }
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static const BootChange changes[] = {{{MARK_KEEP, MARK_KEEP}, SLOT_NONE},
                                         {{MARK_GOOD, MARK_KEEP}, SLOT_NONE},
                                         {{MARK_GOOD, MARK_TRIAL}, 1},
                                         {{MARK_GOOD, MARK_KEEP}, 0},
                                         {{MARK_GOOD, MARK_BAD}, 0}};
    _cleanup_(config_freep) Config *config = NULL;
    _cleanup_(strv_freep) char **warnings = NULL;
    char folder[] = "/dev/shm/fuzz-boot-XXXXXX";
    Error error;

    if (size == 0 || !mkdtemp(folder))
        return 0;
    reboot_flags = data[0] >> 7;

    _cleanup_free_ char *path = xasprintf("%s/state", folder);
    _cleanup_free_ char *text =
        xasprintf("[Boot]\nBackend=%s\nPath=%s\nBooted=A\n", put_storage(path, data[0], data + 1, size - 1), path);
    if (config_parse("engine.conf", text, &config, &error) < 0)
        abort();

    boot_check(config, &warnings);
    expect_kept(boot_repair(config, &error), &error);
    for (size_t i = 0; i < ELEMENTSOF(changes); i++)
        expect_kept(boot_change(config, &changes[i], &error), &error);
    remove_folder(folder);
    return 0;
}
