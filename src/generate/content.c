#include "generate/content.h"

#define MBR_ENTRIES 446
#define MBR_ENTRY_SIZE 16
#define MBR_MARK 510
#define X86_KERNEL_MARK 514

typedef struct Mark {
    size_t offset;
    const char *bytes;
    size_t size;
    Content content;
} Mark;

#define MARK(offset, bytes, ...)                                                                                       \
    {                                                                                                                  \
        offset, bytes, sizeof(bytes) - 1, {                                                                            \
            __VA_ARGS__                                                                                                \
        }                                                                                                              \
    }
#define PACKED(bytes, name, compression) MARK(0, bytes, CONTENT_COMPRESSED, name, compression)
#define CONTAINER(offset, bytes, name) MARK(offset, bytes, CONTENT_CONTAINER, name, COMPRESSION_NONE)
#define DISK(offset, bytes, name) MARK(offset, bytes, CONTENT_DISK, name, COMPRESSION_NONE)
#define VOLUME(offset, bytes, name) MARK(offset, bytes, CONTENT_VOLUME, name, COMPRESSION_NONE)

/* Wrappers come first, since what they hold may show through. */
static const Mark marks[] = {
    PACKED("\x1f\x8b\x08", "a gzip file", COMPRESSION_GZIP),
    PACKED("\xfd\x37zXZ\0", "an xz file", COMPRESSION_XZ),
    PACKED("\x28\xb5\x2f\xfd", "a zstd file", COMPRESSION_ZSTD),
    PACKED("\x50\x2a\x4d\x18", "a zstd file", COMPRESSION_ZSTD), /* pzstd starts with a skippable frame */
    MARK(4, "1AY&SY", CONTENT_COMPRESSED, "a bzip2 file", COMPRESSION_BZIP2),
    CONTAINER(0, "\x04\x22\x4d\x18", "an LZ4 file"),
    CONTAINER(0, "\x02\x21\x4c\x18", "an LZ4 file"),
    CONTAINER(0, "\x89LZO\0", "an lzop file"),
    CONTAINER(0, "\x5d\0\0\x80\0", "an lzma file"),
    CONTAINER(0, "\x5d\0\0\0\x04", "an lzma file"),
    CONTAINER(0, "LZIP\1", "an lzip file"),
    CONTAINER(0, "PK\3\4", "a zip archive"),
    CONTAINER(0, "7z\xbc\xaf\x27\x1c", "a 7z archive"),
    CONTAINER(257, "ustar", "a tar archive"),
    CONTAINER(0, "CrAU", "an update payload"),
    CONTAINER(0, "QFI\xfb", "a qcow2 virtual disk"),
    CONTAINER(0, "KDMV", "a VMDK virtual disk"),
    CONTAINER(0, "vhdxfile", "a VHDX virtual disk"),
    CONTAINER(64, "\x7f\x10\xda\xbe", "a VDI virtual disk"),
    VOLUME(0, "\x3a\xff\x26\xed", "an Android sparse image"),
    DISK(512, "EFI PART", "a GPT partition table"),
    DISK(4096, "EFI PART", "a GPT partition table"),
    VOLUME(1024, "\xe2\xe1\xf5\xe0", "an EROFS file system"),
    VOLUME(1024, "\x10\x20\xf5\xf2", "an F2FS file system"),
    VOLUME(0, "hsqs", "a squashfs file system"),
    VOLUME(0, "XFSB", "an XFS file system"),
    VOLUME(65600, "_BHRfS_M", "a btrfs file system"),
    VOLUME(54, "FAT1", "a FAT file system"),
    VOLUME(82, "FAT32", "a FAT file system"),
    VOLUME(3, "EXFAT   ", "an exFAT file system"),
    VOLUME(3, "NTFS    ", "an NTFS file system"),
    VOLUME(32769, "CD001", "an ISO 9660 file system"),
    VOLUME(0, "\x31\x18\x10\x06", "a UBIFS file system"),
    VOLUME(0, "UBI#", "a UBI image"),
    VOLUME(0, "\x45\x3d\xcd\x28", "a cramfs file system"),
    VOLUME(0, "-rom1fs-", "a romfs file system"),
    VOLUME(0, "LUKS\xba\xbe", "a LUKS volume"),
    VOLUME(0, "verity\0\0", "a dm-verity hash tree"),
    VOLUME(0, "ANDROID!", "an Android boot image"),
    VOLUME(0, "\x85\x19\x03\x20", "a JFFS2 file system"),
    VOLUME(0, "\x85\x19\x01\xe0", "a JFFS2 file system"),
};

/* Its mark has only two bytes, which any kernel may have there by chance. */
static bool is_ext(const uint8_t *head) {
    const uint8_t *super = head + 1024;
    uint64_t block_size_log = read_le(super + 24, 4), revision = read_le(super + 76, 4);

    return read_le(super + 56, 2) == 0xef53 && block_size_log <= 6 && revision <= 1;
}

/* FAT and x86 kernels end their first sector with the same two bytes. */
static bool has_mbr(const uint8_t *head) {
    bool used = false;

    if (memcmp(head + X86_KERNEL_MARK, "HdrS", 4) == 0)
        return false;
    for (const uint8_t *entry = head + MBR_ENTRIES; entry < head + MBR_MARK; entry += MBR_ENTRY_SIZE) {
        if (entry[0] != 0 && entry[0] != 0x80)
            return false;
        used |= entry[4] != 0 && read_le(entry + 8, 4) > 0 && read_le(entry + 12, 4) > 0;
    }
    return used && read_le(head + MBR_MARK, 2) == 0xaa55;
}

Content content_identify(const uint8_t head[CONTENT_HEAD_SIZE]) {
    for (const Mark *m = marks; m < marks + ELEMENTSOF(marks); m++)
        if (memcmp(head + m->offset, m->bytes, m->size) == 0)
            return m->content;
    if (has_mbr(head))
        return (Content){.kind = CONTENT_DISK, .name = "an MBR partition table"};
    if (is_ext(head))
        return (Content){.kind = CONTENT_VOLUME, .name = "an ext2, ext3 or ext4 file system"};
    return (Content){.kind = CONTENT_UNKNOWN};
}
