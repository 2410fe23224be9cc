"""create --recompress, on what the real compressors and file system tools make."""
import os
import random

import pytest
from support.common import BLOCK, KIB, MIB
from support.generator import create, edit, info, operations, refused, round_trip, tool, write
from support.recompress import RECOMPRESS, file_system, packed, recompressed_blocks, versions


def formats(payload):
    return {(c["format"], c["level"]) for c in info(payload)["recompress"]["compressors"]}


def data_size(payload):
    return info(payload)["partitions"][0]["data_size"]


def write_streams(folder, command, texts):
    """As in a kernel, each lies between other data. Returns the new one's size."""
    for side, text in zip(("old", "new"), texts):
        stream = packed(command, text, folder)
        write(folder / side / "root.img", (b"MZ" + side.encode() * 77 + stream + b"rest" * 99).ljust(BLOCK * 3)
              + bytes(BLOCK))
    return len(stream)


def make_file_systems(folder, kind, files):
    for index, side in enumerate(("old", "new")):
        file_system(folder / side / "root.img", kind, {name: both[index] for name, both in files.items()})


@pytest.mark.parametrize("command, size, expected", [
    ("gzip -n", 300, ("deflate", 6)), ("gzip -9 FILE -c", 100, ("deflate", 9)), ("gzip -1", 200, ("deflate", 1)),
    ("gzip -4 --rsyncable", 100, ("deflate", 4)), ("lz4 -l -9", 100, ("lz4", 9)), ("lz4 -l", 100, ("lz4", 0)),
    ("lz4 -12 -B4 -BX --content-size FILE -c", 100, ("lz4", 12)), ("zstd -19 -c FILE", 60, ("zstd", 19)),
    ("zstd -1 -T2", 2500, ("zstd", 1)), ("zstd -3 -c FILE", 600, ("zstd", 3)),
    ("zstd --single-thread --no-check", 300, ("zstd", 3)),
    ("xz -T1 --check=crc32 --x86 --lzma2=dict=256KiB", 80, ("xz", 6)),
    ("xz -T2 --lzma2=dict=64KiB,lc=2,lp=2", 80, ("xz", 6))])
def test_a_kernel_or_initrd(tmp_path, command, size, expected):
    size = write_streams(tmp_path, command, versions(size * KIB))
    payload = round_trip(tmp_path, "--recompress", old=True)
    assert formats(payload) == {expected} and data_size(payload) < size / 25


@pytest.mark.parametrize("kind, expected", [
    ("squashfs -comp zstd", ("zstd", 15)), ("squashfs -comp zstd -Xcompression-level 3 -b 256K", ("zstd", 3)),
    ("squashfs -comp xz -Xbcj x86", ("xz", 6)), ("squashfs -comp gzip", ("zlib", 9)),
    ("squashfs -comp lz4 -b 16K", ("lz4", 0)), ("squashfs -comp lz4 -Xhc", ("lz4", 12)),
    ("erofs -zlz4", ("lz4", 0)), ("erofs -zlz4hc", ("lz4", 9)), ("erofs -zlz4hc,12 -C16384", ("lz4", 12))])
def test_a_file_system(tmp_path, kind, expected):
    files = {f"folder/{i}": versions(9 * KIB, i) for i in range(5)} | {"large": versions(300 * KIB, 9)}
    make_file_systems(tmp_path, kind, files)
    payload = round_trip(tmp_path, "--recompress", old=True)
    assert expected in formats(payload) and data_size(payload) < 5 * KIB


def test_other_kinds_of_squashfs_inode_are_stepped_over(tmp_path):
    for side in "old", "new":
        tree = write(tmp_path / side / "root.tree/a/linked", b"linked" * 900).parent
        (tree / "link").hardlink_to(tree / "linked")
        (tree / "symlink").symlink_to("linked")
        os.mkfifo(tree / "fifo")
        for i in range(300):
            write(tree / f"many/{i:040}", b"")
    make_file_systems(tmp_path, "squashfs -comp lz4 -b 16K", {"z": versions(100 * KIB)})
    assert data_size(round_trip(tmp_path, "--recompress", old=True)) < 2 * KIB


@pytest.mark.parametrize("kind, command, expected", [
    ("ext4", "gzip -n", ("deflate", 6)), ("squashfs -comp zstd -Xcompression-level 3 -b 16K", "lz4 -l -9", ("lz4", 9)),
    ("squashfs -comp lz4", "zstd -3", ("zstd", 3)), ("erofs -zlz4hc", "lz4 -l", ("lz4", 0)),
    ("erofs", "gzip -1", ("deflate", 1))], ids=lambda value: value if isinstance(value, str) else "")
