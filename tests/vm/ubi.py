"""UBI volumes on simulated NAND: a static one for a kernel, and dynamic ones for squashfs, UBIFS and the state.

The simulator forgets everything at a reboot, so the system runs from a disk, with the file back end. A kill stands for
a power cut, and UBI is then attached again, so that it knows only what the flash holds.
"""
import hashlib
import random
import shutil

import pytest
from support.common import KIB, MIB, run

from . import disks, images
from .images import IMAGES, put
from .machine import Machine
from .reboots import SERVER

FOLDER = images.FOLDER / "ubi"
KERNEL = images.FOLDER / "kernel"
MODULES = [*images.MODULES, *"ext4 nvme crc32c_generic nandsim ubi ubifs squashfs zstd lzo deflate".split()]
# 128 MiB with pages of 2 KiB, and two bad blocks. Its erase blocks are no multiple of 4 KiB.
NAND = "id_bytes=0xec,0xa1,0x00,0x15 badblocks=7,100"
PAGE, ERASE_BLOCK = 2048, 129024
VOLUMES = {"root": (0, "dynamic"), "kernel": (2, "static"), "data": (4, "dynamic")}
STATE = "/var/lib/update-engine"
MOUNT_STATE = f"mount -t ubifs ubi0:state {STATE}"
KERNEL_IS_BEGUN = "grep -q 1 /sys/class/ubi/ubi0_3/upd_marker"


def volume(name, slot):
    return f"/dev/ubi0_{VOLUMES[name][0] + 'AB'.index(slot)}"


def make_images(version):
    """Versions share most of their bytes, at other offsets, so that a delta writes out of order."""
    parts = [random.Random(i + (100 * version if i % 5 == 2 else 0)).randbytes(256 * KIB) for i in range(24)]
    (FOLDER / f"kernel-{version}").write_bytes(b"".join(parts[version:] + parts[:version]) + b"an odd end")
    for name in "root", "data":
        tree = FOLDER / f"{name}-{version}.tree"
        put(tree / "postinst", f"#!/bin/sh\necho {name} {version} >>/var/postinst.log\n")
        (tree / "postinst").chmod(0o755)
        for i, part in enumerate(parts[:20 - 2 * version]):
            (tree / f"file-{i}").write_bytes(part)
        for folder in "dev proc sys var run etc usr".split():
            (tree / folder).mkdir()
        for folder in "bin", "lib", "lib64":
            (tree / folder).symlink_to(f"usr/{folder}")
    run("mksquashfs", FOLDER / f"root-{version}.tree", FOLDER / f"root-{version}", "-quiet")
    run("mkfs.ubifs", "-r", tree, "-m", PAGE, "-e", ERASE_BLOCK, "-c", 200, "-o", FOLDER / f"data-{version}")


def make_payload(name, new, *options, old=None):
    run(IMAGES / "tools/usr/bin/update-payload", "create", "--key", IMAGES / "key.pem", *options,
        *(f"--new={part}={FOLDER}/{part}-{new}" for part in VOLUMES if part == "root" or "--partial" not in options),
        *(f"--old={part}={FOLDER}/{part}-{old}" for part in ("root", "kernel") if old),
        "-o", FOLDER / f"var/payloads/{name}.bin")


def make_system():
    """The small system, with Debian's full kernel."""
    tree = FOLDER / "tree"
    run("cp", "-a", images.TREE, tree)
    shutil.rmtree(tree / "usr/lib/modules")
    modules = next(KERNEL.glob("**/lib/modules/*-amd64"))
    run("cp", "-al", modules.parent, tree / "usr/lib/modules")
    run("depmod", "-b", tree, modules.name)
    images.keep_modules(tree, MODULES)
    for tool in "ubiattach", "ubidetach", "ubimkvol", "ubiupdatevol", "ubiblock":
        shutil.copy(shutil.which(tool), tree / "usr/sbin")
    run("chroot", tree, "env", "TMPDIR=/tmp", "mktirfs", "-m", "no", "-M", "no",
        "--include-modules=nvme,crc32c_generic,ext4", "-o", "/initrd", modules.name)
    (tree / "initrd").rename(FOLDER / "initrd")
    run("mkfs.ext4", "-q", "-d", tree, FOLDER / "system.img", f"{images.ROOT_MIB}M")


