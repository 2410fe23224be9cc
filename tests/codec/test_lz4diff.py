"""Android's LZ4DIFF operations, on patches that the tests make."""
import bz2
import random
import struct
import zlib

import pytest
from support.common import BLOCK, KIB, MIB
from support.generator import prose, refused, tool, write
from support.lz4diff import (File, cluster_fields, compressor_fields, frame, partition, patch, source_map, target_map,
                             versions)
from support.payloads import Payload, bsdiff, field, flipped, full, noise, varint

BEFORE, AFTER = versions(40 * KIB)
OLD, NEW = File(BEFORE), File(AFTER)
INNER = bsdiff(OLD.data, NEW.data, True)


def extraction(folder, part):
    write(folder / "old/root.img", part.old)
    return "extract", write(folder / "payload.bin", Payload(part, minor=9).data), "--old", folder / "old", "-o", folder


def assert_extracts(folder, old, new, data=None):
    tool(*extraction(folder, partition([old], [new], data and [data])))
    same = (folder / "root.img").read_bytes() == new.image
    assert same


@pytest.mark.parametrize("options", [
    {"level": None}, {"level": 3}, {"level": 12, "room": 4 * BLOCK}, {"pads_in_front": False}, {"tail": noise(BLOCK)},
], ids=str)
def test_every_kind_of_file(tmp_path, options):
    assert_extracts(tmp_path, File(BEFORE, **options), File(AFTER, **options))


def test_each_side_has_its_own_settings(tmp_path):
    assert_extracts(tmp_path, File(BEFORE, None, 2 * BLOCK, pads_in_front=False), NEW)


@pytest.mark.parametrize("level", [None, 12])
def test_fix_ups(tmp_path, level):
    data = patch(OLD, NEW, target_map(NEW, level))
    assert data.count(b"BSDIFF40") > 1
    assert_extracts(tmp_path, OLD, NEW, data)


def test_a_stored_cluster_needs_no_compressor_and_may_have_a_fix_up(tmp_path):
    new, made = File(noise(20 * BLOCK)), noise(20 * BLOCK, 2)
    target = cluster_fields(0, len(made), len(made), fixup=bsdiff(made, new.image))
    assert_extracts(tmp_path, OLD, new, patch(OLD, new, target, bsdiff(OLD.data, made)))


def test_hashes_are_optional_and_unknown_fields_are_skipped(tmp_path):
    unknown = field(20, 5) + field(21, b"x") + varint(22 << 3 | 1) + bytes(8) + varint(23 << 3 | 5) + bytes(4)
    assert_extracts(tmp_path, OLD, NEW, patch(OLD, NEW, target_map(NEW, 9, hashed=False) + unknown, extra=unknown))


