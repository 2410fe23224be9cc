"""LZ4DIFF patches made without the product's code, the way Android's generator makes them."""
import ctypes
import dataclasses
import random
import struct

from .common import BLOCK
from .generator import edit, prose
from .payloads import LZ4DIFF_BSDIFF, LZ4DIFF_PUFFDIFF, Op, Part, bsdiff, field, noise, sha256

LIBRARY = ctypes.CDLL("liblz4.so.1")


@dataclasses.dataclass
class Cluster:
    start: int
    size: int
    packed: bytes


@dataclasses.dataclass
class File:
    """Compressed as in EROFS. A level of None is plain LZ4, and any other is LZ4HC."""
    data: bytes
    level: int = 9
    room: int = BLOCK
    pads_in_front: bool = True
    longest: int = 2**30  # mkfs.erofs limits what a cluster takes in, and the generator does not
    tail: bytes = b""  # blocks that no cluster lists

    def __post_init__(self):
        self.clusters, at = [], 0
        while at < len(self.data):
            packed, size = self.compress(at, self.level, self.longest)
            if size > self.room:
                self.clusters.append(Cluster(at, size, packed))
            else:
                size, self.data = BLOCK, self.data.ljust(at + BLOCK, b"\0")
                if not self.clusters or self.clusters[-1].size > len(self.clusters[-1].packed):
                    self.clusters.append(Cluster(at, 0, b""))
                self.clusters[-1].size += BLOCK
                self.clusters[-1].packed += self.data[at:at + BLOCK]
            at += size
        self.image = b"".join(cluster.packed for cluster in self.clusters) + self.tail

    def compress(self, at, level, longest=2**30):
        """Returns one padded cluster, and how much of the data it holds."""
        rest = ctypes.c_void_p(ctypes.cast(self.data, ctypes.c_void_p).value + at)
        out, size = ctypes.create_string_buffer(self.room), ctypes.c_int(min(len(self.data) - at, longest))
        arguments = rest, out, ctypes.byref(size), self.room
        if level is None:
            n = LIBRARY.LZ4_compress_destSize(*arguments)
        else:
            state = ctypes.create_string_buffer(LIBRARY.LZ4_sizeofStateHC())
            n = LIBRARY.LZ4_compress_HC_destSize(state, *arguments, level)
        return (bytes.rjust if self.pads_in_front else bytes.ljust)(out.raw[:n], self.room, b"\0"), size.value


def cluster_fields(start, size, packed_size, hash=None, fixup=None):
    return field(2, field(1, start or None) + field(2, size) + field(3, packed_size) + field(4, hash) + field(5, fixup))


def compressor_fields(level):
    return field(1, field(1, 1 if level is None else 2) + field(2, level))


def source_map(file):
    return (compressor_fields(file.level) + field(3, file.pads_in_front or None)
            + b"".join(cluster_fields(c.start, c.size, len(c.packed)) for c in file.clusters))


def target_map(file, level, claimed_level=..., hashed=True):
    """For a generator that compresses at this level. With another claimed, it is as if its liblz4 were another."""
    out = [compressor_fields(level if claimed_level is ... else claimed_level), field(3, file.pads_in_front or None)]
    for c in file.clusters:
        made = c.packed if c.size == len(c.packed) else file.compress(c.start, level)[0]
        out.append(cluster_fields(c.start, c.size, len(made), sha256(made) if hashed else None,
                                  None if made == c.packed else bsdiff(made, c.packed)))
    return b"".join(out)


def frame(header, inner):
    return b"LZ4DIFF" + struct.pack(">IIx", 1, len(header)) + header + inner


def patch(old, new, target=None, inner=None, extra=b""):
    inner = inner or bsdiff(old.data + old.tail, new.data + new.tail, True)
    return frame(field(1, source_map(old)) + field(2, target or target_map(new, new.level))
                 + field(3, inner.startswith(b"PUF1") or None) + extra, inner)


def partition(old, new, data=None):
    """One operation for each pair of files, which lie one after the other."""
    part = Part("root", b"", [], b"")
    for before, after, blob in zip(old, new, data or map(patch, old, new)):
        source, target = ([(len(image) // BLOCK, len(file.image) // BLOCK)]
                          for image, file in ((part.old, before), (part.image, after)))
        kind = LZ4DIFF_PUFFDIFF if b"PUF1" in blob else LZ4DIFF_BSDIFF
        part.ops.append(Op(kind, target, blob, source, sha256(before.image)))
        part.old += before.image
        part.image += after.image
    return part


def versions(size, seed=1):
    """Two versions of a file of text, with some in the middle that does not compress."""
    rng = random.Random(seed)
    old = prose(rng, size // 2) + noise(3 * BLOCK, seed) + prose(rng, size // 2)
    return old, edit(rng, old, 20)
