/* Not libfdisk: it writes the backup first even when that is the only valid copy, so a second power cut loses the
 * table. It also rewrites the protective MBR, and does not know ChromeOS's signature. */
#include "base/gpt-table.h"

#include <lzma.h>
#include <sys/file.h>

#include "base/memory.h"

#define ENTRIES_SIZE_MAX MIB
#define REPAIR_ADVICE "repair the table with sgdisk or cgpt"

enum {
    PRIMARY,
    BACKUP
};

enum {
    AT_HEADER_SIZE = 12,
    AT_HEADER_CRC = 16,
    AT_OWN_SECTOR = 24,
    AT_OTHER_SECTOR = 32,
    AT_FIRST_USABLE = 40,
    AT_LAST_USABLE = 48,
    AT_ENTRIES_SECTOR = 72,
    AT_ENTRY_COUNT = 80,
    AT_ENTRY_SIZE = 84,
    AT_ENTRIES_CRC = 88,
    HEADER_SIZE = 92,
};

static uint32_t header_crc(const uint8_t *header) {
    static const uint8_t zeros[4];
    uint32_t crc = lzma_crc32(zeros, sizeof(zeros), lzma_crc32(header, AT_HEADER_CRC, 0));

    return lzma_crc32(header + AT_HEADER_CRC + 4, (size_t) read_le(header + AT_HEADER_SIZE, 4) - AT_HEADER_CRC - 4,
                      crc);
}

static uint64_t entries_size(const uint8_t *header) {
    return read_le(header + AT_ENTRY_COUNT, 4) * read_le(header + AT_ENTRY_SIZE, 4);
}

/* The header and its entries lie outside the partitions, so that writing them harms none. */
static bool layout_is_sound(const Disk *d, const uint8_t *header, int copy) {
    uint64_t own = read_le(header + AT_OWN_SECTOR, 8), start = read_le(header + AT_ENTRIES_SECTOR, 8);
    uint64_t first = read_le(header + AT_FIRST_USABLE, 8), last = read_le(header + AT_LAST_USABLE, 8);
    uint64_t after = copy == PRIMARY ? own : last, before = copy == PRIMARY ? first : own;

    return first <= last && own < d->size / d->sector_size && after < start && start < before &&
           DIV_ROUND_UP(entries_size(header), d->sector_size) <= before - start;
}

static uint8_t *read_header(const Disk *d, uint64_t sector, int copy) {
    Error ignored;
    _cleanup_free_ uint8_t *header = disk_read(d, sector, 1, &ignored);

    if (!header || (memcmp(header, "EFI PART", 8) != 0 && memcmp(header, "CHROMEOS", 8) != 0))
        return NULL;

    uint64_t size = read_le(header + AT_HEADER_SIZE, 4), entry_size = read_le(header + AT_ENTRY_SIZE, 4);
    if (size < HEADER_SIZE || size > d->sector_size || read_le(header + AT_HEADER_CRC, 4) != header_crc(header) ||
        read_le(header + AT_OWN_SECTOR, 8) != sector || entry_size < GPT_ENTRY_SIZE || entries_size(header) == 0 ||
        entries_size(header) > ENTRIES_SIZE_MAX || !layout_is_sound(d, header, copy))
        return NULL;
    return TAKE_PTR(header);
}

static bool read_entries(GptTable *t, int copy) {
    const uint8_t *header = t->headers[copy];
    Error ignored;

    if (!header)
        return false;
    t->source = copy;
    t->first_usable = read_le(header + AT_FIRST_USABLE, 8);
    t->last_usable = read_le(header + AT_LAST_USABLE, 8);
    t->n_entries = (size_t) read_le(header + AT_ENTRY_COUNT, 4);
    t->entry_size = (size_t) read_le(header + AT_ENTRY_SIZE, 4);
    t->entry_sectors = DIV_ROUND_UP(t->n_entries * t->entry_size, t->disk.sector_size);
    free(t->entries);
    t->entries = disk_read(&t->disk, read_le(header + AT_ENTRIES_SECTOR, 8), t->entry_sectors, &ignored);
    return t->entries && lzma_crc32(t->entries, t->n_entries * t->entry_size, 0) == read_le(header + AT_ENTRIES_CRC, 4);
}

