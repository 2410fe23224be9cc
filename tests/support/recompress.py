"""Images with compressed data in them, from the real tools."""
import random
import shlex
import subprocess

from .common import BUILD, KIB, run
from .generator import create, edit, operations, prose, write
from .payloads import Payload, flipped, full, key

RECOMPRESS = 10030
ODD_SIZE = 20011


def packed(command, data, folder):
    """What the command makes of the data, which it reads from FILE if it names that, and else from a pipe."""
    argv = [str(write(folder / "input", data)) if word == "FILE" else word for word in shlex.split(command)]
    return subprocess.run(argv, input=b"" if "FILE" in command else data, capture_output=True, check=True).stdout


def versions(size, seed=1):
    """Some text, and the same with an edit every few KiB."""
    rng = random.Random(seed)
    old = prose(rng, size)
    return old, edit(rng, old, size // (8 * KIB) + 1)


def file_system(path, kind, files):
    """kind is a tool's name and its options."""
    tool, *options = kind.split()
    tree = path.with_suffix(".tree")
    for name, data in files.items():
        write(tree / name, data)
    if tool == "squashfs":
        run("mksquashfs", tree, path, "-noappend", "-quiet", "-mkfs-time", 0, "-all-time", 0, *options)
    elif tool == "erofs":
        run("mkfs.erofs", "-T0", "-U", "6f1c1f0e-0000-4000-8000-000000000001", *options, path, tree)
    else:
        run("mkfs.ext4", "-q", "-b", 4096, "-O", "^has_journal", "-d", tree, path, "4M")
    return path.read_bytes()


def recompressed_blocks(payload):
    return {block for op in operations(payload) if op.type == RECOMPRESS for block in op.target}


class Update:
    """A signed delta for a device: root is a squashfs with zstd, and boot an initrd with gzip."""

    def __init__(self, device):
        self.device, folder, images = device, device.folder, {}
        for side, text, more in zip(("old", "new"), versions(100 * KIB), versions(60 * KIB, 2)):
            root = file_system(folder / side / "root.img", "squashfs -comp zstd -Xcompression-level 3 -b 16K",
                               {"text": text[:64 * KIB], "odd": text[-ODD_SIZE:]})
            boot = write(folder / side / "boot.img", packed("gzip -n", more, folder).ljust(32 * KIB, b"\0"))
            images[side] = {"root": root, "boot": boot.read_bytes()}
        self.old = images["old"]
        self.delta = create(folder, "--recompress", f"--old=boot={folder}/old/boot.img",
                            f"--new=boot={folder}/new/boot.img", "--key", device.save(key().private_pem, "key"),
                            old=True)
        self.full = device.fit(Payload(*(full(name, image, 2) for name, image in images["new"].items())), **self.old)

    def request(self, damaged):
        if not damaged:
            return [self.delta]
        self.device.partition("root", len(self.device.running["root"]), flipped(self.old["root"], 5000))
        return [self.delta, f"FALLBACK_URL={self.device.save(self.full, 'full.bin')}"]


def other_zstd(env, **more):
    return dict(env, LD_PRELOAD=str(BUILD / "tests/libother-zstd.so"), ASAN_OPTIONS="verify_asan_link_order=0", **more)
