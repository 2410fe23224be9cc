"""Payloads made without the product's code, so that any field can be wrong."""
import base64
import bz2
import dataclasses
import functools
import hashlib
import lzma
import random
import struct

import brotli
import zstandard
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa

from .common import BLOCK, run

REPLACE, REPLACE_BZ, MOVE, BSDIFF, SOURCE_COPY, SOURCE_BSDIFF, ZERO, DISCARD, REPLACE_XZ = range(9)
PUFFDIFF, BROTLI_BSDIFF, ZUCCHINI, LZ4DIFF_BSDIFF, LZ4DIFF_PUFFDIFF, REPLACE_ZSTD = range(9, 15)
COMPRESSORS = {REPLACE: bytes, REPLACE_BZ: bz2.compress, REPLACE_ZSTD: zstandard.compress,
               REPLACE_XZ: lambda data: lzma.compress(data, check=lzma.CHECK_NONE, preset=0)}


def sha256(data):
    return hashlib.sha256(data).digest()


def stripe_hash(image):
    return sha256(b"".join(sha256(image[at:at + 65536]) for at in range(0, len(image), 65536)) + sha256(image))


def noise(size, seed=1):
    return random.Random(seed).randbytes(size)


class Key:
    chain = ()

    def __init__(self, kind):
        self.private = (ec.generate_private_key(ec.SECP256R1())
                        if kind == "ec" else rsa.generate_private_key(65537, kind))
        self.size = 72 if kind == "ec" else kind // 8
        self.scheme = [ec.ECDSA(hashes.SHA256())] if kind == "ec" else [padding.PKCS1v15(), hashes.SHA256()]
        self.public_pem, der = (self.private.public_key().public_bytes(e,
                                                                       serialization.PublicFormat.SubjectPublicKeyInfo)
                                for e in (serialization.Encoding.PEM, serialization.Encoding.DER))
        self.fingerprint = sha256(der).hex()[:16]
        self.private_pem = self.private.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8,
                                                      serialization.NoEncryption())

    def sign(self, data):
        return self.private.sign(data, *self.scheme)


@functools.cache
def key(name="trusted", kind="ec"):
    return Key(kind)


def varint(number):
    out = bytearray()
    while number > 127:
        out.append(number & 127 | 128)
        number >>= 7
    return bytes(out + bytes([number]))


def field(number, value):
    if value is None:
        return b""
    if isinstance(value, int):
        return varint(number << 3) + varint(value % 2**64)
    value = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(value)) + value


def extents(number, ranges):
    return b"".join(field(number, field(1, start) + field(2, count)) for start, count in ranges)


def blocks(image, ranges):
    return b"".join(image[start * BLOCK:(start + count) * BLOCK] for start, count in ranges)


def signature_block(keys, data):
    return b"".join(field(1, field(2, s.ljust(k.size, b"\0")) + b"\x1d" + struct.pack("<I", len(s))
                          + b"".join(field(10050, der) for der in k.chain)) for k in keys for s in [k.sign(data)])


def bsdiff(old, new, use_brotli=False):
    """A patch of one control entry."""
    n = min(len(old), len(new))
    compress = functools.partial(brotli.compress, quality=1) if use_brotli else bz2.compress
    control = compress(struct.pack("<3Q", n, len(new) - n, 0))
    diff = compress(bytes((b - a) % 256 for a, b in zip(old, new)))
    return ((b"BSDF2\2\2\2" if use_brotli else b"BSDIFF40") + struct.pack("<3Q", len(control), len(diff), len(new))
            + control + diff + compress(new[n:]))


@dataclasses.dataclass
class Op:
    type: int
    target: list
    data: bytes = b""
    source: list = ()
    source_hash: bytes = None
    data_hash: bytes = None  # the right one by default; b"" leaves it out
    data_size: int = None


@dataclasses.dataclass
class Part:
    name: str
    image: bytes
    ops: list
    old: bytes = None
    postinstall: str = None
    optional: bool = None
    filesystem: str = None
    version: str = None
    new_info: bytes = None  # the right one by default; b"" leaves it out
    extra: bytes = b""
    striped: bool = False


def full(name, image, step=16, types=(REPLACE,), **options):
    """A partition of operations of step blocks each."""
    total = len(image) // BLOCK
    ranges = [(start, min(step, total - start)) for start in range(0, total, step)]
    return Part(name, image, [Op(types[i % len(types)], [r], COMPRESSORS[types[i % len(types)]](blocks(image, [r])))
                              for i, r in enumerate(ranges)], **options)


