/* Finds the blocks of a FAT file system that no delta may read. */
#include "generate/layout.h"

#define BOOT_SECTOR_SIZE 512
#define FIRST_CLUSTER 2
#define FAT12_CLUSTERS_MAX 4084
#define DIRECTORY_ENTRY_SIZE 32

typedef struct Fat {
    uint64_t table_offset, data_offset, cluster_size, clusters;
    unsigned entry_bits;
} Fat;

static bool parse_boot_sector(const uint8_t *boot, uint64_t image_size, Fat *ret) {
    uint64_t sector = read_le(boot + 11, 2), per_cluster = boot[13], reserved = read_le(boot + 14, 2),
             tables = boot[16];
    uint64_t sectors = read_le(boot + 19, 2) > 0 ? read_le(boot + 19, 2) : read_le(boot + 32, 4);
    bool fat32 = read_le(boot + 22, 2) == 0;
    uint64_t table_size = sector * (fat32 ? read_le(boot + 36, 4) : read_le(boot + 22, 2));

    if (read_le(boot + 510, 2) != 0xaa55 || sector < BOOT_SECTOR_SIZE || !powerof2(sector) || per_cluster == 0 ||
        !powerof2(per_cluster) || reserved == 0 || tables == 0)
        return false;
    ret->table_offset = reserved * sector;
    ret->data_offset =
        ret->table_offset + tables * table_size + ROUND_UP(read_le(boot + 17, 2) * DIRECTORY_ENTRY_SIZE, sector);
    ret->cluster_size = per_cluster * sector;
    if (ret->data_offset >= MIN(sectors * sector, image_size))
        return false;
    ret->clusters = (sectors * sector - ret->data_offset) / ret->cluster_size;
    ret->entry_bits = fat32 ? 32 : ret->clusters > FAT12_CLUSTERS_MAX ? 16 : 12;
    return (FIRST_CLUSTER + ret->clusters) * ret->entry_bits <= table_size * 8;
}

int layout_read_fat(const Input *in, Layout *l, Error *error) {
    uint8_t boot[BOOT_SECTOR_SIZE];
    Fat fat;

    if (input_read(in, 0, boot, sizeof(boot), error) < 0)
        return -1;
    if (!parse_boot_sector(boot, in->size, &fat))
        return 0;

    size_t size = (size_t) ((FIRST_CLUSTER + fat.clusters) * fat.entry_bits / 8 + 4);
    _cleanup_free_ uint8_t *table = xmalloc(size);
    if (input_read(in, fat.table_offset, table, size, error) < 0)
        return -1;
    /* A mount sets flags and counts in the reserved sectors. */
    layout_mark_unstable(l, 0, fat.table_offset);
    for (uint64_t i = 0; i < fat.clusters; i++) {
        uint64_t bit = (FIRST_CLUSTER + i) * fat.entry_bits;
        if ((read_le(table + bit / 8, 4) >> bit % 8 & ((1u << MIN(fat.entry_bits, 28)) - 1)) == 0)
            layout_mark_unstable(l, fat.data_offset + i * fat.cluster_size, fat.cluster_size);
    }
    return 0;
}