static bool read_headers(GptTable *t) {
    const uint8_t *primary = t->headers[PRIMARY] = read_header(&t->disk, 1, PRIMARY);
    /* An image that was copied to a larger disk has its backup before the end. */
    uint64_t backup = primary ? read_le(primary + AT_OTHER_SECTOR, 8) : t->disk.size / t->disk.sector_size - 1;

    t->is_short = backup != t->disk.size / t->disk.sector_size - 1;
    t->headers[BACKUP] = read_header(&t->disk, backup, BACKUP);
    return primary || t->headers[BACKUP];
}

int gpt_table_load(GptTable *t, const char *path, bool writable, Error *error) {
    if (disk_open(&t->disk, path, writable, error) < 0)
        return -1;
    /* The lock that udev and fdisk honour. A back end and a twin may both edit one table. */
    if (writable)
        flock(t->disk.fd, LOCK_EX);
    if (!read_headers(t) && t->disk.is_file) {
        t->disk.sector_size = 4096;
        read_headers(t);
    }
    t->damaged = !read_entries(t, BACKUP);
    if (read_entries(t, PRIMARY))
        return 0;
    t->damaged = true;
    if (!read_entries(t, BACKUP))
        return error_advise(error, ERROR_GENERIC, "name the whole disk, or " REPAIR_ADVICE,
                            "%s has no valid GUID partition table", path);
    return 0;
}

/* Some boards keep boot code where the primary entries usually are. */
static bool entries_follow_primary_header(const GptTable *t) {
    Error ignored;
    _cleanup_free_ uint8_t *stored = disk_read(&t->disk, 2, 1, &ignored);

    return stored &&
           (memory_is_zero(stored, t->disk.sector_size) || memcmp(stored, t->entries, GPT_ENTRY_ATTRIBUTES) == 0);
}

static int derive_header(GptTable *t, int copy, Error *error) {
    const uint8_t *source = t->headers[t->source];
    _cleanup_free_ uint8_t *old = TAKE_PTR(t->headers[copy]);
    uint8_t *header = t->headers[copy] = xmemdup(source, t->disk.sector_size);
    uint64_t own = copy == PRIMARY ? 1 : read_le(source + AT_OTHER_SECTOR, 8);
    uint64_t usual = copy == PRIMARY ? 2 : own - t->entry_sectors;

    if (old)
        memcpy(header, old, 8);
    write_le(header + AT_OWN_SECTOR, 8, own);
    write_le(header + AT_OTHER_SECTOR, 8, read_le(source + AT_OWN_SECTOR, 8));
    write_le(header + AT_ENTRIES_SECTOR, 8, old ? read_le(old + AT_ENTRIES_SECTOR, 8) : usual);
    if (!layout_is_sound(&t->disk, header, copy) || (!old && copy == PRIMARY && !entries_follow_primary_header(t)))
        return error_advise(error, ERROR_GENERIC, REPAIR_ADVICE,
                            "the %s partition table of %s is damaged, and its place is unclear",
                            copy == PRIMARY ? "primary" : "backup", t->disk.path);
    return 0;
}

static int store_copy(const GptTable *t, int copy, Error *error) {
    uint8_t *header = t->headers[copy];

    write_le(header + AT_ENTRIES_CRC, 4, lzma_crc32(t->entries, t->n_entries * t->entry_size, 0));
    write_le(header + AT_HEADER_CRC, 4, header_crc(header));
    if (disk_update(&t->disk, read_le(header + AT_ENTRIES_SECTOR, 8), t->entry_sectors, t->entries, error) < 0)
        return -1;
    return disk_update(&t->disk, read_le(header + AT_OWN_SECTOR, 8), 1, header, error);
}

int gpt_table_store(GptTable *t, Error *error) {
    if (derive_header(t, !t->source, error) < 0 || store_copy(t, !t->source, error) < 0)
        return -1;
    return store_copy(t, t->source, error);
}

void gpt_table_done(GptTable *t) {
    disk_done(&t->disk);
    free(t->headers[PRIMARY]);
    free(t->headers[BACKUP]);
    free(t->entries);
}
