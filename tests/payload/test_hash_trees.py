"""The hashes that Android's payloads may ask a device to compute a tree with."""
import functools
import hashlib

import pytest
from support.common import BLOCK, CORPUS, needs_corpus
from support.generator import info, sha256, tool
from support.payloads import Payload, extents, field, full, noise

HASHES = {"blake2b-256": functools.partial(hashlib.blake2b, digest_size=32), "sha384": hashlib.sha384}


def hash_tree(data, new_hash, salt):
    tree, slot = b"", 1 << (new_hash().digest_size - 1).bit_length()
    while len(data) > BLOCK:
        data = b"".join(new_hash(salt + data[at:at + BLOCK]).digest().ljust(slot, b"\0")
                        for at in range(0, len(data), BLOCK))
        data += bytes(-len(data) % BLOCK)
        tree = data + tree
    return tree


@pytest.mark.parametrize("name, salt_size", [("blake2b-256", 0), ("blake2b-256", 33), ("blake2b-256", 128),
                                             ("sha384", 48)])
def test_a_device_computes_the_tree(device, name, salt_size):
    data, salt = noise(130 * BLOCK), noise(salt_size, 2)
    tree = hash_tree(data, HASHES[name], salt)
    part = full("root", data, extra=extents(10, [(0, 130)]) + extents(11, [(130, len(tree) // BLOCK)])
                + field(12, name) + field(13, salt))
    part.image += tree
    payload = device.fit(Payload(part))
    assert device.sideload(payload).code == 0
    device.assert_installed(payload)


@needs_corpus
def test_androids_delta_with_blake2b(tmp_path):
    case = CORPUS / "inputs/verity-blake2b"
    tool("extract", case / "payload.bin", "--old", case / "old", "-o", tmp_path)
    assert sha256(tmp_path / "system.img") == info(case / "payload.bin")["partitions"][0]["new"]["sha256"]
