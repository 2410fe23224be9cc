"""An EFI system partition with GRUB, replaced through its twin: on the system's own disk, and on one with an MBR."""
import pytest
from support.common import MIB, run

from . import disks, images
from .images import IMAGES, put
from .machine import Machine
from .reboots import SERVER, boot

HALF_MIB = 8
GRUB_MODULES = "part_gpt part_msdos fat ext2 normal linux loadenv test regexp echo sleep reboot search".split()


def make_loader(folder, version):
    """GRUB's script and state stay on the partition that disks.py has made for them."""
    tree, image = folder / f"loader-{version}", folder / f"loader-{version}.img"
    put(tree / "EFI/BOOT/early.cfg", f"echo loader number {version}\n"
        "search.file /grub/grub.cfg root\nset prefix=($root)/grub\n")
    run("grub-mkimage", "-O", "x86_64-efi", "-p", "/grub", "-c", tree / "EFI/BOOT/early.cfg",
        "-o", tree / "EFI/BOOT/BOOTX64.EFI", *GRUB_MODULES)
    run("mkfs.vfat", "-C", image, HALF_MIB * 1024)
    run("mcopy", "-s", "-i", image, tree / "EFI", "::")
    return image


def make_payload(folder, version):
    payload = folder / f"loader-{version}.bin"
    run(IMAGES / "tools/usr/bin/update-payload", "create", "--partial",
        "--new", f"loader={make_loader(folder, version)}", "--key", IMAGES / "key.pem", "-o", payload)
    return payload


@pytest.fixture(scope="class", params=["gpt", "dos"])
def device(request):
    images.build()
    folder = images.FOLDER / f"twin-{request.param}"
    arguments = disks.create(folder, "grub")
    run("mdeltree", "-i", f"{folder}/disk@@1M", "::EFI")
    if request.param == "gpt":
        disk, serial, start = folder / "disk", 1, (folder / "disk").stat().st_size // MIB
        run("truncate", "-s", f"+{2 * HALF_MIB + 1}M", disk)
        run("sfdisk", "-q", "--relocate", "gpt-bak-std", disk)
    else:
        disk, serial, start = folder / "second", 2, 1
        run("truncate", "-s", f"{2 * HALF_MIB + 1}M", disk)
        run("sfdisk", "-q", disk, input="label: dos")
        arguments += ["-drive", f"if=none,id=second,format=raw,file={disk}", "-device", "nvme,drive=second,serial=2"]
    run("sfdisk", "-q", "--append", disk, input=f"start={start}M, size={HALF_MIB}M, type=U")
    disks.copy_into(disk, make_loader(folder, 1), start * MIB)
    run("debugfs", "-w", "-f", "-", f"{folder}/disk?offset={disks.DATA_START_MIB * MIB}",
        input="cd payloads\n" + "".join(f"write {make_payload(folder, n)} loader-{n}.bin\n" for n in (2, 3)))

    with Machine(folder, arguments) as machine:
        machine.disk = f"/dev/disk/by-id/nvme-QEMU_NVMe_Ctrl_{serial}"
        machine.partition = f"{machine.disk}-part{5 if request.param == 'gpt' else 1}"
        machine.section = f"[Partition loader]\nDisk={machine.disk}\nRegionStart={start}M\nRegionSize={2 * HALF_MIB}M"
        yield machine


def last_loader(vm):
    return int((vm.folder / "console.log").read_bytes().rpartition(b"loader number ")[2][:1])


class TestTwin:
    def test_a_partition_that_is_mounted_writable_is_refused(self, vm):
        boot(vm, "A", 1)
        assert last_loader(vm) == 1
        vm.run(f"cat >>/var/engine.conf <<END\n{vm.section}\nEND\nsync; systemctl stop update-engine")
        vm.run(f"mount {vm.partition} /mnt")
        assert "mounted writable on /mnt" in vm.run(f"update-enginectl apply {SERVER}/loader-2.bin", status=None)
        vm.run("mount -o remount,ro /mnt && update-enginectl check")

    def test_the_new_loader_boots(self, vm):
        vm.run(f"update-enginectl apply {SERVER}/loader-2.bin")
        vm.cut_power()
        assert boot(vm, "B", 1)["last_result"] == "successful"
        assert last_loader(vm) == 2

    def test_the_next_one_goes_into_the_first_half_and_stays_after_a_reset(self, vm):
        vm.run(f"update-enginectl apply {SERVER}/loader-3.bin && update-enginectl reset")
        vm.reboot()
        boot(vm, "B", 1)
        assert last_loader(vm) == 3
