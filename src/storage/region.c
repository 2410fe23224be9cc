#include "storage/region.h"

#include <inttypes.h>
#include <unistd.h>

#include "base/text.h"

#define ADVICE "compare RegionStart= and RegionSize= with the partition table"

enum {
    MBR_ENTRIES = 446,
    MBR_N_ENTRIES = 4,
    MBR_SIGNATURE = 510,

    MBR_ENTRY_FIRST_CHS = 1,
    MBR_ENTRY_TYPE = 4,
    MBR_ENTRY_LAST_CHS = 5,
    MBR_ENTRY_START = 8,
    MBR_ENTRY_COUNT = 12,
    MBR_ENTRY_SIZE = 16,

    MBR_TYPE_GPT = 0xee,
};

Span region_half(const PartitionConfig *config, int half) {
    uint64_t size = config->region_size / 2;

    return (Span){config->disk, config->region_start + (uint64_t) half * size, size};
}

static uint64_t sector_size(const Region *r) {
    return r->gpt.entries ? r->gpt.disk.sector_size : r->disk.sector_size;
}

static uint8_t *mbr_entry(const Region *r, size_t index) {
    return r->mbr + MBR_ENTRIES + index * MBR_ENTRY_SIZE;
}

static bool has_mbr(const Region *r) {
    return read_le(r->mbr + MBR_SIGNATURE, 2) == 0xaa55;
}

static bool has_only_mbr(const Region *r) {
    for (size_t i = 0; i < MBR_N_ENTRIES; i++)
        if (mbr_entry(r, i)[MBR_ENTRY_TYPE] == MBR_TYPE_GPT)
            return false;
    return has_mbr(r);
}

/* An entry that must stay where it is comes as NULL. */
static int meet_entry(Region *r, uint8_t *entry, const char *table, size_t index, uint64_t first, uint64_t count,
                      Error *error) {
    uint64_t start = r->config->region_start / sector_size(r), half = r->config->region_size / 2 / sector_size(r);

    if (first >= start + 2 * half || (first < start && count <= start - first))
        return 0;
    if (entry && !r->entry && first == start && count > half)
        return error_advise(error, ERROR_DEVICE, "make RegionSize= twice the partition's size",
                            "partition %zu in the %s of %s has %s, and a half of the region only %s", index + 1, table,
                            r->disk.path, format_size(count * sector_size(r)).s, format_size(half * sector_size(r)).s);
    if (!entry || r->entry || (first != start && first != start + half) || count > half)
        return error_advise(error, ERROR_DEVICE, ADVICE,
                            "partition %zu in the %s of %s lies in the region, which is for one partition that starts "
                            "a half and fits in it",
                            index + 1, table, r->disk.path);
    r->entry = entry;
    r->half = first != start;
    return 0;
}

/* Beside a GPT, an MBR's entry could not move in the same step. Logical partitions would not move at all. */
static int find_entry(Region *r, Error *error) {
    for (size_t i = 0; has_mbr(r) && i < MBR_N_ENTRIES; i++) {
        uint8_t *e = mbr_entry(r, i), type = e[MBR_ENTRY_TYPE];
        bool can_move = !r->gpt.entries && type != 0x05 && type != 0x0f && type != 0x85;

        if (type != MBR_TYPE_GPT && read_le(e + MBR_ENTRY_COUNT, 4) > 0 &&
            meet_entry(r, can_move ? e : NULL, r->gpt.entries ? "hybrid MBR" : "MBR", i,
                       read_le(e + MBR_ENTRY_START, 4), read_le(e + MBR_ENTRY_COUNT, 4), error) < 0)
            return -1;
    }
    for (size_t i = 0; r->gpt.entries && i < r->gpt.n_entries; i++) {
        uint8_t *e = gpt_table_entry(&r->gpt, i);
        uint64_t first = read_le(e + GPT_ENTRY_START, 8);

        if (!memory_is_zero(e + GPT_ENTRY_TYPE, 16) &&
            meet_entry(r, e, "GPT", i, first, read_le(e + GPT_ENTRY_LAST, 8) - first + 1, error) < 0)
            return -1;
    }
    return r->entry ? 0 : error_advise(error, ERROR_DEVICE, ADVICE, "%s has no partition in the region", r->disk.path);
}

