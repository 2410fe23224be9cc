"""The forms that key files come in."""
import re
import shlex
import zipfile

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from support.common import needs_tool, run
from support.generator import create, refused, small_image, tool, write
from support.payloads import Payload, full, key, noise

P521 = ec.generate_private_key(ec.SECP521R1()).public_key().public_bytes(Encoding.PEM,
                                                                         PublicFormat.SubjectPublicKeyInfo)


def signed_by(signer, folder):
    return write(folder / "payload.bin", Payload(full("root", noise(4096)), keys=[signer]).data)


def pkcs1(signer, encoding=Encoding.PEM):
    return signer.private.public_key().public_bytes(encoding, PublicFormat.PKCS1)


def advice(message, **files):
    """The last command that a message tells to run."""
    return [files.get(word, word) for word in shlex.split(re.findall(r"with '([^']*)'", message)[-1])]


@pytest.mark.parametrize("encoding", [Encoding.PEM, Encoding.DER])
def test_pkcs1_public_key(encoding, tmp_path):
    signer = key("rsa", 2048)
    payload, file = signed_by(signer, tmp_path), write(tmp_path / "key", pkcs1(signer, encoding))
    assert signer.fingerprint in tool("verify", payload, "--key", file).stdout
    assert "1024-bit" in refused("verify", payload, "--key", write(file, pkcs1(key("weak", 1024), encoding)))
    assert "Error 24" in refused("verify", payload, "--key", write(file, pkcs1(signer, encoding)[:-60]))


@needs_tool("ssh-keygen")
def test_the_advice_for_openssh_keys_works(tmp_path):
    private, public = tmp_path / "id", tmp_path / "id.pub"
    run("ssh-keygen", "-q", "-t", "ecdsa", "-N", "", "-f", private)
    small_image(tmp_path / "new/root.img")
    payload = create(tmp_path)

    said = refused("sign", payload, "--key", private, "-o", payload)
    assert "an OpenSSH private key" in said
    run(*advice(said, COPY=private), "-N", "")
    tool("sign", payload, "--key", private, "-o", payload)

    said = refused("verify", payload, "--key", public)
    assert "an OpenSSH public key" in said
    tool("verify", payload, "--key", write(tmp_path / "key.pem", run(*advice(said, FILE=public)).stdout.encode()))


@pytest.mark.parametrize("text, words", [
    (b"ssh-ed25519 AAAAC3NzaC1lZDI1NTE5 me@host\n", "Ed25519 key, which"),
    (b"---- BEGIN SSH2 PUBLIC KEY ----\nAAAA\n", "RFC 4716"),
    (b"-----BEGIN PGP PUBLIC KEY BLOCK-----\n", "OpenPGP"),
    (b"-----BEGIN CERTIFICATE REQUEST-----\nAAAA\n-----END CERTIFICATE REQUEST-----\n", "openssl req -pubkey"),
    (key().public_pem[:60] + key().public_pem[90:], "damaged"),
    (key().private.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption()), "a private key where"),
], ids=range(6))
def test_a_device_names_the_form_of_its_only_key(device, text, words):
    (device.keys / "trusted.pem").write_bytes(text)
    result = device.sideload(device.fit(Payload(full("root", noise(4096)))))
    assert result.code == 24 and words in result.stdout


def test_what_is_wrong_with_a_signing_key(tmp_path):
    payload, file = signed_by(key(), tmp_path), tmp_path / "key"
    command = ["sign", payload, "--key", file, "-o", payload]
    write(file, key().public_pem)
    assert "no private key, only a public one" in refused(*command)
    write(file, key().private_pem)
    assert tool(*command).stderr == ""
    write(file, key().private_pem + key("other").private_pem)
    assert "several private keys" in tool(*command).stderr


@pytest.mark.parametrize("place", ["file", "folder", "zip"])
@pytest.mark.parametrize("bad", [P521, key("other").private_pem, b"-----BEGIN CERTIFICATE-----\n"], ids=range(3))
def test_a_good_key_after_a_bad_one_counts(bad, place, tmp_path):
    file = write(tmp_path / "keys/bundle", bad + key().public_pem)
    if place == "zip":
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("a.x509.pem", bad)
            archive.writestr("b.x509.pem", key().public_pem)
    result = tool("verify", signed_by(key(), tmp_path), "--key", file.parent if place == "folder" else file)
    assert key().fingerprint in result.stdout
    assert f"Skipping {file}: {'a.x509.pem' if place == 'zip' else 'PEM block 1'}: " in result.stderr


def test_a_second_folder_without_keys_is_noticed(tmp_path):
    (tmp_path / "none").mkdir()
    assert "holds no trusted key" in refused("verify", signed_by(key(), tmp_path), "--key",
                                             write(tmp_path / "key", key().public_pem), "--key", tmp_path / "none")
