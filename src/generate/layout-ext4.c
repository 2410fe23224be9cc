/* Finds the blocks of ext2, ext3 and ext4 that no delta may read, and where the files are. */
#include <errno.h>
#include <fcntl.h>
#include <sys/types.h>

#include <ext2fs/ext2fs.h>

#include "base/log.h"
#include "generate/layout.h"

#define MAGIC_OFFSET (SUPERBLOCK_OFFSET + offsetof(struct ext2_super_block, s_magic))

static void mark_blocks(Layout *l, ext2_filsys fs, uint64_t first, uint64_t count) {
    layout_mark_unstable(l, first * fs->blocksize, count * fs->blocksize);
}

static int on_block(_unused_ ext2_filsys fs, blk64_t *block, _unused_ e2_blkcnt_t index, _unused_ blk64_t parent,
                    _unused_ int offset, void *userdata) {
    extents_append(userdata, *block, 1);
    return 0;
}

/* A file that cannot be read to its end is still worth its first part. */
static Extents file_extents(ext2_filsys fs, ext2_ino_t inode) {
    Extents extents = {0};

    ext2fs_block_iterate3(fs, inode, BLOCK_FLAG_READ_ONLY | BLOCK_FLAG_DATA_ONLY, NULL, on_block, &extents);
    return extents;
}

static void mark_free_blocks(Layout *l, ext2_filsys fs) {
    uint64_t end = MIN(ext2fs_blocks_count(fs->super), (uint64_t) l->n_blocks * BLOCK / fs->blocksize);

    for (blk64_t block = fs->super->s_first_data_block; block < end; block++)
        if (!ext2fs_test_block_bitmap2(fs->block_map, block))
            mark_blocks(l, fs, block, 1);
}

/* fstrim needs a mount, which writes to the superblock and the journal and clears unused inode tables. */
static void mark_mount_traces(Layout *l, ext2_filsys fs) {
    Extents journal = fs->super->s_journal_inum ? file_extents(fs, fs->super->s_journal_inum) : (Extents){0};

    mark_blocks(l, fs, 0, (uint64_t) fs->super->s_first_data_block + 1 + fs->desc_blocks);
    for (size_t i = 0; i < journal.n; i++)
        mark_blocks(l, fs, journal.items[i].start, journal.items[i].count);
    free(journal.items);
    for (dgrp_t group = 0; ext2fs_has_group_desc_csum(fs) && group < fs->group_desc_count; group++) {
        uint64_t unused = (uint64_t) ext2fs_bg_itable_unused(fs, group) * EXT2_INODE_SIZE(fs->super) / fs->blocksize;
        if (unused <= fs->inode_blocks_per_group)
            mark_blocks(l, fs, ext2fs_inode_table_loc(fs, group) + fs->inode_blocks_per_group - unused, unused);
    }
}

static void mark_file(Layout *l, const Extents *extents) {
    for (const Extent *e = extents->items; e < extents->items + extents->n; e++)
        for (uint64_t block = e->start; block < MIN(extent_end(*e), l->n_blocks); block++)
            l->roles[block] = e == extents->items && block == e->start ? ROLE_FILE_START : ROLE_FILE_REST;
}

static void find_files(Layout *l, ext2_filsys fs) {
    struct ext2_inode inode;
    ext2_inode_scan scan;
    ext2_ino_t number;

    if (fs->blocksize != BLOCK || ext2fs_open_inode_scan(fs, 0, &scan) != 0)
        return;
    l->roles = NEW(uint8_t, l->n_blocks);
    while (ext2fs_get_next_inode(scan, &number, &inode) == 0 && number != 0) {
        if (number < EXT2_FIRST_INODE(fs->super) || inode.i_links_count == 0 || !LINUX_S_ISREG(inode.i_mode))
            continue;

        Extents extents = file_extents(fs, number);
        mark_file(l, &extents);
        if (extents.n > 1 && EXT2_I_SIZE(&inode) > BLOCK)
            *APPEND(l->files, l->n_files) = extents;
        else
            free(extents.items);
    }
    ext2fs_close_inode_scan(scan);
}

int layout_read_ext4(const Input *in, Layout *l, Error *error) {
    ext2_filsys fs = NULL;
    uint8_t magic[2];

    if (input_read(in, MAGIC_OFFSET, magic, sizeof(magic), error) < 0)
        return -1;
    if (read_le(magic, sizeof(magic)) != EXT2_SUPER_MAGIC)
        return 0;

    /* libext2fs takes the descriptor over. Features that it does not know leave the bitmaps as they are. */
    int fd = fcntl(in->fd, F_DUPFD_CLOEXEC, 3);
    if (fd < 0)
        return error_errno(error, ERROR_GENERIC, errno, "cannot read %s", in->path);
    _cleanup_free_ char *name = xasprintf("%d", fd);
    errcode_t r = ext2fs_open(name, EXT2_FLAG_64BITS | EXT2_FLAG_FORCE | EXT2_FLAG_IGNORE_CSUM_ERRORS, 0, 0,
                              unixfd_io_manager, &fs);
    if (r == 0)
        r = ext2fs_read_block_bitmap(fs);
    if (r == 0) {
        mark_free_blocks(l, fs);
        mark_mount_traces(l, fs);
        find_files(l, fs);
    } else {
        add_error_table(&et_ext2_error_table);
        log_warning("%s looks like ext4 but cannot be read as such (%s); taking it as raw data.", in->path,
                    error_message(r));
        remove_error_table(&et_ext2_error_table);
    }
    if (fs)
        ext2fs_close_free(&fs);
    return 0;
}
