"""Hash trees and FEC that are left to the device, against veritysetup's."""
import random
import re

import pytest
from support import generator as g
from support.common import BLOCK, needs_tool, run
from support.generator import create, extract, info, refused, tool, write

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