@pytest.fixture(scope="module")
def device():
    images.build()
    shutil.rmtree(FOLDER, ignore_errors=True)
    put(FOLDER / "boot/empty", "")
    run("cp", "-a", IMAGES / "var", FOLDER / "var")
    make_system()
    for version in 1, 2, 3:
        make_images(version)
    for name in VOLUMES:
        shutil.copy(FOLDER / f"{name}-1", FOLDER / "var")
    make_payload("full", 2, "--postinstall=root", "--postinstall=data")
    make_payload("delta", 3, old=2)
    make_payload("full-3", 3)
    make_payload("adaptive", 1, "--adaptive")
    make_payload("partial", 2, "--partial", "--verity=root")
    make_payload("verity", 2, "--verity=kernel", old=2)
    put(FOLDER / "var/engine.conf", "[Boot]\nPath=/var/boot\n" + "".join(
        f"[Partition {name}]\nA={volume(name, 'A')}\nB={volume(name, 'B')}\n" for name in VOLUMES))
    disks.partition(FOLDER / "disk")
    disks.fill(FOLDER, FOLDER / "system.img")

    with Machine(FOLDER, ["-m", "1024", "-kernel", next(KERNEL.glob("boot/vmlinuz-*")), "-initrd", FOLDER / "initrd",
                          "-append", f"root=/dev/nvme0n1p2 ro {disks.KERNEL_ARGUMENTS}"]) as vm:
        vm.boot()
        vm.run(f"systemctl is-system-running --wait; modprobe nandsim {NAND} && modprobe -a ubifs squashfs")
        vm.run("ubiattach -m 0")
        for name, (number, kind) in VOLUMES.items():
            for n in number, number + 1:
                vm.run(f"ubimkvol /dev/ubi0 -n {n} -N {name}{n} -t {kind} -s 12MiB")
            vm.run(f"ubiupdatevol {volume(name, 'A')} /var/{name}-1")
        vm.run(f"ubimkvol /dev/ubi0 -N state -m && systemctl stop update-engine && {MOUNT_STATE}")
        yield vm


def reattach(vm):
    vm.run(f"systemctl stop update-engine; umount {STATE}; udevadm settle")
    vm.run(f"ubidetach -m 0 && ubiattach -m 0 && udevadm settle && {MOUNT_STATE}")


def come_up(vm, slot):
    reattach(vm)
    vm.write("/var/boot", f"Booted={slot}\nActive={slot}\nA=good\nB=good\nBootId={random.random()}")


