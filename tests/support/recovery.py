"""A device made of files, and recovery packages for it."""
import bz2
import datetime
import functools
import hashlib
import io
import json
import lzma
import os
import random
import struct
import tempfile
import zipfile
import zlib
from collections import Counter

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.serialization import pkcs7

from .common import BLOCK, program, run

SCRIPT = "META-INF/com/google/android/updater-script"
BINARY = "META-INF/com/google/android/update-binary"
METADATA = "META-INF/com/android/metadata"
SYSTEM = "/dev/block/by-name/system"


def without_leak_check():
    """An environment for the same path run many times: the check is half the cost of a short run."""
    return {**os.environ, "ASAN_OPTIONS": os.environ.get("ASAN_OPTIONS", "") + ":detect_leaks=0"}


def sha1(data):
    return hashlib.sha1(data).hexdigest()


def lines(values):
    return "".join(f"{name}={value}\n" for name, value in values.items())


@functools.cache
def signer(name):
    """(key, certificate)"""
    curve = ec.SECP384R1() if name == "p384" else ec.SECP256R1()
    key = rsa.generate_private_key(65537, 2048) if name == "rsa" else ec.generate_private_key(curve)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    day = datetime.datetime(2020, 1, 1)
    return key, x509.CertificateBuilder(subject, subject, key.public_key(), 1, day, day).sign(key, hashes.SHA256())


def make_zip(entries):
    """Names that end in .bin or patch.dat are stored. A name may be a ZipInfo."""
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as archive:
        for name, data in entries.items():
            stored = str(name).endswith((".bin", "patch.dat"))
            archive.writestr(name, data, zipfile.ZIP_STORED if stored else zipfile.ZIP_DEFLATED)
    return out.getvalue()


def sign(data, name="trusted", text=b"signed by SignApk\0", attributes=False):
    """Gives a zip without a comment the whole-file signature."""
    key, certificate = signer(name)
    options = [pkcs7.PKCS7Options.Binary, pkcs7.PKCS7Options.DetachedSignature]
    options += [] if attributes else [pkcs7.PKCS7Options.NoAttributes]
    builder = pkcs7.PKCS7SignatureBuilder().set_data(data[:-2]).add_signer(certificate, key, hashes.SHA256())
    der = builder.sign(serialization.Encoding.DER, options)
    size = len(text) + len(der) + 6
    return data[:-2] + struct.pack("<H", size) + text + der + struct.pack("<3H", len(der) + 6, 0xffff, size)