def with_deflate_block(text):
    """A file that ends in one block of fixed codes, its side of a puffin header, and its puffed form."""
    bits = "110" + "".join(f"{0x30 + byte:08b}" for byte in text) + "0" * 7
    block = int(bits[::-1], 2).to_bytes((len(bits) + 7) // 8, "little")
    assert zlib.decompress(block, -15) == text
    start = b"lorem ipsum " * 1000
    puff = b"\0\0\xa0" + bytes([len(text) - 1]) + text + b"\xff\x81"
    ranges = [field(n, field(1, 8 * len(start)) + field(2, size)) for n, size in ((1, len(bits)), (2, 8 * len(puff)))]
    puffed = start + puff + b"\0"
    return File(start + block), b"".join(ranges) + field(3, len(puffed)), puffed


def test_a_puffin_patch_inside(tmp_path):
    (old, source, before), (new, target, after) = map(with_deflate_block, (b"the old text", b"and the new text"))
    header = field(1, 1) + field(2, source) + field(3, target)
    inner = b"PUF1" + struct.pack(">I", len(header)) + header + bsdiff(before, after, True)
    assert_extracts(tmp_path, old, new, patch(old, new, inner=inner))


@pytest.mark.parametrize("level, room", [(None, BLOCK), (9, BLOCK), (10, 4 * BLOCK)])
def test_a_window_gives_the_bytes_that_the_whole_file_gives(tmp_path, level, room):
    """The generator's clusters take in far more of each run than the image's."""
    rng = random.Random(1)
    runs = bytes(3 * MIB), noise(700 * KIB), noise(1000) * 1500, b"ab" * 400_000
    new = File(b"".join(prose(rng, 50 * KIB) + run for run in runs), level, room, longest=200 * KIB)
    assert_extracts(tmp_path, OLD, new)


def test_a_large_source_is_read_in_any_order(tmp_path):
    """It is neither kept in memory, nor does it fit the cache."""
    size, rng = 64 * KIB, random.Random(1)
    pieces = [noise(size // 4, seed) * 2 + noise(size // 2, -seed - 1000) for seed in range(100)]
    order = rng.choices(range(len(pieces)), k=150)
    old, new = File(b"".join(pieces), None, 8 * BLOCK), File(b"".join(pieces[i] for i in order), None, 8 * BLOCK)
    assert len(old.image) > 4 * MIB

    steps = [(0, 0, order[0] * size)] + [(size, 0, (b - a - 1) * size) for a, b in zip(order, order[1:] + [0])]
    steps.append((0, len(new.data) - len(order) * size, 0))
    control = bz2.compress(b"".join(struct.pack("<3Q", x, y, abs(z) | (z < 0) << 63) for x, y, z in steps))
    diff = bz2.compress(bytes(len(order) * size))
    inner = b"BSDIFF40" + struct.pack("<3Q", len(control), len(diff), len(new.data)) + control + diff
    assert_extracts(tmp_path, old, new, patch(old, new, inner=inner + bz2.compress(bytes(BLOCK))))


def with_maps(source=source_map(OLD), target=target_map(NEW, 9)):
    return frame(field(1, source) + field(2, target), INNER)


def with_first_cluster(**options):
    first, *others = NEW.clusters
    return with_maps(target=compressor_fields(9) + cluster_fields(0, first.size, BLOCK, **options)
                     + b"".join(cluster_fields(c.start, c.size, len(c.packed)) for c in others))


def with_longer_source():
    last = OLD.clusters[-2]
    assert last.size > len(last.packed)
    return with_maps(b"".join(cluster_fields(c.start, c.size + (c is last), len(c.packed)) for c in OLD.clusters[:-1]))


FAULTS = {
    "magic": ("not an LZ4DIFF patch", lambda: INNER),
    "version": ("version 84", lambda: flipped(with_maps(), 10)),
    "cut": ("shorter than its header", lambda: with_maps()[:40]),
    "protobuf": ("does not parse", lambda: with_maps(source_map(OLD)[:-1])),
    "inner-type": ("type 2", lambda: patch(OLD, NEW, extra=field(3, 2))),
    "wrong-inner-type": ("not a puffin patch", lambda: patch(OLD, NEW, extra=field(3, 1))),
    "inner-size": ("bsdiff patch makes", lambda: patch(OLD, NEW, inner=bsdiff(OLD.data, NEW.data + b"x"))),
    "compressor": ("unknown compressor 3", lambda: with_maps(target=target_map(NEW, 9) + field(1, field(1, 3)))),
    "gap": ("source cluster 0 of", lambda: with_maps(cluster_fields(1, 5000, BLOCK))),
    "empty": ("source cluster 0 of", lambda: with_maps(cluster_fields(0, 5000, 0))),
    "grows": ("target cluster 0 of", lambda: with_maps(target=cluster_fields(0, 100, BLOCK))),
    "beyond-extents": ("target cluster 0 of", lambda: with_maps(target=cluster_fields(0, MIB, len(NEW.image) + 1))),
    "huge-cluster": ("above the limit", lambda: with_maps(cluster_fields(0, 64 * MIB + 1, BLOCK))),
    "many-clusters": ("limit of 1000000", lambda: with_maps(field(2, b"") * 1_000_001)),
    "not-lz4": ("not the LZ4 data", with_longer_source),
    "hash-size": ("no SHA-256", lambda: with_first_cluster(hash=bytes(20))),
    "fix-up-size": ("fix-up of cluster 0", lambda: with_first_cluster(fixup=bsdiff(b"", bytes(BLOCK + 1)))),
}


@pytest.mark.parametrize("name", FAULTS)
def test_fault(tmp_path, name):
    words, make = FAULTS[name]
    message = refused(*extraction(tmp_path, partition([OLD], [NEW], [make()])))
    assert "Error 28" in message and words in message


def test_the_window_has_a_limit(tmp_path):
    new = File(bytes(65 * MIB), None, 512 * KIB, longest=33 * MIB)
    inner = bsdiff(b"", new.data, True)
    target = compressor_fields(None) + b"".join(cluster_fields(c.start, c.size, new.room) for c in new.clusters)
    message = refused(*extraction(tmp_path, partition([OLD], [new], [patch(OLD, new, target, inner)])))
    assert "Error 28" in message and "more than the limit of 64" in message


@pytest.mark.parametrize("level", [9, 12], ids=["plain", "with-fix-ups"])
def test_another_liblz4_is_named_and_healed(device, server, tmp_path, level):
    part = partition([OLD] * 3, [NEW] * 3, [patch(OLD, NEW), patch(OLD, NEW, target_map(NEW, level, None)),
                                            patch(OLD, NEW)])
    payload, whole = device.fit(Payload(part, minor=9), root=part.old), Payload(full("root", part.image, step=1))
    result = device.sideload(payload)
    assert result.code == 20 and "operation 1 (LZ4DIFF_BSDIFF): liblz4 1." in result.stderr
    assert "other bytes" in result.stderr and "FALLBACK_URL" in result.stderr
    device.assert_not_switched()

    assert device.sideload(payload, "FALLBACK_URL=" + server.publish(whole)).code == 0
    device.assert_installed(whole)
    assert server.sent() == len(whole.metadata) + len(NEW.image)

    message = refused(*extraction(tmp_path, part))
    assert "other bytes" in message and "use the full payload" in message