/* The page cache writes whole pages, so no page may be shared with a neighbour. */
static int check_bounds(const Region *r, Error *error) {
    uint64_t start = r->config->region_start, size = r->config->region_size, sector = sector_size(r);
    uint64_t step = MAX((uint64_t) sysconf(_SC_PAGESIZE), sector);
    uint64_t first = r->gpt.entries ? r->gpt.first_usable : 1;
    uint64_t end = MIN(r->gpt.entries ? r->gpt.last_usable + 1 : UINT32_MAX, r->disk.size / sector);

    if (r->gpt.is_short)
        return error_advise(error, ERROR_DEVICE, "move it there with 'sfdisk --relocate gpt-bak-std'",
                            "the backup GPT of %s is not at the end of the disk, so a power cut could lose the table",
                            r->disk.path);
    if (start % step != 0 || size % (2 * step) != 0)
        return error_advise(error, ERROR_DEVICE, ADVICE,
                            "the halves of the region do not start and end on multiples of %" PRIu64 " bytes", step);
    if (start / sector < first || (start + size) / sector > end)
        return error_advise(error, ERROR_DEVICE, ADVICE, "the region reaches beyond the room for partitions on %s",
                            r->disk.path);
    return 0;
}

int region_load(Region *r, const PartitionConfig *config, bool writable, Error *error) {
    r->config = config;
    if (disk_open(&r->disk, config->disk, writable, error) < 0 || !(r->mbr = disk_read(&r->disk, 0, 1, error)) ||
        (!has_only_mbr(r) && gpt_table_load(&r->gpt, config->disk, writable, error) < 0))
        return error_wrap(error, ERROR_DEVICE, "Disk=");
    return check_bounds(r, error) < 0 ? -1 : find_entry(r, error);
}

/* In the usual geometry, of 255 heads and 63 sectors. Some boot ROMs still look here. */
static void write_chs(uint8_t *chs, uint64_t sector) {
    sector = MIN(sector, UINT64_C(1024) * 255 * 63 - 1);

    uint64_t cylinder = sector / 63 / 255;
    chs[0] = (uint8_t) (sector / 63 % 255);
    chs[1] = (uint8_t) ((sector % 63 + 1) | (cylinder >> 8 << 6));
    chs[2] = (uint8_t) cylinder;
}

static void move_entry(Region *r, int half) {
    Span span = region_half(r->config, half);
    uint64_t first = span.start / sector_size(r), count = span.size / sector_size(r);

    if (r->gpt.entries) {
        write_le(r->entry + GPT_ENTRY_START, 8, first);
        write_le(r->entry + GPT_ENTRY_LAST, 8, first + count - 1);
    } else {
        write_le(r->entry + MBR_ENTRY_START, 4, first);
        write_le(r->entry + MBR_ENTRY_COUNT, 4, count);
        write_chs(r->entry + MBR_ENTRY_FIRST_CHS, first);
        write_chs(r->entry + MBR_ENTRY_LAST_CHS, first + count - 1);
    }
    r->half = half;
}

int region_point(Region *r, int half, Error *error) {
    if (half != r->half)
        move_entry(r, half);
    if ((r->gpt.entries ? gpt_table_store(&r->gpt, error) : disk_update(&r->disk, 0, 1, r->mbr, error)) < 0)
        return error_wrap(error, ERROR_WRITE, "the partition table");
    return 0;
}

void region_done(Region *r) {
    gpt_table_done(&r->gpt);
    disk_done(&r->disk);
    free(r->mbr);
}
