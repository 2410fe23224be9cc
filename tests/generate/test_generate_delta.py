"""update-payload create --old."""
import gzip
import hashlib
import io
import lzma
import random
import shutil
import struct
import zipfile
import zlib

import brotli
import pytest
from support import generator as g
from support.common import BLOCK, KIB, MIB, needs_root, needs_tool, run
from support.generator import create, edit, extract, prose, refused, round_trip, tool, write


def write_pair(folder, old, new):
    write(folder / "old/root.img", old)
    write(folder / "new/root.img", new)


def random_pair(rng):
    """Pieces of every kind, which are kept, edited, dropped, added and moved."""
    def finish(piece):
        packer, data = piece
        return packer(data) + bytes(-len(data) % BLOCK if rng.random() < 0.7 else 0)

    def piece():
        size = rng.choice([BLOCK * rng.randint(1, 12), rng.randint(1, 40000)])
        packer = rng.choice([bytes, bytes, zlib.compress, lambda data: gzip.compress(data, mtime=0)])
        return packer, rng.choice([bytes, rng.randbytes, lambda n: prose(rng, n)])(size)

    old = [piece() for _ in range(rng.randint(1, 10))]
    new = [(packer, edit(rng, data + bytes(100), 3) if rng.random() < 0.5 else data)
           for packer, data in rng.sample(old, rng.randint(0, len(old))) + [piece()]]
    return b"".join(map(finish, old)), b"".join(map(finish, new))