class Machine:
    """Root= and the state directory lie in self.disk; the configuration and packages lie beside it."""

    def __init__(self, folder):
        self.folder = folder
        self.disk = folder / "disk"
        self.root = self.disk / "root"
        self.state = self.disk / "state/recovery"
        self.config = folder / "engine.conf"
        self.package = folder / "package.zip"
        self.root.mkdir(parents=True)
        self.configure()
        self.trust("trusted")

    def configure(self, extra=""):
        self.config.write_text("[Recovery]\nRoot=disk/root\nProperties=build.prop\nFunctions=functions\n"
                               "[Engine]\nStateDirectory=disk/state\nKeys=key.pem\n" + extra)

    def trust(self, name):
        (self.folder / "key.pem").write_bytes(signer(name)[1].public_bytes(serialization.Encoding.PEM))

    def set_properties(self, values):
        (self.folder / "build.prop").write_text(lines(values))

    def path(self, name):
        return self.root / name.lstrip("/")

    def put(self, name, data, mode=0o644):
        path = self.path(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        path.chmod(mode)
        return path

    def snapshot(self):
        return {path: path.read_bytes() for path in self.root.rglob("*") if path.is_file()}

    def install(self, package=None, **options):
        """Runs update-recovery on the last package again, on a zip's bytes, or on entries, which get signed."""
        if package is not None:
            self.package.write_bytes(sign(make_zip(package)) if isinstance(package, dict) else package)
        return run(program("update-recovery"), "--config", self.config, self.package, **options)

    def refuses(self, package, message, **options):
        before = self.snapshot()
        result = self.install(package, check=False, **options)
        assert result.returncode == 1 and message in result.stderr, result.stdout + result.stderr
        assert self.snapshot() == before
        assert self.record()[1] == "0"

    def record(self):
        return (self.state / "last_install").read_text().splitlines()

    def updater(self, script=None, entries=None, **options):
        """Runs updater alone. The result's .status holds the status lines."""
        if script is not None:
            self.package.write_bytes(make_zip({**(entries or {}), SCRIPT: script}))
        with tempfile.TemporaryFile() as status:
            result = run(program("updater"), "--config", self.config, 3, status.fileno(), self.package,
                         pass_fds=[status.fileno()], **options)
            status.seek(0)
            result.status = status.read().decode(errors="replace").split("\n")[:-1]
        return result

    def evaluate(self, script, entries=None):
        """The script's value."""
        return self.updater(f'stdout(({script}))', entries).stdout

    def aborts(self, script, message, entries=None, cause=None):
        result = self.updater(script, entries, check=False)
        assert result.returncode == 7 and message in result.stderr, result.stderr
        assert cause is None or f"log cause: {cause}" in result.status
        return result


@pytest.fixture(name="machine")
def machine_fixture(tmp_path):
    return Machine(tmp_path.resolve())


class CorpusCase:
    """Sets a machine up as a case of the corpus wants it."""

    def __init__(self, machine, folder):
        self.machine = machine
        self.facts = json.loads((folder / "case.json").read_text())
        self.zip = (folder / "ota.zip").read_bytes()
        machine.configure(f"Keys={folder / self.facts['cert']}\n")
        machine.set_properties(self.facts["props"])
        for device, name in self.facts["devices"].items():
            old, size = folder / "old" / f"{name}.img.xz", self.facts["partitions"][name]["size"]
            machine.put(device, (lzma.decompress(old.read_bytes()) if old.exists() else b"").ljust(size, b"\0"))

    def assert_installed(self):
        for device, name in self.facts["devices"].items():
            digest = hashlib.sha256(self.machine.path(device).read_bytes()).hexdigest()
            assert digest == self.facts["partitions"][name]["sha256"], name


def bsdiff(old, new):
    """A valid patch, not a small one."""
    common = min(len(old), len(new))
    control = bz2.compress(struct.pack("<3Q", common, len(new) - common, 0), 1)
    diff = bz2.compress(bytes((b - a) & 0xff for a, b in zip(old, new)), 1)
    return b"BSDIFF40" + struct.pack("<3Q", len(control), len(diff), len(new)) + control + diff + bz2.compress(
        new[common:], 1)


def deflate(data, level=6):
    return zlib.compress(data, level, wbits=-15)


def imgdiff(old_parts, new_parts, level=6):
    """Each is (head, text, tail), for head + deflate(text) + tail. Returns (old, new, patch)."""
    (old_head, old_text, old_tail), (head, text, tail) = old_parts, new_parts
    first, second = bsdiff(old_head, head), bsdiff(old_text, text)
    start = 12 + 28 + 64 + 8 + len(tail)
    patch = (b"IMGDIFF2" + struct.pack("<II3Q", 3, 0, 0, len(old_head), start)
             + struct.pack("<I5Q5i", 2, len(old_head), len(deflate(old_text)), start + len(first), len(old_text),
                           len(text), level, 8, -15, 8, 0)
             + struct.pack("<II", 3, len(tail)) + tail + first + second)
    return old_head + deflate(old_text) + old_tail, head + deflate(text, level) + tail, patch


def ranges(blocks):
    """The range set of these blocks, in their order."""
    edges = []
    for block in blocks:
        if edges and edges[-1] == block:
            edges[-1] += 1
        else:
            edges += [block, block + 1]
    return ",".join(map(str, [len(edges), *edges]))


def block_package(commands, new_data=b"", patches=b"", new_name="system.new.dat", verify=True):
    """The entries of a package that runs a transfer list on SYSTEM."""
    arguments = f'("{SYSTEM}", package_extract_file("list"), "{new_name}", "system.patch.dat")'
    script = f'block_image_verify{arguments} || abort("E1000: verify");' * verify
    return {SCRIPT: script + f'block_image_update{arguments} || abort("E1001: update");',
            "list": "\n".join(["4", "1", "0", "0", *commands, ""]), new_name: new_data, "system.patch.dat": patches}


class RandomUpdate:
    """An in-place update that is harder than real ones: ranges are unsorted, most sources get overwritten before
    they are read or while they are, and blocks are so alike that stash ids keep coming back."""

    def __init__(self, seed, size=48):
        rng = random.Random(seed)
        pool = [rng.randbytes(64) * (BLOCK // 64) for _ in range(size // 4)]
        self._old = [rng.choice(pool) for _ in range(size)]
        self._new, self._patches, self._data = list(self._old), b"", b""
        free = rng.sample(range(size), size)
        steps = []
        while free:
            target = [free.pop() for _ in range(min(len(free), rng.randint(1, 4)))]
            kind = rng.choice(["move"] * 4 + ["bsdiff"] * 3 + ["new", "zero", "erase"])
            count = {"move": len(target), "bsdiff": rng.randint(1, 4)}.get(kind, 0)
            near = {*target, *rng.sample(range(size), 4), *(block for step in steps[-3:] for block in step[1])}
            steps.append((kind, target, rng.sample(sorted(near), count)))

        commands, overwritten, users = [], set(), Counter()
        for index, (kind, target, source) in enumerate(steps):
            for block in (block for step in steps[index + 1:] for block in step[2] if block in target):
                if not users[sha1(self._old[block])]:
                    commands.append(f"stash {sha1(self._old[block])} {ranges([block])}")
                users[sha1(self._old[block])] += 1
            commands.append(self._command(rng, kind, target, source, overwritten))
            for block in (block for block in source if block in overwritten):
                users[sha1(self._old[block])] -= 1
                if not users[sha1(self._old[block])]:
                    commands.append(f"free {sha1(self._old[block])}")
            overwritten.update(target)
        self.old, self.new = b"".join(self._old), b"".join(self._new)
        self.entries = block_package(commands, self._data, self._patches)

    def _source(self, source, overwritten):
        direct = [place for place, block in enumerate(source) if block not in overwritten]
        stashed = [f"{sha1(self._old[block])}:{ranges([place])}" for place, block in enumerate(source)
                   if block in overwritten]
        words = [ranges(source[place] for place in direct), *[ranges(direct)] * bool(stashed)] if direct else ["-"]
        return " ".join([str(len(source)), *words, *stashed])

    def _command(self, rng, kind, target, source, overwritten):
        old = b"".join(self._old[block] for block in source)
        fresh = rng.randbytes(64) * (len(target) * BLOCK // 64)
        new = {"move": old, "bsdiff": fresh, "new": fresh}.get(kind, bytes(len(fresh)))
        for place, block in enumerate(target):
            self._new[block] = new[place * BLOCK:(place + 1) * BLOCK]
        if kind == "move":
            return f"move {sha1(new)} {ranges(target)} {self._source(source, overwritten)}"
        if kind == "bsdiff":
            offset = len(self._patches)
            self._patches += bsdiff(old, new)
            return (f"bsdiff {offset} {len(self._patches) - offset} {sha1(old)} {sha1(new)} {ranges(target)} "
                    + self._source(source, overwritten))
        self._data += new if kind == "new" else b""
        return f"{kind} {ranges(target)}"
