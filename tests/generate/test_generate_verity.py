"""Hash trees and FEC that are left to the device, against veritysetup's."""
import hashlib
import random
import re
import struct

import pytest
from support import generator as g
from support.common import BLOCK, needs_tool, run
from support.generator import create, extract, info, refused, tool, write
from support.payloads import flipped

pytestmark = needs_tool("veritysetup")


def data_image(path, blocks, seed=1):
    rng = random.Random(seed)
    return write(path, b"".join(rng.randbytes(16 if i % 5 else 0).ljust(BLOCK, b"\0") for i in range(blocks)))


def veritysetup_format(*arguments):
    return re.search(r"Root hash:\s*(\w+)", run("veritysetup", "format", *arguments).stdout)[1]


@pytest.mark.parametrize("blocks, algorithm, salt, roots", [
    (2, "sha256", "-", 0), (128, "sha1", "00ff", 2), (129, "sha256", "ab" * 256, 24), (4500, "sha256", "5a" * 32, 2),
    (700, "sha1", "01", 7),
], ids=lambda value: str(value)[:6])
def test_appended_tree(blocks, algorithm, salt, roots, tmp_path):
    image, tree, fec = data_image(tmp_path / "root.img", blocks), tmp_path / "tree", write(tmp_path / "fec", b"")
    root_hash = veritysetup_format("--no-superblock", "--hash", algorithm, f"--salt={salt}", image, tree,
                                   *(["--fec-device", fec, "--fec-roots", roots] if roots else []))

    payload = tmp_path / "payload.bin"
    result = tool("create", "--new", f"root={image}", "-o", payload, "--verity", "root", "--verity-hash", algorithm,
                  "--verity-salt", salt, *(["--verity-fec", roots] if roots else []))
    assert result.stdout == root_hash + "\n"
    assert max(block for op in g.operations(payload) for block in op.target) == blocks - 1
    assert extract(payload).read_bytes() == image.read_bytes() + tree.read_bytes() + fec.read_bytes()


def test_tree_that_the_image_has(tmp_path):
    for side, blocks in ("old", 290), ("new", 300):
        image = data_image(tmp_path / side / "root.img", blocks)
        root_hash = veritysetup_format("--hash-offset", blocks * BLOCK, image, image)

    payload = g.round_trip(tmp_path, "--verity", "root", old=True)
    verity = info(payload)["partitions"][0]["verity"]
    assert (verity["data_blocks"], verity["tree_start"], verity["tree_blocks"]) == (300, 301, 4)
    assert info(payload)["minor_version"] == 6

    command = ["create", "--new", f"root={image}", "--verity", "root", "-o", payload]
    assert tool(*command).stdout == root_hash + "\n"
    assert "has its own" in refused(*command, "--verity-salt", "00")
    write(image, b"x" + image.read_bytes()[1:])
    assert "does not match its data" in refused(*command)


def test_android_full_payload_carries_the_tree(tmp_path):
    data_image(tmp_path / "new/root.img", 10)
    expected = extract(create(tmp_path, "--verity", "root")).read_bytes()
    payload = create(tmp_path, "--verity", "root", "--android")
    assert info(payload)["partitions"][0]["verity"] is None
    assert extract(payload).read_bytes() == expected and len(expected) == 11 * BLOCK


def test_tree_with_small_blocks_gets_no_second_one(tmp_path):
    image = write(tmp_path / "root.img", bytes(41 * 1024))
    veritysetup_format("--hash-offset", 41 * 1024, "--data-block-size=1024", "--hash-block-size=1024", image, image)
    assert "blocks of 4096" in refused("create", "--new", f"root={image}", "--verity", "root", "-o", tmp_path / "p")


def with_avb_footer(data, descriptor, tag=1):
    """The vbmeta has an authentication block, and another descriptor first."""
    descriptors = struct.pack(">QQ16x", 0, 16) + struct.pack(">QQ", tag, len(descriptor)) + descriptor
    vbmeta = struct.pack(">4s2I2Q68x2Q144x64x", b"AVB0", 1, 0, 64, len(descriptors), 0, len(descriptors)) + descriptors
    return data + vbmeta.ljust(3 * BLOCK - 64, b"\0") + struct.pack(">4s2I3Q28x", b"AVBf", 1, 0, 0, len(data),
                                                                    len(vbmeta))


def avb_image(folder, algorithm="sha256", roots=0, blocks=200, root_hash=None):
    """Makes new/root.img as 'avbtool add_hashtree_footer' lays it out, and returns the root hash."""
    image, tree, fec = data_image(folder / "new/root.img", blocks), folder / "tree", write(folder / "fec", b"")
    computed = veritysetup_format("--no-superblock", "--hash", algorithm, "--salt=abcd", image, tree,
                                  *(["--fec-device", fec, "--fec-roots", roots] if roots else []))
    data, tree, fec, root = image.read_bytes(), tree.read_bytes(), fec.read_bytes(), root_hash or computed
    descriptor = struct.pack(">I3Q3I2Q32s4I60x", 1, len(data), len(data), len(tree), BLOCK, BLOCK, roots,
                             len(data + tree) if roots else 0, len(fec), algorithm.encode(), 4, 2, len(root) // 2, 0)
    write(image, with_avb_footer(data + tree + fec, descriptor + b"root\xab\xcd" + bytes.fromhex(root)))
    return computed


@pytest.mark.parametrize("algorithm, roots", [("sha256", 2), ("sha1", 0), ("sha384", 2)])
def test_tree_of_an_avb_footer(algorithm, roots, tmp_path):
    root_hash, payload = avb_image(tmp_path, algorithm, roots), tmp_path / "payload.bin"
    image = tmp_path / "new/root.img"
    assert tool("create", "--new", f"root={image}", "--verity", "root", "-o", payload).stdout == root_hash + "\n"
    assert extract(payload).read_bytes() == image.read_bytes()
    verity = info(payload)["partitions"][0]["verity"]
    if algorithm == "sha384":
        assert verity is None, "the engines in the field cannot compute it"
    else:
        assert [verity[key] for key in ("tree_start", "tree_blocks", "fec_blocks", "salt")] == [200, 3, roots, "abcd"]


def test_avb_footers_that_are_refused(tmp_path):
    avb_image(tmp_path, roots=2)
    image = tmp_path / "new/root.img"
    sound = image.read_bytes()
    avb_image(tmp_path, root_hash=hashlib.sha256().hexdigest())
    for data, words in [(image.read_bytes(), "root hash does not match"), (flipped(sound, 9), "hash tree does not"),
                        (flipped(sound, 203 * BLOCK), "error correction does not"),
                        (flipped(sound, 205 * BLOCK), "damaged"), (flipped(sound, 205 * BLOCK + 104), "damaged"),
                        (flipped(sound, 205 * BLOCK + 320 + 8), "damaged"),
                        (with_avb_footer(bytes(9 * BLOCK), bytes(184), tag=2), "without a hash tree")]:
        assert words in refused("create", "--new", f"root={write(image, data)}", "--verity", "root", "-o",
                                tmp_path / "payload.bin")