def delta(name, old, image, step=16, hashed=True, **options):
    """Copies what is the same, and patches the rest."""
    part = full(name, image, step, old=old, **options)
    for i, op in enumerate(part.ops):
        before = blocks(old, op.target)
        if len(before) == len(op.data):
            op.source, op.source_hash = op.target, sha256(before) if hashed else None
            op.type, op.data = (SOURCE_COPY, b"") if before == op.data else \
                (BROTLI_BSDIFF if i % 2 else SOURCE_BSDIFF, bsdiff(before, op.data, i % 2))
    return part


def index_entry(piece, key_block=0):
    rolling = 0
    for byte in blocks(piece, [(key_block, 1)]):
        rolling = (rolling + byte) * 0x9e3779b97f4a7c15 % 2**64
    return sha256(piece) + struct.pack("<QH", rolling, key_block)


def adaptive(name, image, step=16, ops=None, key_block=0, **options):
    """A full partition with an index, and ZERO for the operations that write only zeros."""
    part = full(name, image, step, **options)
    part.ops = ops or [op if op.data.strip(b"\0") else Op(ZERO, op.target) for op in part.ops]
    part.extra += field(10020, b"".join(index_entry(blocks(image, op.target), key_block) for op in part.ops if op.data))
    return part


class Payload:
    def __init__(self, *parts, keys=None, final_keys=None, minor=None, timestamp=0, compatible=None, version=None,
                 partial=None, major=2, signature_shift=0, manifest=None):
        keys = [key()] if keys is None else keys
        final_keys = keys if final_keys is None else final_keys
        self.images = {part.name: part.image for part in parts}
        blobs = bytearray()
        body = b"".join(field(13, self._partition(part, blobs)) for part in parts)
        if minor is None:
            minor = 7 if partial or any(part.old is not None for part in parts) else 0
        body += field(3, BLOCK) + field(12, minor) + field(14, timestamp) + field(16, partial)
        body += field(10000, compatible) + field(10001, version)
        if final_keys:
            body += field(4, len(blobs) + signature_shift) + field(5, len(signature_block(final_keys, b"")))
        body = body if manifest is None else manifest
        self.signed = b"CrAU" + struct.pack(">QQI", major, len(body), len(signature_block(keys, b""))) + body
        self.metadata = self.signed + signature_block(keys, self.signed)
        self.data = self.metadata + blobs + signature_block(final_keys, self.signed + blobs)

    @staticmethod
    def _partition(part, blobs):
        out = [field(1, part.name), field(17, part.version), part.extra]
        if part.postinstall is not None:
            out += [field(2, 1), field(3, part.postinstall or None), field(4, part.filesystem), field(9, part.optional)]
        if part.old is not None:
            out.append(field(6, field(1, len(part.old)) + field(2, sha256(part.old))))
        info = field(1, len(part.image)) + field(2, sha256(part.image)) if part.new_info is None else part.new_info
        out.append(field(7, info + field(10040, stripe_hash(part.image) if part.striped else None) or None))
        for op in part.ops:
            encoded = field(1, op.type) + extents(4, op.source) + extents(6, op.target) + field(9, op.source_hash)
            if op.data:
                encoded += field(2, len(blobs)) + field(3, op.data_size or len(op.data))
                encoded += field(8, sha256(op.data) if op.data_hash is None else op.data_hash or None)
                blobs += op.data
            out.append(field(8, encoded))
        return b"".join(out)

    def properties(self, **changes):
        values = {"FILE_HASH": base64.b64encode(sha256(self.data)).decode(), "FILE_SIZE": len(self.data),
                  "METADATA_HASH": base64.b64encode(sha256(self.signed)).decode(), "METADATA_SIZE": len(self.signed)}
        return [f"{name}={value}" for name, value in (values | changes).items()]

    def flip(self, offset):
        self.data = flipped(self.data, offset)
        return self


def flipped(data, offset):
    changed = bytearray(data)
    changed[offset] ^= 0x55
    return bytes(changed)


def ext4(folder, files, size="2M"):
    """An ext4 image of executable files ({path: text}) and links ({path: [target]})."""
    tree = folder / f"tree-{len(list(folder.glob('tree-*')))}"
    tree.mkdir()
    for name, content in files.items():
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, list):
            (tree / name).symlink_to(content[0])
        else:
            (tree / name).write_text(content)
            (tree / name).chmod(0o755)
    run("mkfs.ext4", "-q", "-b", BLOCK, "-d", tree, tree.with_suffix(".img"), size)
    return tree.with_suffix(".img").read_bytes()