@pytest.mark.parametrize("seed", range(16))
def test_random_pair(seed, tmp_path):
    old, new = random_pair(random.Random(seed))
    android = ["--android"] if seed % 4 == 0 else []
    write_pair(tmp_path, old, new + bytes(-len(new) % BLOCK if android else 0))
    ops = g.operations(round_trip(tmp_path, *android, old=True))
    assert sorted(block for op in ops for block in op.target) == list(range(-(-len(new) // BLOCK)))
    assert all(block < len(old) // BLOCK for op in ops for block in op.source)


def test_bounds_order_and_threads(tmp_path):
    rng = random.Random(1)
    same, changed = rng.randbytes(5 * MIB), rng.randbytes(3 * MIB)
    old = changed + same
    write_pair(tmp_path, old, same + bytes(MIB) + b"moved" + edit(rng, changed, 30))
    payload = round_trip(tmp_path, "--threads", "3", old=True)
    first, ops = payload.read_bytes(), g.operations(payload)

    assert len(first) < 4 * KIB and {op.type for op in ops} == {g.SOURCE_COPY, g.ZERO, g.BROTLI_BSDIFF}
    assert [min(op.target) for op in ops] == sorted(min(op.target) for op in ops)
    for op in (op for op in ops if op.type != g.ZERO):
        assert max(len(op.source), len(op.target)) * BLOCK <= 4 * MIB
        assert op.source_hash == hashlib.sha256(b"".join(old[b * BLOCK:(b + 1) * BLOCK] for b in op.source)).digest()
    assert create(tmp_path, "--threads", "1", old=True).read_bytes() == first


def test_identical_and_unrelated_images(tmp_path):
    rng = random.Random(2)
    old = rng.randbytes(20 * BLOCK)
    for new, expected in (old, g.SOURCE_COPY), (rng.randbytes(20 * BLOCK), g.REPLACE), (bytes(BLOCK), g.ZERO):
        write_pair(tmp_path, old, new)
        assert [op.type for op in g.operations(round_trip(tmp_path, old=True))] == [expected]


def test_old_image_without_a_whole_block(tmp_path):
    write_pair(tmp_path, b"tiny", b"tiny" * 2000)
    assert not any(op.source for op in g.operations(round_trip(tmp_path, old=True)))


def as_zip(data):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr(zipfile.ZipInfo("text"), data, zipfile.ZIP_DEFLATED)
    return out.getvalue()


def as_named_gzip(data):
    out = io.BytesIO()
    with gzip.GzipFile("name", "wb", fileobj=out, mtime=0) as packed:
        packed.write(data)
    return out.getvalue()


@pytest.mark.parametrize("pack", [as_named_gzip, zlib.compress, as_zip])
def test_deflate_is_found_by_content(pack, tmp_path):
    rng = random.Random(3)
    text = prose(rng, 300 * KIB)
    decoys = b"\x1f\x8b\x08\x00" + rng.randbytes(999) + pack(text)[:3000] + b"\x1f\x8b\x08\x1c" + b"\xff" * 300
    write_pair(tmp_path, b"odd" + pack(text) + decoys + bytes(BLOCK), decoys + pack(b"first " + edit(rng, text, 2)))
    payload = round_trip(tmp_path, old=True)
    assert g.PUFFDIFF in {op.type for op in g.operations(payload)}
    assert payload.stat().st_size < len(pack(text)) / 4 and g.info(payload)["minor_version"] == 5


def apply_bsdf2(old, patch):
    assert patch[:8] == b"BSDF2\2\2\2"
    control_size, diff_size = struct.unpack_from("<QQ", patch, 8)
    cuts = [32, 32 + control_size, 32 + control_size + diff_size, len(patch)]
    control, diff, extra = (io.BytesIO(brotli.decompress(patch[a:b])) for a, b in zip(cuts, cuts[1:]))
    new, at = bytearray(), 0
    for add, copy, seek in struct.iter_unpack("<QQQ", control.read()):
        assert 0 <= at <= len(old) - add
        new += bytes((a + b) % 256 for a, b in zip(old[at:at + add], diff.read(add))) + extra.read(copy)
        at += add + (seek if seek < 1 << 63 else (1 << 63) - seek)
    return new


def test_android_delta_read_independently(tmp_path):
    rng = random.Random(4)
    old = prose(rng, 40 * BLOCK)
    new = edit(rng, old[9999:] + old[:9999], 9).ljust(41 * BLOCK) + bytes(2 * MIB) + old
    new += bytes(8 * MIB) + prose(rng, 8 * BLOCK)
    write_pair(tmp_path, old, new)
    decode = {g.ZERO: lambda op, _: bytes(len(op.target) * BLOCK), g.SOURCE_COPY: lambda _, source: source,
              g.BROTLI_BSDIFF: lambda op, source: apply_bsdf2(source, op.data),
              g.REPLACE_XZ: lambda op, _: lzma.decompress(op.data)}

    result = bytearray(b"?" * len(new))
    for op in g.operations(create(tmp_path, "--android", old=True)):
        data = decode[op.type](op, b"".join(old[b * BLOCK:(b + 1) * BLOCK] for b in op.source))
        for i, block in enumerate(op.target):
            result[block * BLOCK:(block + 1) * BLOCK] = data[i * BLOCK:(i + 1) * BLOCK]
    assert result == new

    write_pair(tmp_path, zlib.compress(old) + bytes(BLOCK), zlib.compress(b"new" + old))
    (op,) = g.operations(create(tmp_path, "--android", old=True))
    assert op.type == g.PUFFDIFF and op.data[8 + int.from_bytes(op.data[4:8], "big"):].startswith(b"BSDF2\2\2\2")


def make_ext4(tree, image, block_size=BLOCK):
    run("mkfs.ext4", "-q", "-b", block_size, "-N", "64", "-d", tree, image, "12M")


def make_vfat(tree, image, bits=12):
    run("mkfs.vfat", "-F", bits, "-s", "1" if bits > 12 else "8", "-C", image, 34000 if bits == 32 else 8000)
    run("mcopy", "-s", "-i", image, *tree.iterdir(), "::")


@pytest.mark.parametrize("make", [
    pytest.param(make_ext4, id="ext4"),
    pytest.param(lambda tree, image: make_ext4(tree, image, 1024), id="ext4-1k"),
    pytest.param(lambda tree, image: run("mkfs.erofs", image, tree), id="erofs", marks=needs_tool("mkfs.erofs")),
    pytest.param(lambda tree, image: run("mksquashfs", tree, image), id="squashfs", marks=needs_tool("mksquashfs")),
    pytest.param(make_vfat, id="vfat", marks=needs_tool("mcopy")),
])
def test_renamed_and_edited_files(make, tmp_path):
    rng = random.Random(5)
    for i in range(6):
        data = prose(rng, 100 * KIB) if i % 2 else rng.randbytes(60001)
        write(tmp_path / f"old.tree/6.1.1/{i}.ko", data)
        write(tmp_path / f"new.tree/6.1.2/{9 - i}.ko", edit(rng, data, 2))
    for side in "old", "new":
        write(tmp_path / f"{side}.tree/not-really.gz", side.encode() * 999)
        (tmp_path / side).mkdir()
        make(tmp_path / f"{side}.tree", tmp_path / side / "root.img")
    assert round_trip(tmp_path, old=True).stat().st_size < 25 * KIB


def test_fragmented_gzip_file_on_ext4(tmp_path):
    rng = random.Random(6)
    text = prose(rng, 300 * KIB)
    for side, data, holes in ("old", text, 2), ("new", b"first " + text, 3):
        for i in range(30):
            write(tmp_path / f"tree/{i}", bytes([i + 1]) * 2 * BLOCK)
        image = write(tmp_path / side / "root.img", b"")
        make_ext4(tmp_path / "tree", image)
        packed = write(tmp_path / "text.gz", gzip.compress(data))
        script = "".join(f"rm {i}\n" for i in range(0, 30, holes)) + f"write {packed} text.gz\nblocks text.gz\n"
        blocks = list(map(int, run("debugfs", "-w", "-f", "-", image, input=script).stdout.splitlines()[-1].split()))
        assert max(blocks) - min(blocks) > len(blocks) + 5
    assert round_trip(tmp_path, old=True).stat().st_size < packed.stat().st_size / 4


@pytest.fixture
def deleted_file(tmp_path):
    """Makes a pair in which the old image's free space holds a file of the new one, and returns that."""
    def prepare(make, delete):
        data = write(tmp_path / "tree/gone", random.Random(7).randbytes(200 * KIB)).read_bytes()
        write(tmp_path / "tree/kept", random.Random(8).randbytes(200 * KIB))
        (tmp_path / "new").mkdir()
        make(tmp_path / "tree", tmp_path / "new/root.img")
        delete(shutil.copy(tmp_path / "new/root.img", write(tmp_path / "old/root.img", b"")))
        return data
    return prepare


def delete_on_ext4(image):
    run("debugfs", "-w", "-R", "rm gone", image)


@pytest.mark.parametrize("make, delete", [
    pytest.param(make_ext4, delete_on_ext4, id="ext4"),
    pytest.param(lambda tree, image: make_ext4(tree, image, 1024), delete_on_ext4, id="ext4-1k"),
    *(pytest.param(lambda tree, image, bits=bits: make_vfat(tree, image, bits),
                   lambda image: run("mdel", "-i", image, "::gone"), id=f"fat{bits}", marks=needs_tool("mcopy"))
      for bits in (12, 16, 32)),
])
def test_free_blocks_are_no_source(make, delete, deleted_file, tmp_path):
    gone = deleted_file(make, delete)
    payload = create(tmp_path, old=True)
    assert payload.stat().st_size < 240 * KIB

    old = (tmp_path / "old/root.img").read_bytes()
    assert gone[-50000:] in old
    write(tmp_path / "old/root.img", old.replace(gone[-50000:], bytes(50000)))
    assert g.sha256(extract(payload)) == g.sha256(tmp_path / "new/root.img")


@needs_root
def test_delta_applies_after_fstrim(deleted_file, tmp_path, mount):
    gone = deleted_file(make_ext4, delete_on_ext4)
    payload = create(tmp_path, old=True)
    folder = mount("-o", "loop,noatime", tmp_path / "old/root.img", tmp_path / "mounted")
    run("fstrim", folder)
    run("mount", "-o", "remount,ro", folder)
    assert gone[-BLOCK:] not in (tmp_path / "old/root.img").read_bytes()
    assert g.sha256(extract(payload)) == g.sha256(tmp_path / "new/root.img")


@pytest.mark.parametrize("seed", range(4))
def test_damaged_ext4_is_still_an_image(seed, tmp_path):
    rng = random.Random(seed)
    make_ext4(write(tmp_path / "tree/file", rng.randbytes(50000)).parent, tmp_path / "sound.img")
    sound = (tmp_path / "sound.img").read_bytes()[:MIB if seed % 2 else None]
    damaged = bytearray(sound)
    for at in rng.sample([*range(1024, 1080), *range(BLOCK, BLOCK + 64)], 3 * seed + 1):
        damaged[at] = rng.randrange(256)
    write_pair(tmp_path, damaged, sound)
    round_trip(tmp_path, old=True)


def test_wrong_or_missing_old_image(tmp_path):
    old = random.Random(9).randbytes(20 * BLOCK)
    write_pair(tmp_path, old, old[BLOCK:])
    payload = create(tmp_path, old=True)
    tool("verify", payload, "--old", tmp_path / "old")
    assert "--old" in refused("extract", payload, "-o", tmp_path / "out")
    assert "would replace" in refused("extract", payload, "--old", tmp_path / "old", "-o", tmp_path / "old")

    write(tmp_path / "old/root.img", old[:-1] + b"?")
    for command in ["verify"], ["extract", "-o", tmp_path / "out"]:
        message = refused(*command, payload, "--old", tmp_path / "old")
        assert "Error 20" in message and "root" in message and "1-19" in message
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize("blocks, words", [(1, "source block 0 differs from"),
                                           (359, "somewhere among 359 source blocks (0-358), at least one differs")])
def test_one_flipped_source_bit_does_not_blame_every_block(blocks, words, tmp_path):
    data = random.Random(1).randbytes(blocks * BLOCK)
    write_pair(tmp_path, data, data)
    payload = create(tmp_path, old=True)
    write(tmp_path / "old/root.img", data[:-1] + bytes([data[-1] ^ 1]))
    assert words in refused("verify", payload, "--old", tmp_path / "old")
