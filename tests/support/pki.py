"""Keys, certificates and revocation lists, all made by openssl."""
import calendar
import itertools
import time

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa

from .common import run
from .payloads import sha256

AUTHORITY = {"basicConstraints": "critical,CA:TRUE", "keyUsage": "critical,keyCertSign,cRLSign"}
SIGNER = {"basicConstraints": "CA:FALSE", "keyUsage": "critical,digitalSignature", "extendedKeyUsage": "codeSigning"}
SERIALS = itertools.count(0x8001)


def seconds(year):
    return calendar.timegm((year, 1, 1, 0, 0, 0))


def stamp(year):
    return time.strftime("%Y%m%d%H%M%SZ", time.gmtime(seconds(year)))


def key_options(kind):
    if kind.startswith("P-"):
        return ["ec", "-pkeyopt", f"ec_paramgen_curve:{kind}"]
    return [kind]


class Certificate:
    """Also a key for payloads.Payload, which signs with the chain up to, but without, the root."""

    def __init__(self, folder, name, issuer, extensions, kind="P-256", years=(2020, 2090), digest="sha256", options=(),
                 key_of=None):
        self.serial = next(SERIALS)
        self.folder = folder / f"{self.serial:x}"
        self.folder.mkdir()
        self.name, self.issuer = name, issuer or self
        self.key, self.file, request = (self.folder / n for n in ("key.pem", "certificate.pem", "request"))
        self.key = key_of.key if key_of else self.key
        source = ["-key", self.key] if key_of else ["-newkey", *key_options(kind), "-nodes", "-keyout", self.key]
        run("openssl", "req", "-new", *source, "-utf8", "-subj", f"/CN={name}", "-out", request)
        self.issuer.ca("-in", request, "-out", self.file, "-notext", "-startdate", stamp(years[0]), "-enddate",
                       stamp(years[1]), "-md", digest, "-extensions", "wanted", *([] if issuer else ["-selfsign"]),
                       *options, wanted={"subjectKeyIdentifier": "hash"} | extensions, serial=self.serial)

        self.pem = self.file.read_bytes()
        self.der = x509.load_pem_x509_certificate(self.pem).public_bytes(serialization.Encoding.DER)
        self.path = [self, *issuer.path] if issuer else []
        self.chain = [c.der for c in self.path]
        self.private = serialization.load_pem_private_key(self.key.read_bytes(), None)
        self.size = 512

    def ca(self, *arguments, wanted, serial=1, index=""):
        (self.folder / "index").write_text(index)
        (self.folder / "serial").write_text(f"{serial:04x}\n")
        (self.folder / "ca.cnf").write_text(
            "[ca]\ndefault_ca=own\n[own]\ndatabase=index\nserial=serial\nnew_certs_dir=.\npolicy=policy\n"
            "default_md=sha256\nunique_subject=no\n[policy]\ncommonName=supplied\n[wanted]\n"
            + "".join(f"{name}={value}\n" for name, value in wanted.items() if value))
        run("openssl", "ca", "-batch", "-config", "ca.cnf", "-keyfile", self.key, "-cert", self.file, *arguments,
            cwd=self.folder)

    def authority(self, name, extensions=None, **options):
        return Certificate(self.folder.parent, name, self, AUTHORITY | (extensions or {}), **options)

    def signer(self, name, extensions=None, **options):
        return Certificate(self.folder.parent, name, self, SIGNER | (extensions or {}), **options)

    def revokes(self, *certificates, years=(2021, 2090), extensions=None):
        """A revocation list in PEM."""
        wanted = {"authorityKeyIdentifier": "keyid"} if extensions is None else extensions
        index = "".join(f"R\t491231000000Z\t210101000000Z\t{c.serial:04X}\tunknown\t/CN=x\n" for c in certificates)
        self.ca("-gencrl", "-out", "list.pem", "-crl_lastupdate", stamp(years[0]), "-crl_nextupdate", stamp(years[1]),
                *(["-crlexts", "wanted"] if wanted else []), wanted=wanted, index=index)
        return (self.folder / "list.pem").read_bytes()

    def sign(self, data):
        if isinstance(self.private, ed25519.Ed25519PrivateKey):
            return self.private.sign(sha256(data))
        if isinstance(self.private, rsa.RSAPrivateKey):
            return self.private.sign(data, padding.PKCS1v15(), hashes.SHA256())
        return self.private.sign(data, ec.ECDSA(hashes.SHA256()))

    def arguments(self, *more):
        """For create and sign."""
        (self.folder / "chain.pem").write_bytes(b"".join(c.pem for c in [*self.path, *more]))
        return ["--key", self.key, "--certificate", self.folder / "chain.pem"]

    def __str__(self):
        return f"certificate 'CN={self.name}' (serial {self.serial:x})"


def new_root(folder, name, extensions=None, **options):
    return Certificate(folder, name, None, AUTHORITY | (extensions or {}), **options)


def trust(device, *authorities, lists=None, built=2025, plain=False, **settings):
    """Sets the device up afresh."""
    device.settings = ""
    if not plain:
        (device.keys / "trusted.pem").unlink(missing_ok=True)
    if lists is not None:
        settings["Revocations"] = device.save(lists, "revoked.pem")
    return device.set("Engine", Authorities=device.save(b"".join(a.pem for a in authorities), "authorities.pem"),
                      BuildTime=seconds(built) if built else 0, **settings)
