"""Runs update-payload, makes what its tests feed it, and reads what it writes without its help."""
import hashlib
import json
import lzma
import random
import struct
from collections import defaultdict, namedtuple

from .common import BLOCK, program, run

REPLACE, SOURCE_COPY, ZERO, REPLACE_XZ, PUFFDIFF, BROTLI_BSDIFF, REPLACE_ZSTD = 0, 4, 6, 8, 9, 10, 14
Operation = namedtuple("Operation", "type source target source_hash data")


def tool(*arguments, **options):
    return run(program("update-payload"), *arguments, **options)


def refused(*arguments, status=1, **options):
    """Returns what a command that must fail says."""
    result = tool(*arguments, check=False, **options)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stderr


def info(payload):
    return json.loads(tool("info", "--json", payload).stdout)


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def unpack_old_images(case, folder):
    folder.mkdir()
    for packed in case.glob("old/*.img.xz"):
        (folder / packed.stem).write_bytes(lzma.decompress(packed.read_bytes()))
    return folder


def write(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path


def prose(rng, size):
    """Text that compresses as prose does."""
    words = [rng.randbytes(rng.randint(1, 5)).hex().encode() for _ in range(2000)]
    return b" ".join(rng.choices(words, k=size // 5 + 1))[:size].ljust(size)


def edit(rng, data, count):
    data = bytearray(data)
    for _ in range(count):
        at = rng.randrange(len(data))
        data[at:at + rng.randrange(20)] = rng.randbytes(rng.randrange(20))
    return bytes(data)


def small_image(path):
    return write(path, prose(random.Random(1), 10 * BLOCK))


def create(folder, *options, old=False):
    """Makes folder/payload.bin from folder/new/root.img, and for a delta folder/old/root.img."""
    source = ["--old", f"root={folder}/old/root.img"] if old else []
    tool("create", "--new", f"root={folder}/new/root.img", *source, "-o", folder / "payload.bin", *options)
    return folder / "payload.bin"


def extract(payload):
    """The image that a payload from create() gives."""
    tool("extract", payload, "--old", payload.parent / "old", "-o", payload.parent / "out")
    return payload.parent / "out/root.img"


def round_trip(folder, *options, old=False):
    payload = create(folder, *options, old=old)
    assert sha256(extract(payload)) == sha256(folder / "new/root.img")
    return payload


def fields(message):
    """A protobuf message, as a list of values for each field number."""
    found, at = defaultdict(list), 0

    def varint():
        nonlocal at
        start = at
        while message[at] & 0x80:
            at += 1
        at += 1
        return sum((byte & 0x7f) << 7 * i for i, byte in enumerate(message[start:at]))

    while at < len(message):
        number, kind = divmod(varint(), 8)
        value = 4 if kind == 5 else varint()
        if kind != 0:
            value, at = message[at:at + value], at + value
        found[number].append(value)
    return found


def split(payload):
    """Header and manifest, metadata signature, data, payload signature."""
    raw = payload.read_bytes()
    manifest_size, signature_size = struct.unpack_from(">QI", raw, 12)
    signed, end = 24 + manifest_size, len(raw) - signature_size
    return raw[:signed], raw[signed:signed + signature_size], raw[signed + signature_size:end], raw[end:]


def operations(payload):
    """Those of the first partition, with their extents as lists of blocks."""
    metadata, _, data, _ = split(payload)

    def blocks(extents):
        return [block for e in map(fields, extents) for block in range(e[1][0], e[1][0] + e[2][0])]

    return [Operation(op[1][0], blocks(op[4]), blocks(op[6]), b"".join(op[9]), data[sum(op[2]):sum(op[2] + op[3])])
            for op in map(fields, fields(fields(metadata[24:])[13][0])[8])]
