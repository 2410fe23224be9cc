"""Versions of a Debian system with the package, and the payloads that lead from one to the next.

1 is on the disk. 2 is sound, 3 fails its health check, 4 has no init, and 5 has no health check and panics late.
1.0.0 to 3.0.0 are 1 to 3 with a network and the fleet unit.
"""
import hashlib
import os
import shutil
from pathlib import Path

from support.common import SOURCE, run

FOLDER = SOURCE / "build-vm"
IMAGES = FOLDER / "images"
TREE = IMAGES / "tree"
PACKAGES = SOURCE / "build-deb"
GUEST = Path(__file__).with_name("guest")
EXAMPLES = TREE / "usr/share/update-engine/examples"
ROOT_MIB = 160
# Emulation is slow, so the guest does without what the tests do not need.
UNUSED_FILES = """usr/share/perl* usr/lib/*/perl* usr/lib/*/libperl* usr/bin/perl* usr/lib/*/gconv usr/lib/udev/hwdb*
    usr/lib/udev/rules.d/[78]* usr/lib/udev/rules.d/60-[ac-o]* usr/lib/systemd/system-generators/systemd-[cdghirsv]*
    usr/lib/dracut usr/lib/klibc* initrd.img* boot/initrd.img* tmp/*""".split()
UNUSED_UNITS = """getty.target timers.target e2scrub_reap.service systemd-boot-update.service modprobe@.service
    systemd-boot-system-token.service dev-hugepages.mount dev-mqueue.mount sys-kernel-debug.mount
    sys-kernel-tracing.mount systemd-random-seed.service systemd-update-utmp.service
    systemd-update-utmp-runlevel.service systemd-modules-load.service systemd-sysctl.service""".split()
MODULES = "vfat nls_ascii nls_cp437 nls_utf8 efivarfs loop dm-verity autofs4 virtio_pci virtio_net".split()
BREAK_INIT = "cd /usr/sbin", "rm init", "symlink init /usr/bin/false"
JOIN_FLEET = ("cd /etc", f"write {os.devnull} fleet", "cd systemd/system/multi-user.target.wants",
              "symlink update-engine-fleet.service /lib/systemd/system/update-engine-fleet.service")


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def keep_modules(tree, modules):
    folder = next((tree / "usr/lib/modules").iterdir())
    needed = run("modprobe", "-d", tree, "--set-version", folder.name, "--show-depends", "--all", *modules).stdout
    for module in folder.rglob("*.ko"):
        if f"/{module.name}" not in needed:
            module.unlink()
    run("depmod", "-b", tree, folder.name)


def slim_down(tree=TREE):
    """With this side's tools, since the tree may be of another architecture."""
    keep_modules(tree, MODULES)
    run("rm", "-r", *(path for pattern in UNUSED_FILES for path in tree.glob(pattern)))
    run("systemctl", "--root", tree, "mask", *UNUSED_UNITS)


def install_package(tree):
    run("cp", "-a", FOLDER / "debian", tree)
    shutil.copy(next(PACKAGES.glob("update-engine_*.deb")), tree / "tmp/package.deb")
    run("chroot", tree, "dpkg", "--no-triggers", "--install", "/tmp/package.deb")


def make_tree():
    install_package(TREE)
    slim_down()

    for unit in *GUEST.glob("*.service"), EXAMPLES / "health-check.service":
        shutil.copy(unit, TREE / "etc/systemd/system")
        run("chroot", TREE, "systemctl", "enable", unit.name)
    run("chroot", TREE, "sh", "-ec", "useradd guest; groupadd updaters; useradd --groups updaters operator1")
    for name, folder in ("agent", "usr/local/bin"), ("fstab", "etc"), ("postinst", ""):
        shutil.copy(GUEST / name, TREE / folder)
    put(TREE / "etc/machine-id", "0123456789abcdef0123456789abcdef\n")
    (TREE / "efi").mkdir(exist_ok=True)
    # One image serves all bootloaders.
    (TREE / "etc/update-engine/engine.conf").symlink_to("/var/engine.conf")

    run("openssl", "genrsa", "-out", IMAGES / "key.pem", 2048)
    run("openssl", "rsa", "-in", IMAGES / "key.pem", "-pubout", "-out", TREE / "etc/update-engine/keys/test.pem")
    (TREE / "var").rename(IMAGES / "var")
    (TREE / "var").mkdir()


def make_version(version, *commands, folder=IMAGES):
    image = folder / f"{version}.img"
    put(folder / "os-release", (folder / "tree/usr/lib/os-release").read_text() + f"IMAGE_VERSION={version}\n")
    run("cp", "--sparse=always", folder / "base.img", image)
    script = ["cd /usr/lib", "rm os-release", f"write {folder}/os-release os-release", *commands]
    run("debugfs", "-w", "-f", "-", image, input="\n".join(script))


def make_payload(version, old=None, folder=IMAGES, options=()):
    name = f"{old}-{version}" if old else version
    run(IMAGES / "tools/usr/bin/update-payload", "create", "--new", f"root={folder}/{version}.img", *options,
        *(["--old", f"root={folder}/{old}.img"] if old else []), "--key", IMAGES / "key.pem", "--postinstall", "root",
        "--image-version", version, "-o", folder / f"var/payloads/{name}.bin", timeout=1800)


def build():
    inputs = [Path(__file__), PACKAGES / "stamp", FOLDER / "debian.stamp", *sorted(GUEST.iterdir())]
    stamp = hashlib.sha256(b"".join(path.read_bytes() for path in inputs)).hexdigest()
    if (IMAGES / stamp).exists():
        return
    shutil.rmtree(IMAGES, ignore_errors=True)
    IMAGES.mkdir()
    make_tree()
    run("mkfs.ext4", "-q", "-b", 4096, "-O", "^has_journal", "-d", TREE, IMAGES / "base.img", f"{ROOT_MIB}M")
    make_version(1)
    make_version(2)
    make_version(3, "cd /etc", f"write {os.devnull} broken")
    make_version(4, *BREAK_INIT)
    make_version(5, "cd /etc", f"write {os.devnull} crash",
                 "cd systemd/system/boot-complete.target.requires", "rm health-check.service")
    for version in "1.0.0", "2.0.0":
        make_version(version, *JOIN_FLEET)
    make_version("3.0.0", *JOIN_FLEET, "cd /etc", f"write {os.devnull} broken")

    run("dpkg-deb", "--extract", next(PACKAGES.glob("update-engine-tools_*.deb")), IMAGES / "tools")
    (IMAGES / "var/payloads").mkdir()
    make_payload(2)
    for old, new in (1, 2), (2, 3), (2, 4), (2, 5), ("1.0.0", "2.0.0"), ("2.0.0", "3.0.0"):
        make_payload(new, old)
    (IMAGES / stamp).touch()
