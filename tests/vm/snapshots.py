"""Devices with one root partition.

Versions 1 to 3 are sound, and 3 takes a while to merge. 4 fails its health check.
"""
import gzip
import hashlib
import os
import shutil

import pytest
from support.common import MIB, run
from support.payloads import noise

from . import disks, images, uboot
from .builder import ENTER
from .images import GUEST, IMAGES, TREE, put
from .machine import Machine

MAPPED = "/dev/mapper/update-engine-root"
STORE = "/var/snapshot/root.store"
KERNEL_MIB, FILES_MIB, ROOT_MIB, DATA_MIB = 48, 224, 228, 256
ROOT_START = 1 + disks.BOOT_MIB + 2 * KERNEL_MIB
CONFIG = """[Boot]
Backend={backend}
Path={path}
Tries=2
[Partition root]
Device=/dev/disk/by-partlabel/root
[Snapshot]
Directory=/var/snapshot
MaxBytesPerSecond=1M
"""
KERNEL_PARTITION = "[Partition kernel]\nA=/dev/disk/by-partlabel/kernel_a\nB=/dev/disk/by-partlabel/kernel_b\n"


class Board(Machine):
    """With verity, kernel and initrd have A/B partitions. Otherwise they are in the root, for postinstall to copy."""

    def __init__(self, backend, versions):
        images.build()
        folder = images.FOLDER / f"one-copy-{backend}"
        shutil.rmtree(folder, ignore_errors=True)
        (folder / "boot/EFI/BOOT").mkdir(parents=True)
        run("cp", "-a", IMAGES / "var", folder / "var")
        run("truncate", "-s", f"{ROOT_START + ROOT_MIB + DATA_MIB + 1}M", folder / "disk")
        run("sfdisk", "-q", folder / "disk", input=f"""label: gpt
            name=boot, size={disks.BOOT_MIB}M, type=uefi
            name=kernel_a, size={KERNEL_MIB}M
            name=kernel_b, size={KERNEL_MIB}M
            name=root, size={ROOT_MIB}M
            name=data, size={DATA_MIB}M""")
        super().__init__(folder, [])
        self.verity = backend != "systemd-boot"
        self.set_up(backend)
        self.make_initrd()
        for version in range(1, versions + 1):
            self.make_version(version)
        self.fill_disk()

    def set_up(self, backend):
        folder, more = self.folder, KERNEL_PARTITION
        if backend == "uboot":
            path, more = "/etc/fw_env.config", "Marker=/efi/marker\n" + more
            script = disks.replace(disks.sample("boot.cmd"), "shared_root=no", "shared_root=/dev/mapper/verified")
            script = disks.replace(script, "bootz ${kernel_addr_r} ${ramdisk_addr_r}:${filesize} ${fdtcontroladdr}",
                                   "zboot ${kernel_addr_r} 0 ${ramdisk_addr_r} ${filesize}")
            # At this board's own address, the kernel would unpack itself over the initrd.
            script = "setenv ramdisk_addr_r 0x10000000\n" + script
            self.arguments = uboot.install(folder, script, "", BOOT_ORDER="A", BOOT_A_PROVEN=1)
        else:
            path, self.arguments = disks.SET_UPS[backend](folder)
        if backend == "grub":
            put(folder / "boot/grub/grub.cfg",
                disks.replace(disks.sample("grub.cfg"), "shared_root=\n", "shared_root=/dev/mapper/verified\n"))
        if backend == "systemd-boot":
            more = ""
            for name, label in ("slot-a.conf", "root_a"), ("slot-b.inactive", "root_b"):
                put(folder / "boot/loader/entries" / name,
                    disks.replace(disks.sample(name), f"PARTLABEL={label}", MAPPED))
        put(folder / "var/engine.conf", CONFIG.format(backend=backend, path=path) + more)
        put(folder / "fw_env.config", uboot.fw_env_config("/dev/nvme0n1"))

    def make_initrd(self):
        images.install_package(tree := self.folder / "tree")
        shutil.copy(self.folder / "var/engine.conf", tree / "etc/update-engine")
        shutil.copy(self.folder / "fw_env.config", tree / "etc")
        shutil.copy(GUEST / "fstab", tree / "etc")
        kernel = next((tree / "usr/lib/modules").iterdir()).name
        command = ["dracut", "--no-hostonly", "--drivers", "nvme", "--modules", "base rootfs-block dracut-systemd"
                   " systemd-initrd kernel-modules update-engine", "--gzip", "/initrd", kernel]
        if self.verity:
            command = ["mkinitramfs", "-o", "/initrd", kernel]
            settings = tree / "etc/initramfs-tools"
            put(settings / "conf.d/small", "MODULES=list\nCOMPRESS=gzip\nRESUME=none\n")
            put(settings / "modules", "dm-verity\n")
            put(settings / "hooks/verity", '#!/bin/sh\n[ "$1" != prereqs ] || exit 0\n'
                ". /usr/share/initramfs-tools/hook-functions\ncopy_exec /sbin/veritysetup\n")
            put(settings / "scripts/local-top/verity", (GUEST / "verity").read_text())
            run("chmod", "+x", settings / "hooks/verity", settings / "scripts/local-top/verity")
        run("unshare", "--mount", "--pid", "--fork", "sh", "-c", ENTER, tree, *command, timeout=1800)
        (tree / "initrd").rename(self.folder / "initrd")
        shutil.rmtree(tree)

    def make_root(self, version):
        image = self.folder / f"{version}.img"
        run("cp", "--sparse=always", self.folder / f"{version - 1}.img" if version > 1 else IMAGES / "base.img", image)
        put(self.folder / "os-release", (TREE / "usr/lib/os-release").read_text() + f"IMAGE_VERSION={version}\n")
        script = ["cd /usr/lib", "rm os-release", f"write {self.folder}/os-release os-release", "cd /etc"]
        if version == 1:
            run("resize2fs", "-f", image, f"{FILES_MIB}M")
            script += [f"write {self.folder}/fw_env.config fw_env.config"]
            script += [] if self.verity else ["cd /", f"write {self.folder}/initrd initrd.img"]
        if version == 3:
            (self.folder / "ballast").write_bytes(noise(4096) * 8192)
            script += [f"write {self.folder}/ballast ballast"]
        if version == 4:
            script += [f"write {os.devnull} broken"]
        os.truncate(image, FILES_MIB * MIB)
        run("debugfs", "-w", "-f", "-", image, input="\n".join(script))
        return image

    def make_kernel_partition(self, version, root):
        files = self.folder / f"kernel-{version}"
        run("veritysetup", "format", "--hash-offset", FILES_MIB * MIB, "--root-hash-file", self.folder / "hash",
            root, root)
        put(self.folder / "verity", f"{FILES_MIB * MIB} {(self.folder / 'hash').read_text()}\n")
        extra = run("cpio", "-o", "-H", "newc", input="verity", cwd=self.folder).stdout.encode()
        files.mkdir()
        shutil.copy(TREE / "vmlinuz", files)
        (files / "initrd.img").write_bytes((self.folder / "initrd").read_bytes() + gzip.compress(extra))
        run("mkfs.ext2", "-q", "-b", 4096, "-d", files, f"{files}.img", f"{KERNEL_MIB}M")

    def make_version(self, version):
        root, options = self.make_root(version), ["--postinstall", "root"]
        if self.verity:
            self.make_kernel_partition(version, root)
            options += ["--verity", "root", "--new", f"kernel={self.folder}/kernel-{version}.img",
                        "--old", f"kernel={self.folder}/kernel-{version - 1}.img"]
        if version > 1:
            run(IMAGES / "tools/usr/bin/update-payload", "create", "--new", f"root={root}", *options,
                "--old", f"root={self.folder}/{version - 1}.img", "--key", IMAGES / "key.pem", "--image-version",
                version, "-o", self.folder / f"var/payloads/to-{version}.bin", timeout=1800)

    def fill_disk(self):
        folder = self.folder
        if self.verity:
            disks.copy_into(folder / "disk", folder / "kernel-1.img", (1 + disks.BOOT_MIB) * MIB)
        else:
            shutil.copy(folder / "initrd", folder / "boot/slot-a/initrd.img")
        run("mkfs.vfat", "-C", folder / "boot.img", disks.BOOT_MIB * 1024)
        run("mcopy", "-s", "-i", folder / "boot.img", *(folder / "boot").iterdir(), "::")
        run("mkfs.ext4", "-q", "-b", 4096, "-d", folder / "var", folder / "data.img", f"{DATA_MIB}M")
        for image, start in ("boot.img", 1), ("1.img", ROOT_START), ("data.img", ROOT_START + ROOT_MIB):
            disks.copy_into(folder / "disk", folder / image, start * MIB)

    def origin_is(self, version):
        image = (self.folder / f"{version}.img").read_bytes()
        with open(self.folder / "disk", "rb") as disk:
            disk.seek(ROOT_START * MIB)
            return hashlib.sha256(disk.read(len(image))).digest() == hashlib.sha256(image).digest()

    def start(self, slot, version, how):
        seen = (self.folder / "console.log").stat().st_size
        self.boot()
        assert self.run("systemctl is-system-running --wait || journalctl -b -n 60") == "running"
        assert self.run(". /etc/os-release; echo $IMAGE_VERSION") == str(version)
        assert self.run("findmnt -no SOURCE /") == ("/dev/mapper/verified" if self.verity else MAPPED)
        console = (self.folder / "console.log").read_bytes()[seen:].decode(errors="replace")
        assert f"Slot {slot} has partition root {how}" in console

    def update_to(self, version):
        self.run(f"update-enginectl apply http://127.0.0.1/to-{version}.bin")
        assert self.run("tail -n 1 /var/postinst.log").endswith(f"IMAGE_VERSION={version}")
        self.run(f"test -s {STORE}")
        self.wait_until("! test -e '/sys/block/loop0/loop' && [ $(dmsetup ls | grep -c update-engine) = 1 ]")
        assert self.origin_is(version - 1)

    def finish_merge(self, version):
        self.run("update-enginectl limit 0; update_engine_client --merge")
        assert self.status()["last_result"] == "successful" and self.origin_is(version)
        assert len(self.run("dmsetup table update-engine-root").splitlines()) == 1
        self.run(f"! test -e {STORE}")
        self.wait_until('[ -z "$(losetup)" ]')
        if self.verity:
            self.run("dd if=/dev/mapper/verified of=/dev/null bs=1M iflag=direct")
            assert self.run("dmsetup status verified").endswith(" V")


