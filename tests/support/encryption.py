"""Recipients' keys from openssl and SoftHSM, and the format of update-payload(1) without the product's code."""
import ctypes
import os
import struct
from unittest import mock

from cryptography.hazmat.primitives import hashes, keywrap, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from .common import run
from .generator import fields, split, write
from .payloads import field, key, sha256, signature_block

ENVELOPE = 10060
DATA, SOURCE_HASH, INDEX_HASH, INDEX_KEY, SAMPLE, SAMPLE_HASH, STRIPE_HASH = range(7)
PIN = "471100"
CKF_RW_SERIAL_SESSION, CKU_USER, CKA_LABEL, CKA_DERIVE = 6, 1, 3, 0x10c
KINDS = {"rsa": ["RSA", "-pkeyopt", "rsa_keygen_bits:2048"], "p256": ["EC", "-pkeyopt", "ec_paramgen_curve:P-256"],
         "p384": ["EC", "-pkeyopt", "ec_paramgen_curve:P-384"]}


class KeyPair:
    def __init__(self, folder, name, algorithm):
        self.private, self.public = folder / f"{name}.key", folder / f"{name}.pem"
        run("openssl", "genpkey", "-algorithm", *algorithm, "-out", self.private)
        run("openssl", "pkey", "-in", self.private, "-pubout", "-out", self.public)
        self.key = serialization.load_pem_private_key(self.private.read_bytes(), None)
        self.id = sha256(self.key.public_key().public_bytes(serialization.Encoding.DER,
                                                            serialization.PublicFormat.SubjectPublicKeyInfo))
        self.fingerprint = self.id.hex()[:16]


class Attribute(ctypes.Structure):
    _fields_ = [("type", ctypes.c_ulong), ("value", ctypes.c_char_p), ("size", ctypes.c_ulong)]


class Token:
    def __init__(self, folder):
        self.folder = folder
        (folder / "tokens").mkdir()
        config = write(folder / "softhsm2.conf", f"directories.tokendir = {folder}/tokens\n".encode())
        self.env = {"SOFTHSM2_CONF": str(config), "GNUTLS_PIN": PIN, "PATH": "/usr/bin"}
        self.pin_file = write(folder / "pin", PIN.encode())
        run("softhsm2-util", "--init-token", "--free", "--label=device", f"--pin={PIN}", "--so-pin=1234", env=self.env)

    def store(self, pair):
        run("softhsm2-util", "--import", pair.private, "--token=device", f"--label={pair.private.stem}",
            f"--id={pair.fingerprint}", f"--pin={PIN}", env=self.env)

    def allow_ecdh(self, *labels):
        """Neither softhsm2-util nor p11tool can."""
        def call(name, *arguments):
            result = getattr(module, name)(*(ctypes.c_ulong(a) if isinstance(a, int) else a for a in arguments))
            assert result == 0, f"{name} gave {result:#x}"

        module = ctypes.CDLL("/usr/lib/softhsm/libsofthsm2.so")
        found, count, session = (ctypes.c_ulong * 8)(), ctypes.c_ulong(8), ctypes.c_ulong()
        with mock.patch.dict(os.environ, SOFTHSM2_CONF=self.env["SOFTHSM2_CONF"]):
            call("C_Initialize", None)
        call("C_GetSlotList", 1, found, ctypes.byref(count))
        call("C_OpenSession", found[0], CKF_RW_SERIAL_SESSION, None, None, ctypes.byref(session))
        call("C_Login", session, CKU_USER, PIN.encode(), len(PIN))
        for label in labels:
            call("C_FindObjectsInit", session, ctypes.byref(Attribute(CKA_LABEL, label.encode(), len(label))), 1)
            call("C_FindObjects", session, found, len(found), ctypes.byref(count))
            call("C_FindObjectsFinal", session)
            for handle in found[:count.value]:
                call("C_SetAttributeValue", session, handle, ctypes.byref(Attribute(CKA_DERIVE, b"\1", 1)), 1)
        call("C_Finalize", None)

    def uri(self, label, pin=None):
        return f"pkcs11:token=device;object={label}?{pin or f'pin-source={self.pin_file}'}"


def derive(secret, info):
    return HKDF(hashes.SHA256(), 32, None, info).derive(secret)


def wrapping_key(secret, head):
    return derive(secret, b"update-engine wrap" + sha256(head))


def envelope_of(payload):
    return fields(split(payload)[0][24:])[ENVELOPE][0]


def entries(envelope):
    """{ID: (encapsulation, wrapped key)}"""
    found, at = {}, 33
    while at < len(envelope):
        name, size = struct.unpack_from(">32sH", envelope, at)
        found[name] = struct.unpack_from(f"{size}s40s", envelope, at + 34)
        at += 34 + size + 40
    return found


def entry_head(pair, encapsulation):
    return pair.id + struct.pack(">H", len(encapsulation)) + encapsulation


def content_key(payload, pair):
    envelope = envelope_of(payload)
    encapsulation, wrapped = entries(envelope)[pair.id]
    if isinstance(pair.key, ec.EllipticCurvePrivateKey):
        point = ec.EllipticCurvePublicKey.from_encoded_point(pair.key.curve, encapsulation)
        secret = pair.key.exchange(ec.ECDH(), point)
    else:
        numbers = pair.key.private_numbers()
        secret = pow(int.from_bytes(encapsulation), numbers.d, numbers.public_numbers.n).to_bytes(len(encapsulation))
    found = keywrap.aes_key_unwrap(wrapping_key(secret, entry_head(pair, encapsulation)), wrapped)
    assert envelope[:33] == b"\1" + derive(found, b"update-engine commitment")
    return found


def rsa_entry(pair, content, z):
    numbers, size = pair.key.public_key().public_numbers(), pair.key.key_size // 8
    head = entry_head(pair, pow(z, numbers.e, numbers.n).to_bytes(size))
    return head + keywrap.aes_key_wrap(wrapping_key(z.to_bytes(size), head), content)


def cipher_key(content):
    return derive(content, b"update-engine cipher")


def decrypt(content, kind, number, data):
    counter = struct.pack(">IQI", kind, number, 0)
    return Cipher(algorithms.AES(cipher_key(content)), modes.CTR(counter)).decryptor().update(data)


def with_envelope(payload, envelope, signer=None):
    """The payload's bytes, signed again. Of two fields with one number, the last counts."""
    metadata, signature, data, _ = split(payload)
    manifest, keys = metadata[24:] + field(ENVELOPE, envelope), [signer or key()]
    signed = metadata[:12] + struct.pack(">QI", len(manifest), len(signature)) + manifest
    return signed + signature_block(keys, signed) + data + signature_block(keys, signed + data)
