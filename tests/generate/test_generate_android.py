"""What --android avoids or warns of, because Android's applier would refuse it."""
import random
import shutil
import zlib

import pytest
from support import generator as g
from support.common import BLOCK, CORPUS, needs_corpus
from support.generator import round_trip, tool, write
from support.payloads import key


@pytest.mark.parametrize("kind, timestamp, errors", [("ec", 1, []), (2048, 0, [51]), (3072, 1, [26]), (None, 1, [39])])
def test_warnings(kind, timestamp, errors, tmp_path):
    signing = ["--key", write(tmp_path / "key", key("android", kind).private_pem)] if kind else []
    command = ["create", "-q", "--new", f"root={g.small_image(tmp_path / 'image')}", "-o", tmp_path / "payload.bin",
               "--timestamp", timestamp, *signing]
    assert tool(*command).stderr == ""
    said = tool(*command, "--android").stderr.splitlines()
    assert len(said) == len(errors) and all(f"(error {number})" in line for number, line in zip(errors, said))


def deflate_block(text, lengths):
    """A zlib stream of one block of literals, with these code lengths."""
    def number(value, width):
        return format(value, f"0{width}b")[::-1]

    codes, code, width = {}, 0, 0
    for symbol in sorted(lengths, key=lambda symbol: (lengths[symbol], symbol)):
        code, width = code << lengths[symbol] - width, lengths[symbol]
        codes[symbol], code = format(code, f"0{width}b"), code + 1
    # Each of the lengths 0 to 15 is spelt in four bits.
    bits = "1" + number(2, 2) + number(0, 10) + number(15, 4) + number(0, 9) + number(4, 3) * 16
    bits += "".join(format(lengths.get(symbol, 0), "04b") for symbol in range(258))
    bits += "".join(codes[symbol] for symbol in [*text, 256])
    stream = b"\x78\x9c" + int(bits[::-1], 2).to_bytes(-(-len(bits) // 8), "little")
    stream += zlib.adler32(text).to_bytes(4, "big")
    assert zlib.decompress(stream) == text
    return stream


def puffs(folder, *options):
    return g.PUFFDIFF in {op.type for op in g.operations(round_trip(folder, *options, old=True))}


@pytest.mark.parametrize("end, misread", [(b"c", True), (b"ca", True), (b"o", False), (b"c" + b"a" * 8, False)])
def test_a_long_code_near_a_blocks_end(end, misread, tmp_path):
    lengths = {256: 2, **{ord("a") + i: i + 1 for i in range(15)}, ord("a"): 2, ord("p"): 15}
    text = bytes(random.Random(1).choices(b"abcdefgh", k=5000))
    for side, start in ("old", b""), ("new", b"c"):
        write(tmp_path / side / "root.img", deflate_block(start + text + end, lengths).ljust(BLOCK, b"\0"))
    assert puffs(tmp_path) and puffs(tmp_path, "--android") != misread


@needs_corpus
def test_the_block_that_android_was_seen_to_misread(tmp_path):
    for side in "old", "new":
        shutil.copyfile(CORPUS / f"inputs/long-code-{side}.img", write(tmp_path / side / "root.img", b""))
    assert puffs(tmp_path) and not puffs(tmp_path, "--android")
