"""Files that are not the image that a partition should hold: compressed ones, archives and whole disks."""
import bz2
import gzip
import io
import lzma
import struct
import tarfile

import pytest
import zstandard
from support.common import BLOCK, MIB, needs_root, needs_tool, run
from support.generator import extract, info, refused, tool, write
from support.payloads import ext4, flipped, noise


def in_two(pack, between=b""):
    return lambda data: pack(data[:5000]) + between + pack(data[5000:]) + between


def zstd_with_a_long_window(data):
    stream = zstandard.ZstdCompressor(compression_params=zstandard.ZstdCompressionParameters(window_log=28))
    stream = stream.compressobj()
    return stream.compress(data) + stream.flush()


PACKERS = {"gzip": gzip.compress, "xz": lambda data: lzma.compress(data, preset=0), "zstd": zstandard.compress,
           "bzip2": bz2.compress}
PACKERS |= {f"{name}-streams": in_two(pack) for name, pack in PACKERS.items()}
PACKERS |= {"xz-padded": in_two(PACKERS["xz"], bytes(8)), "zstd-long": zstd_with_a_long_window,
            "pzstd": lambda data: struct.pack("<3I", 0x184d2a50, 4, 0) + zstandard.compress(data)}


@pytest.fixture(scope="module")
def file_system(tmp_path_factory):
    return ext4(tmp_path_factory.mktemp("ext4"), {"file": noise(150_000).hex()})


def carry(folder, data, *options):
    """What a device gets from a file with this data, and what create says."""
    payload = folder / "payload.bin"
    said = tool("create", "-q", "--new", f"root={write(folder / 'file', data)}", "-o", payload, *options).stderr
    return extract(payload).read_bytes(), said


@pytest.mark.parametrize("packer", PACKERS)
def test_a_compressed_file_system_is_unpacked(packer, file_system, tmp_path):
    image, said = carry(tmp_path, PACKERS[packer](file_system))
    assert image == file_system and "Unpacking" in said and "Warning" not in said
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "out", "payload.bin"]


@pytest.mark.parametrize("command", ["mkfs.erofs IMAGE TREE", "mksquashfs TREE IMAGE", "mkfs.vfat -C IMAGE 512",
                                     "mkfs.vfat -F 32 -C IMAGE 1024", "mkfs.ext2 IMAGE 512K"])
def test_other_file_systems(command, tmp_path):
    names = {"IMAGE": tmp_path / "image", "TREE": write(tmp_path / "tree/file", b"text").parent}
    run(*(names.get(word, word) for word in command.split()))
    image, said = carry(tmp_path, gzip.compress(names["IMAGE"].read_bytes()))
    assert image == names["IMAGE"].read_bytes() and "Warning" not in said


@needs_tool("img2simg")
def test_a_compressed_sparse_image(file_system, tmp_path):
    run("img2simg", write(tmp_path / "raw", file_system), tmp_path / "sparse")
    sparse = (tmp_path / "sparse").read_bytes()
    assert carry(tmp_path, gzip.compress(sparse))[0] == file_system
    assert carry(tmp_path, sparse, "--verbatim", "root") == (sparse, "")


def test_a_compressed_old_image(file_system, tmp_path):
    write(tmp_path / "old/root.img", file_system)
    new, old = flipped(file_system, 200_000), write(tmp_path / "old.zst", zstandard.compress(file_system))
    assert carry(tmp_path, gzip.compress(new), "--old", f"root={old}")[0] == new
    assert info(tmp_path / "payload.bin")["partitions"][0]["old"]["size"] == len(file_system)


@pytest.mark.parametrize("packer", ["gzip", "xz", "zstd", "bzip2-streams"])
def test_a_compressed_file_system_that_is_cut_short(packer, file_system, tmp_path):
    file = write(tmp_path / "file", PACKERS[packer](file_system)[:-20])
    assert "cut short" in refused("create", "--new", f"root={file}", "-o", tmp_path / "payload.bin")
    assert list(tmp_path.iterdir()) == [file]


def x86_kernel():
    """Its header reads as the fourth entry of a partition table."""
    return bytes(0x1f1) + struct.pack("<BHIHHHH", 39, 1, 0x7c000, 0, 0xffff, 0, 0xaa55) + b"\xeb\x6aHdrS" + noise(BLOCK)


@pytest.mark.parametrize("data", [
    gzip.compress(bytes(56) + b"ARM\x64" + noise(100_000)) + b"\xd0\x0d\xfe\xed and a device tree",
    zstandard.compress(b"070701" + noise(BLOCK)),
    x86_kernel(),
], ids=["Image.gz-dtb", "initramfs", "bzImage"])
def test_what_a_bootloader_unpacks_stays(data, tmp_path):
    image, said = carry(tmp_path, data)
    assert image == data and "Warning" not in said


def test_verbatim_keeps_a_compressed_ramdisk(file_system, tmp_path):
    ramdisk = gzip.compress(file_system)
    assert carry(tmp_path, ramdisk, "--verbatim", "root") == (ramdisk, "")


@needs_root
def test_a_block_device_is_not_unpacked(file_system, loop_device, tmp_path):
    partition = write(tmp_path / "partition", gzip.compress(file_system).ljust(MIB, b"\0"))
    tool("create", "--new", f"root={loop_device(partition)}", "-o", tmp_path / "payload.bin")
    assert extract(tmp_path / "payload.bin").read_bytes() == partition.read_bytes()


def tar():
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode="w") as archive:
        archive.addfile(tarfile.TarInfo("etc"))
    return out.getvalue()


@pytest.mark.parametrize("data, words", [
    (tar(), "is a tar archive"), (gzip.compress(tar()), "holds a tar archive"),
    (gzip.compress(lzma.compress(b"twice")), "holds an xz file"), (b"\x04\x22\x4d\x18" + noise(99), "is an LZ4 file"),
    (b"QFI\xfb" + bytes(99), "qcow2"), (b"\x1f\x8b\x08" + b"\xff" * 99, "starts like a gzip file"),
], ids=range(6))
def test_what_cannot_be_unpacked_draws_a_warning(data, words, tmp_path):
    image, said = carry(tmp_path, data)
    assert image == data and said.startswith("Warning") and words in said


@needs_tool("sfdisk")
@pytest.mark.parametrize("label, name", [("dos", "MBR"), ("gpt", "GPT")])
def test_a_whole_disk_draws_a_warning(label, name, tmp_path):
    run("sfdisk", write(tmp_path / "disk.wic", bytes(3 * MIB)), input=f"label: {label}\n,1M\n")
    disk = (tmp_path / "disk.wic").read_bytes()
    for data in disk, gzip.compress(disk):
        image, said = carry(tmp_path, data)
        assert image == disk and f"is a whole disk with {'an' if name == 'MBR' else 'a'} {name} partition" in said
    assert carry(tmp_path, disk, "--verbatim", "root") == (disk, "")