def assert_holds(vm, slot, version, names=VOLUMES):
    """A static volume ends with its image, and a dynamic one is erased after it."""
    for name in names:
        image = (FOLDER / f"{name}-{version}").read_bytes()
        if VOLUMES[name][1] == "dynamic":
            image = image.ljust(-(-12 * MIB // ERASE_BLOCK) * ERASE_BLOCK, b"\xff")
        assert vm.run(f"sha256sum <{volume(name, slot)}").split()[0] == hashlib.sha256(image).hexdigest(), name


def is_torn(vm, name, slot):
    return vm.run(f"cat /sys/class/ubi/{volume(name, slot)[5:]}/upd_marker") == "1"


def cut_off(vm, payload, condition):
    vm.run(f"update-enginectl apply --no-follow -H MAX_BYTES_PER_SECOND=500000 {payload}")
    vm.wait_until(condition)
    vm.run("update-enginectl limit 100K")
    # The figure is saved with each checkpoint.
    before = vm.status()["metrics"]["bytes_downloaded"]
    vm.wait_for(lambda status: status["metrics"]["bytes_downloaded"] > before)
    vm.run("systemctl kill -s KILL update-engine")
    reattach(vm)


def apply(vm, arguments):
    """Returns the daemon's log."""
    vm.run(f"systemctl stop update-engine; update-enginectl apply {arguments}")
    return vm.run("journalctl --sync; " + vm.log_of_last_run("update-engine.service"))


def test_check_knows_the_volumes(vm):
    report = vm.run("update-enginectl check")
    assert "Partition root has 12.1 MiB in each slot" in report
    assert "Partition kernel is on a static UBI volume" in report and report.count("static") == 1
    assert "a UBI volume such as" in vm.run(
        "sed s,ubi0_0,mtd0, /var/engine.conf >/tmp/conf; update-enginectl --config /tmp/conf check", status=None)
    assert "state directory is inside the slot /dev/ubi0_6" in vm.run(
        "sed s,ubi0_4,ubi0_6, /var/engine.conf >/tmp/conf; update-enginectl --config /tmp/conf check", status=None)


def test_a_dynamic_volume_resumes_and_a_static_one_starts_again(vm):
    cut_off(vm, f"{SERVER}/full.bin", f"grep -q 'next=[1-9]' {STATE}/state")
    assert not is_torn(vm, "root", "B")
    cut_off(vm, f"{SERVER}/full.bin", KERNEL_IS_BEGUN)
    assert is_torn(vm, "kernel", "B")
    assert "Resuming at" in vm.run("journalctl -u update-engine")

    before = vm.status()["metrics"]["bytes_downloaded"]
    log = apply(vm, f"{SERVER}/full.bin")
    assert "Writing /dev/ubi0_3 from its start: a static UBI volume cannot resume" in log
    size = (FOLDER / "var/payloads/full.bin").stat().st_size
    assert vm.status()["metrics"]["bytes_downloaded"] - before < size - (FOLDER / "root-2").stat().st_size + MIB / 2
    assert vm.run("cat /var/postinst.log") == "root 2\ndata 2"
    come_up(vm, "B")
    assert_holds(vm, "B", 2)
    assert_holds(vm, "A", 1)


def test_the_running_slot_is_found_under_ubifs_and_ubiblock(vm):
    vm.write("/tmp/conf", "[Boot]\nBackend=grub\nPath=/var/grubenv\n" + vm.run("sed 1,2d /var/engine.conf"))
    vm.run("printf '# GRUB Environment Block\\nORDER=A B\\n%989s' | sed '3y/ /#/' >/var/grubenv; cp /tmp/conf /var")
    vm.run("ubiblock -c /dev/ubi0_1")
    for source in "-t ubifs ubi0:data5", "/dev/ubiblock0_1":
        assert "slot B is running" in vm.run(f"""unshare -m sh -ec 'mount -o ro {source} /mnt
            for folder in dev proc sys var run etc usr; do mount --bind /$folder /mnt/$folder; done
            chroot /mnt update-enginectl --config /var/conf check || true'""")


@pytest.mark.parametrize("name, source", [("data", "-t ubifs /dev/ubi0_4"), ("root", "/dev/ubiblock0_0")])
def test_a_mounted_target_is_refused(vm, name, source):
    vm.run(f"ubiblock -c /dev/ubi0_0; mount -o ro {source} /mnt")
    output = vm.run(f"update-enginectl apply {SERVER}/delta.bin; status=$?; umount /mnt; exit $status", status=None)
    assert f"{volume(name, 'A')} is mounted or in use" in output
    assert_holds(vm, "A", 1)


def test_a_static_volume_refuses_a_hash_tree_that_is_left_to_the_device(vm):
    for option in "", f"--fallback={SERVER}/full.bin":
        assert "without --verity" in vm.run(f"update-enginectl apply {option} {SERVER}/verity.bin", status=None)
    assert_holds(vm, "A", 1)


def test_a_delta_needs_room_for_the_blocks_that_come_early(vm):
    output = vm.run(f"""mount -t tmpfs -o size=100k small {STATE}; systemctl restart update-engine
        update-enginectl apply {SERVER}/delta.bin; status=$?
        systemctl stop update-engine; umount {STATE}; exit $status""", status=None)
    assert "that this payload makes early" in output
    assert_holds(vm, "A", 1)


def test_a_delta_from_mounted_volumes(vm):
    vm.run("mount -o ro /dev/ubiblock0_1 /mnt && mount -t ubifs /dev/ubi0_5 /media")
    apply(vm, f"{SERVER}/delta.bin")
    vm.run("umount /mnt /media")
    come_up(vm, "A")
    assert_holds(vm, "A", 3)


def test_ubifs_can_fill_the_rest_of_its_volume(vm):
    vm.run("""set -e; mount -t ubifs /dev/ubi0_4 /mnt; head -c 4M /dev/urandom | tee /tmp/new >/mnt/new; umount /mnt
        mount -t ubifs /dev/ubi0_4 /mnt; cmp /tmp/new /mnt/new; umount /mnt""")
    assert not vm.run("dmesg | grep -i 'ubifs error' || true")


def test_a_delta_for_another_source_takes_the_static_volume_from_the_fallback(vm):
    """And a dynamic volume that somebody else has left torn is written anew."""
    vm.run(f"head -c 1M /dev/zero | ubiupdatevol -s 2000000 {volume('root', 'B')} -", status=None)
    assert is_torn(vm, "root", "B")
    request = f"-H FALLBACK_URL={SERVER}/full-3.bin {SERVER}/delta.bin"
    cut_off(vm, request, KERNEL_IS_BEGUN)
    assert is_torn(vm, "kernel", "B")
    assert "Taking all of partition kernel from the full payload" in apply(vm, request)
    come_up(vm, "B")
    assert_holds(vm, "B", 3)


def test_an_adaptive_payload(vm):
    assert "The slots have" in apply(vm, f"{SERVER}/adaptive.bin")
    come_up(vm, "A")
    assert_holds(vm, "A", 1)


def test_a_partial_update_copies_volumes_and_computes_a_hash_tree(vm):
    apply(vm, f"{SERVER}/partial.bin")
    come_up(vm, "B")
    assert_holds(vm, "B", 1, ["kernel", "data"])


def test_the_read_back_finds_a_changed_volume(vm):
    vm.run(f"update-enginectl apply -H SWITCH_SLOT_ON_REBOOT=0 {SERVER}/full-3.bin || true")
    vm.run(f"ubiupdatevol {volume('kernel', 'A')} /var/kernel-1")
    assert "read back from /dev/ubi0_2" in vm.run("update-enginectl activate", status=None)
