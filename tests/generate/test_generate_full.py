"""update-payload create for full payloads, and what reads them back."""
import lzma
import os
import random
import struct
import zipfile

import pytest
import zstandard
from support import generator as g
from support.common import BLOCK, KIB, MIB, needs_root, needs_tool, run
from support.generator import create, extract, info, refused, round_trip, tool, write
from support.payloads import stripe_hash


@pytest.fixture
def image(tmp_path):
    return g.small_image(tmp_path / "new/root.img")


def mixed_data():
    rng = random.Random(2)
    return g.prose(rng, 100 * KIB) * 22 + bytes(MIB) + rng.randbytes(64 * KIB) + bytes(MIB + 8 * KIB)


def test_default_payload_read_independently(tmp_path):
    data = write(tmp_path / "new/root.img", mixed_data()).read_bytes()
    decode = {g.REPLACE: lambda op: op.data, g.ZERO: lambda op: bytes(len(op.target) * BLOCK),
              g.REPLACE_ZSTD: lambda op: zstandard.decompress(op.data)}

    ops = g.operations(round_trip(tmp_path))
    assert {op.type for op in ops} == set(decode)
    assert [block for op in ops for block in op.target] == list(range(len(data) // BLOCK))
    assert b"".join(decode[op.type](op) for op in ops) == data
    assert all(len(op.target) * BLOCK <= 2 * MIB for op in ops if op.data)


def test_android_payload_has_plain_xz(tmp_path):
    rng = random.Random(3)
    calls = b"".join(b"\x48\x89\xdf\xe8" + struct.pack("<i", rng.randrange(8) * 999 - at)
                     for at in range(0, MIB // 8, 8))
    data = calls.ljust(2 * MIB, b"\0") + g.prose(rng, 5000)
    write(tmp_path / "new/root.img", data)

    payload = create(tmp_path, "--android")
    ops = g.operations(payload)
    assert [op.type for op in ops] == [g.REPLACE_XZ] * 2 and info(payload)["minor_version"] == 0
    assert [op.data[7] for op in ops] == [lzma.CHECK_NONE] * 2
    assert [(op.data[13] & 3) + 1 for op in ops] == [2, 1], "only the code has a branch filter"
    padded = data + bytes(-len(data) % BLOCK)
    assert b"".join(lzma.decompress(op.data) for op in ops) == padded == extract(payload).read_bytes()


@pytest.mark.parametrize("size", [1, BLOCK - 1, BLOCK + 1])
def test_odd_size(size, tmp_path):
    write(tmp_path / "new/root.img", random.Random(size).randbytes(size))
    round_trip(tmp_path)


@needs_tool("img2simg")
def new_image(payload):
    return g.fields(g.fields(g.fields(g.split(payload)[0][24:])[13][0])[7][0])


def test_the_stripe_hash_is_as_documented(tmp_path):
    data = write(tmp_path / "new/root.img", mixed_data() + bytes(100)).read_bytes()
    assert not new_image(create(tmp_path, "--fast", "--android"))[10040]
    payload = create(tmp_path, "--fast")
    assert new_image(payload)[10040] == [stripe_hash(data)]

    payload.write_bytes(payload.read_bytes().replace(stripe_hash(data), bytes(32)))
    assert "stripe hash" in refused("extract", payload, "-o", tmp_path / "out")


@pytest.mark.parametrize("options, old", [([], False), (["--android"], False), (["--adaptive"], False), ([], True)])
def test_fast_payloads_are_right_and_only_larger(options, old, tmp_path):
    rng = random.Random(3)
    data = write(tmp_path / "new/root.img", g.prose(rng, 128 * KIB)).read_bytes()
    write(tmp_path / "old/root.img", g.edit(rng, data, 1000))
    size = create(tmp_path, *options, old=old).stat().st_size
    assert size < round_trip(tmp_path, "--fast", *options, old=old).stat().st_size < 1.5 * size


def test_android_sparse_image(tmp_path):
    text = g.prose(random.Random(4), 8 * BLOCK)
    raw = write(tmp_path / "raw.img", text + bytes(MIB) + b"fill" * BLOCK + b"x" * BLOCK)
    for side in "old", "new":
        run("img2simg", raw, write(tmp_path / side / "root.img", b""))
    for old in False, True:
        assert extract(create(tmp_path, old=old)).read_bytes() == raw.read_bytes()

    sparse = (tmp_path / "new/root.img").read_bytes()
    for damaged, words in (sparse[:5000], "cut short"), (sparse[:28] + b"\0" + sparse[29:], "damaged Android sparse"):
        assert words in refused("create", "--new", f"root={write(raw, damaged)}", "-o", tmp_path / "x")


@needs_root
def test_block_device(image, tmp_path, loop_device):
    tool("create", "--new", f"root={loop_device(image)}", "-o", tmp_path / "payload.bin")
    assert extract(tmp_path / "payload.bin").read_bytes() == image.read_bytes()


def test_options_reach_the_manifest(image, tmp_path):
    payload = create(tmp_path, "--new", f"boot={image}", "--compatible", 'acme "2"', "--version=1.2", "--partial",
                     "--timestamp", "1700000000", "--postinstall", "root=bin/hook", "--filesystem", "root=erofs",
                     "--postinstall", "boot", "--postinstall-optional", "boot")
    shown = info(payload)
    assert [shown[key] for key in ("compatible", "version", "timestamp", "partial", "minor_version", "size")] == [
        'acme "2"', "1.2", 1700000000, True, 7, payload.stat().st_size]
    assert [(p["name"], p["postinstall"], p["postinstall_optional"], p["filesystem"], p["version"])
            for p in shown["partitions"]] == [("root", "bin/hook", False, "erofs", "1700000000"),
                                              ("boot", "postinst", True, None, "1700000000")]
    assert g.fields(g.split(payload)[0][24:])[10001] == [b"1.2"]
    text = tool("info", payload).stdout
    assert "REPLACE_ZSTD" in text and g.sha256(image) in text and "postinst (optional)" in text

    tool("extract", payload, "--partition", "boot", "-o", tmp_path / "out")
    assert os.listdir(tmp_path / "out") == ["boot.img"]
    assert "no partition data" in refused("extract", payload, "--partition", "data", "-o", tmp_path / "out")


def test_version_and_timestamp_spellings(image, tmp_path):
    for option in "--version", "--image-version":
        assert info(create(tmp_path, option, "3"))["version"] == "3"
    assert tool("create", "--version").stdout == tool("--version").stdout != ""
    tool("create", "--new", f"root={image}", "-o", tmp_path / "p", env={**os.environ, "SOURCE_DATE_EPOCH": "77"})
    assert info(tmp_path / "p")["timestamp"] == 77


def test_zip(image, tmp_path):
    bare = create(tmp_path, "--timestamp", "5").rename(tmp_path / "bare.bin")
    first = round_trip(tmp_path, "--timestamp", "5", "--zip").read_bytes()
    with zipfile.ZipFile(tmp_path / "payload.bin") as archive:
        assert archive.getinfo("payload.bin").compress_type == zipfile.ZIP_STORED
        assert archive.read("payload.bin") == bare.read_bytes()
        assert archive.read("payload_properties.txt").decode() == tool("properties", bare).stdout
        assert b"post-timestamp=5\n" in archive.read("META-INF/com/android/metadata")
    assert create(tmp_path, "--timestamp", "5", "--zip").read_bytes() == first


@pytest.mark.parametrize("options, status, words", [
    (["--new", "boot=missing.img"], 1, "open missing.img"),
    (["--new", "boot=/dev/null"], 1, "neither a regular file"),
    (["--new", "boot=empty"], 1, "is empty"),
    (["--new", "../x=empty"], 2, "not a partition name"),
    (["--new", "boot"], 2, "NAME=VALUE"),
    (["--new", "root=empty"], 2, "given twice"),
    (["--old", "boot=empty"], 2, "no --new image"),
    (["--postinstall", "root=../x"], 1, "leaves the partition"),
    (["--compatible", "a\nb"], 2, "one line"),
    (["--threads", "0"], 2, "from 1 to"),
    (["--verity-fec", "2"], 2, "need --verity"),
    (["--key", "empty"], 1, "no private key"),
    (["-o", "new/root.img"], 1, "would replace the image"),
    (["-o", "new"], 1, "name a regular file"),
    (["-o", "missing/payload.bin"], 1, "create missing"),
])
def test_mistakes_lose_nothing(options, status, words, image, tmp_path):
    write(tmp_path / "empty", b"")
    write(tmp_path / "payload.bin", b"an earlier payload")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    command = ["create", "--new", f"root={image}", "-o", "payload.bin", *options]
    assert words in refused(*command, status=status, cwd=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_damage_is_found(image, tmp_path):
    payload = create(tmp_path)
    sound = payload.read_bytes()
    properties = write(tmp_path / "properties", tool("properties", payload).stdout.encode())
    assert "not signed" in tool("verify", payload, "--properties", properties).stdout
    assert "METADATA_HASH" in refused("verify", create(tmp_path, "--timestamp", "1"), "--properties", properties)
    assert "Error 11" in refused("verify", write(payload, sound + b"x"))

    wrong_hash = sound.replace(bytes.fromhex(g.sha256(image)), bytes(32))
    assert "Error 15" in refused("extract", write(payload, wrong_hash), "-o", tmp_path / "out")
    for damaged, code in (sound[:-9] + b"damaged!!", 29), (sound[:-1], 11), (b"<html>" + sound, 21):
        write(payload, damaged)
        assert f"Error {code} " in refused("verify", payload)
        assert f"Error {code} " in refused("extract", payload, "-o", tmp_path / "out")
    assert os.listdir(tmp_path / "out") == []