class TestOneCopy:
    @pytest.fixture(scope="class")
    def device(self):
        with Board("grub", 4) as board:
            yield board

    def test_first_boot(self, vm):
        vm.start("A", 1, "as it is")
        assert "outlives a wipe" in vm.run("update-enginectl check")

    def test_a_delta_boots_through_the_snapshot_under_verity_and_merges(self, vm):
        vm.update_to(2)
        vm.reboot()
        vm.start("B", 2, "through its snapshot")
        vm.finish_merge(2)

    def test_a_second_update_comes_up_right_after_a_cut_in_mid_merge(self, vm):
        vm.update_to(3)
        vm.reboot()
        vm.start("A", 3, "through its snapshot")
        vm.wait_for(lambda status: not vm.origin_is(2))
        assert "is being merged" in vm.run("update-engine-map --check-wipe", status=1)
        assert "not finished merging" in vm.run("update-enginectl rollback", status=1)
        vm.cut_power()
        assert not vm.origin_is(2) and not vm.origin_is(3)

    def test_the_old_slot_does_not_mount_the_half_merged_root(self, vm):
        boot = ["-i", f"{vm.folder}/disk@@{MIB}"]
        run("grub-editenv", vm.folder / "grubenv", "set", "ORDER=B A", "B_OK=1", "B_TRY=0", "B_PROVEN=1")
        run("mcopy", "-o", *boot, vm.folder / "grubenv", "::grub/grubenv")
        assert "now belongs to slot A" in vm.boot_until_it_reboots()
        vm.start("A", 3, "through its snapshot")
        vm.finish_merge(3)

    def test_an_update_whose_store_is_wiped_does_not_boot(self, vm):
        vm.update_to(4)
        vm.run(f"systemctl mask --runtime --now update-engine && rm -r /var/lib/update-engine {STORE}")
        vm.reboot()
        assert "is lost" in vm.boot_until_it_reboots()
        vm.start("A", 3, "as it is")

    def test_a_broken_update_rolls_back_and_its_store_is_dropped(self, vm):
        vm.update_to(4)
        vm.reboot()
        assert "health-check" in vm.boot_until_it_reboots()
        vm.start("A", 3, "as it is")
        assert vm.status()["last_result"] == "rolled-back" and vm.origin_is(3)
        vm.run(f"! test -e {STORE}")


@pytest.mark.parametrize("backend", ["systemd-boot", "uboot"])
def test_one_copy_under_another_bootloader(backend):
    """The first has dracut's initramfs."""
    with Board(backend, 2) as vm:
        vm.start("A", 1, "as it is")
        vm.run("update-enginectl check")
        vm.update_to(2)
        vm.reboot()
        vm.start("B", 2, "through its snapshot")
        vm.finish_merge(2)