def test_a_stream_within_a_file_system(tmp_path, kind, command, expected):
    """EROFS does not compress these again, and keeps their last bytes with the inode."""
    streams = [packed(command, text, tmp_path) for text in versions(250 * KIB)]
    make_file_systems(tmp_path, kind, {"a": versions(40 * KIB, 3), "initrd": streams, "same": [b"same" * 9000] * 2})
    payload = round_trip(tmp_path, "--recompress", old=True)
    assert expected in formats(payload) and data_size(payload) < len(streams[1]) / 15


def test_operations_share_the_chunks_that_straddle_them(tmp_path):
    old = b"".join(b"%d %s" % (i, text) for i in range(80) for text in versions(300, i % 7)[:1] * 200)
    make_file_systems(tmp_path, "squashfs -comp zstd -Xcompression-level 1",
                      {"text": (old, edit(random.Random(1), old, 150))})
    payload = round_trip(tmp_path, "--recompress", old=True)
    assert sum(op.type == RECOMPRESS for op in operations(payload)) >= 2


def test_what_has_not_changed_is_not_compressed_again(tmp_path):
    same = versions(400 * KIB, 2)[0]
    make_file_systems(tmp_path, "squashfs -comp lz4", {"a": versions(130 * KIB), "b": (same, same)})
    payload = round_trip(tmp_path, "--recompress", old=True)
    assert sum(c["size"] for c in info(payload)["recompress"]["compressors"]) < 200 * KIB


def test_an_old_kernel_that_stays_is_a_source(tmp_path):
    old, new = (packed("zstd -1", text * 6, tmp_path) for text in versions(200 * KIB))
    write(tmp_path / "old/root.img", old + bytes(BLOCK))
    write(tmp_path / "new/root.img", old + bytes(10 * BLOCK) + new + bytes(BLOCK))
    assert data_size(round_trip(tmp_path, "--recompress", old=True)) < len(new) / 20


@pytest.mark.parametrize("command, options", [
    ("lz4 --fast=3", []), ("xz -T1 -6", ["--recompress-memory=64M"])],
    ids=["unknown-settings", "too-much-memory"])
def test_what_cannot_be_reproduced_is_left_alone(tmp_path, command, options):
    write_streams(tmp_path, command, versions(300 * KIB))
    plain = create(tmp_path, old=True).read_bytes()
    result = tool("create", "--recompress", *options, "--old=root=old/root.img", "--new=root=new/root.img", "-o", "out",
                  cwd=tmp_path)
    assert f"of {command.split()[0]} data in root as it is" in result.stderr
    assert (tmp_path / "out").read_bytes() == plain and info(tmp_path / "out")["recompress"] is None


def test_an_operation_above_the_memory_limit_is_left_alone(tmp_path):
    """The compressor alone would fit."""
    write_streams(tmp_path, "xz -T1 --lzma2=dict=512KiB", versions(50 * KIB))
    needed = info(create(tmp_path, "--recompress", old=True))["recompress"]["memory"]
    assert 8 * MIB < needed < 16 * MIB
    assert not recompressed_blocks(round_trip(tmp_path, "--recompress", f"--recompress-memory={needed - 1}", old=True))


def test_threads_do_not_change_the_payload_and_info_shows_the_cost(tmp_path):
    make_file_systems(tmp_path, "squashfs -comp gzip -b 16K", {"text": versions(100 * KIB)})
    one = create(tmp_path, "--recompress", "-j1", old=True).read_bytes()
    payload = create(tmp_path, "--recompress", "-j4", old=True)
    assert payload.read_bytes() == one
    cost, text = info(payload)["recompress"], tool("info", payload).stdout
    assert cost["seconds"] > 0 and f"up to {cost['memory'] / MIB:.1f} MiB of memory" in text
    assert f"with zlib level 9, as zlib {cost['compressors'][0]['version']}\n" in text


@pytest.mark.parametrize("options, words", [
    (["--recompress"], "needs --old"), (["--old=root=a", "--recompress", "--android"], "Android"),
    (["--old=root=a", "--recompress-memory=64M"], "needs --recompress"),
    (["--old=root=a", "--recompress", "--recompress-memory=64"], "from 8M to 1G"),
    (["--old=root=a", "--recompress", "--recompress-memory=2G"], "from 8M to 1G")])
def test_create_refuses(tmp_path, options, words):
    assert words in refused("create", "--new=root=image", "-o", tmp_path / "out", *options, status=2)
