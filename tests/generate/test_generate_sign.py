"""Signing with update-payload, checked with another library."""
import os
import re

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from support import generator as g
from support.common import CORPUS, needs_tool, run
from support.generator import create, refused, tool, write

PEM, PKCS8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8


class Key:
    def __init__(self, folder, name, key):
        self.key = key
        self.private = write(folder / f"{name}.pem", key.private_bytes(PEM, PKCS8, serialization.NoEncryption()))
        self.public = write(folder / f"{name}.pub",
                            key.public_key().public_bytes(PEM, serialization.PublicFormat.SubjectPublicKeyInfo))

    def check(self, signature, message):
        scheme = [padding.PKCS1v15(), hashes.SHA256()] if isinstance(self.key, rsa.RSAPrivateKey) else [
            ec.ECDSA(hashes.SHA256())]
        self.key.public_key().verify(signature, message, *scheme)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    return {"rsa": Key(folder, "rsa", rsa.generate_private_key(65537, 2048)),
            "ec": Key(folder, "ec", ec.generate_private_key(ec.SECP256R1())),
            "p521": Key(folder, "p384", ec.generate_private_key(ec.SECP521R1()))}


@pytest.fixture
def payload(tmp_path):
    g.small_image(tmp_path / "new/root.img")
    return create(tmp_path)


def assert_signed_by(payload, *signers):
    metadata, first, data, second = g.split(payload)
    for block, message in (first, metadata), (second, metadata + data):
        for key, entry in zip(signers, map(g.fields, g.fields(block)[1]), strict=True):
            key.check(entry[2][0][:int.from_bytes(entry[3][0], "little")], message)


def test_signing_later_equals_signing_at_once(keys, payload, tmp_path):
    both = ["--key", keys["rsa"].private, "--key", keys["ec"].private]
    assert "Error 39" in refused("verify", payload, "--key", keys["rsa"].public)
    tool("sign", payload, *both, "-o", tmp_path / "signed.bin")
    assert create(tmp_path, *both).read_bytes() == (tmp_path / "signed.bin").read_bytes()
    assert_signed_by(payload, keys["rsa"], keys["ec"])
    for name in "rsa", "ec":
        assert "signed with key" in tool("verify", payload, "--key", keys[name].public).stdout
    assert "not checked" in tool("verify", payload).stdout


def test_signing_again_drops_the_old_key(keys, payload, tmp_path):
    for name in "rsa", "ec":
        tool("sign", payload, "--key", keys[name].private, "-o", payload)
    assert_signed_by(payload, keys["ec"])
    assert "Error 26" in refused("verify", payload, "--key", keys["rsa"].public)

    raw = payload.read_bytes()
    write(payload, raw[:-30] + bytes([raw[-30] ^ 1]) + raw[-29:])
    assert "Error 18" in refused("extract", payload, "--key", keys["ec"].public, "-o", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_zip_stays_a_zip(keys, payload, tmp_path):
    create(tmp_path, "--zip")
    assert "would be lost" in refused("sign", payload, "--key", keys["ec"].private, "-o", payload)
    tool("sign", payload, "--key", keys["ec"].private, "-o", tmp_path / "signed.zip")
    assert (tmp_path / "signed.zip").read_bytes().startswith(b"PK")
    tool("verify", tmp_path / "signed.zip", "--key", keys["ec"].public)


@pytest.mark.skipif(not CORPUS, reason="UPDATE_ENGINE_CORPUS is not set")
def test_fields_that_we_do_not_know_are_kept(keys, tmp_path):
    original = CORPUS / "ab/full-dynamic-partitions/payload.bin"
    tool("sign", original, "--key", keys["ec"].private, "-o", tmp_path / "signed.bin")
    assert_signed_by(tmp_path / "signed.bin", keys["ec"])
    before, after = (g.fields(g.split(path)[0][24:]) for path in (original, tmp_path / "signed.bin"))
    assert before[15] and before.pop(5) != after.pop(5) and before == after


def test_offline_signers(keys, payload, tmp_path):
    tool("sign", payload, "--public-key", keys["rsa"].public, "--public-key", keys["ec"].public, "--hashes", tmp_path)
    arguments = []
    for name in "rsa", "ec":
        arguments += ["--public-key", keys[name].public]
        for part in "metadata", "payload":
            run("openssl", "pkeyutl", "-sign", "-inkey", keys[name].private, "-pkeyopt", "digest:sha256",
                "-in", tmp_path / f"{part}.hash", "-out", tmp_path / f"{name}-{part}.sig")
            arguments += [f"--{part}-signature", tmp_path / f"{name}-{part}.sig"]

    assert "signature does not match key" in refused("sign", payload, *arguments[:6], "-o", tmp_path / "signed.bin")
    assert not (tmp_path / "signed.bin").exists()
    tool("sign", payload, *arguments, "-o", tmp_path / "signed.bin")
    assert_signed_by(tmp_path / "signed.bin", keys["rsa"], keys["ec"])


def with_pin(pin, **more):
    return {"env": {**os.environ, "UPDATE_PAYLOAD_PIN": pin, **more}}


def test_key_files(keys, payload, tmp_path):
    key, command = keys["ec"], ["sign", payload, "-o", payload, "--key"]
    locked, der = tmp_path / "locked", tmp_path / "key.pk8"
    write(locked, key.key.private_bytes(PEM, PKCS8, serialization.BestAvailableEncryption(b"open")))
    write(der, key.key.private_bytes(serialization.Encoding.DER, PKCS8, serialization.NoEncryption()))

    assert "cannot be decrypted" in refused(*command, locked, **with_pin("wrong"))
    assert "cannot be decrypted" in refused(*command, locked, start_new_session=True)
    assert "no private key" in refused(*command, key.public)
    assert "not accepted" in refused(*command, keys["p521"].private)
    for path in locked, der:
        tool(*command, path, **with_pin("open"))
        assert_signed_by(payload, key)


@needs_tool("softhsm2-util")
@pytest.mark.parametrize("name", ["rsa", "ec"])
def test_pkcs11(name, keys, payload, tmp_path):
    (tmp_path / "tokens").mkdir()
    config = write(tmp_path / "softhsm2.conf", f"directories.tokendir = {tmp_path}/tokens\n".encode())
    right, wrong = (with_pin(pin, SOFTHSM2_CONF=str(config)) for pin in ("471100", "999999"))
    run("softhsm2-util", "--init-token", "--free", "--label", "release", "--pin", "471100", "--so-pin", "1234", **right)
    run("softhsm2-util", "--import", keys[name].private, "--token", "release", "--label", "ota", "--id", "01",
        "--pin", "471100", **right)

    command, uri = ["sign", payload, "-o", payload, "--key"], "pkcs11:token=release;object=ota"
    assert "PIN" in refused(*command, uri, **wrong)
    assert not re.search("471100", refused(*command, uri + "x?pin-value=471100", **right))
    for arguments, options in ([uri], right), ([uri + "?pin-value=471100"], wrong):
        tool(*command, *arguments, **options)
        assert_signed_by(payload, keys[name])
