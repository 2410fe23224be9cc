"""A small disk with the package's sample files, for each bootloader."""
import re
import shutil

from support.common import MIB, run

from . import images, uboot
from .images import BREAK_INIT, EXAMPLES, IMAGES, ROOT_MIB, TREE, put
from .machine import Machine

BOOT_MIB, DATA_MIB = 64, 192
DATA_START_MIB = 1 + BOOT_MIB + 2 * ROOT_MIB
TRIES = 2
# With fixed addresses, QEMU translates each library once and not once a process.
KERNEL_ARGUMENTS = "panic=-1 console=ttyS0 loglevel=4 mitigations=off no_timer_check norandmaps cryptomgr.notests"


def replace(text, old, new):
    assert old in text
    return text.replace(old, new)


def sample(name):
    return replace((EXAMPLES / name).read_text(), "panic=10", KERNEL_ARGUMENTS)


def uefi(folder):
    shutil.copy("/usr/share/OVMF/OVMF_VARS.fd", folder / "variables")
    return ["-drive", "if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/OVMF_CODE.fd",
            "-drive", f"if=pflash,format=raw,file={folder}/variables"]


def set_up_grub(folder):
    firmware = uefi(folder)
    run("grub-mkimage", "-O", "x86_64-efi", "-p", "/grub", "-o", folder / "boot/EFI/BOOT/BOOTX64.EFI",
        *"part_gpt fat ext2 normal linux loadenv test regexp echo sleep reboot".split())
    put(folder / "boot/grub/grub.cfg", sample("grub.cfg"))
    run("grub-editenv", folder / "boot/grub/grubenv", "set", "ORDER=A B", "A_OK=1", "A_TRY=0", "A_PROVEN=1")
    return "/efi/grub/grubenv", firmware


def set_up_systemd_boot(folder):
    firmware = uefi(folder)
    shutil.copy("/usr/lib/systemd/boot/efi/systemd-bootx64.efi", folder / "boot/EFI/BOOT/BOOTX64.EFI")
    for name in "slot-a.conf", "slot-b.inactive":
        put(folder / "boot/loader/entries" / name, re.sub("(?m)^initrd .*\n", "", sample(name)))
    (folder / "boot/slot-a").mkdir()
    shutil.copy(TREE / "vmlinuz", folder / "boot/slot-a")
    return "/efi", firmware


def set_up_uboot(folder):
    put(folder / "var/fw_env.config", uboot.fw_env_config("/dev/nvme0n1"))
    kernel_line = uboot.KERNEL_LINE.partition("bootz")[0] + "zboot ${kernel_addr_r} ${filesize}"
    firmware = uboot.install(folder, sample("boot.cmd"), kernel_line, BOOT_ORDER="A", BOOT_A_PROVEN=1)
    return "/var/fw_env.config", firmware


SET_UPS = {"grub": set_up_grub, "systemd-boot": set_up_systemd_boot, "uboot": set_up_uboot}


def copy_into(disk, image, offset):
    run("dd", f"if={image}", f"of={disk}", "bs=1M", f"seek={offset}", "oflag=seek_bytes", "conv=notrunc,sparse")


def break_slot_a(folder):
    run("debugfs", "-w", "-f", "-", f"{folder}/disk?offset={(1 + BOOT_MIB) * MIB}", input="\n".join(BREAK_INIT))


def partition(disk):
    run("truncate", "-s", f"{DATA_START_MIB + DATA_MIB + 1}M", disk)
    run("sfdisk", "-q", disk, input=f"""label: gpt
        name=boot, size={BOOT_MIB}M, type=uefi
        name=root_a, size={ROOT_MIB}M
        name=root_b, size={ROOT_MIB}M
        name=data, size={DATA_MIB}M""")


def fill(folder, root):
    """Puts folder/boot, the image and folder/var on folder/disk."""
    run("mkfs.vfat", "-C", folder / "boot.img", BOOT_MIB * 1024)
    run("mcopy", "-s", "-i", folder / "boot.img", *(folder / "boot").iterdir(), "::")
    run("mkfs.ext4", "-q", "-d", folder / "var", folder / "data.img", f"{DATA_MIB}M")
    for image, start in (folder / "boot.img", 1), (root, 1 + BOOT_MIB), (folder / "data.img", DATA_START_MIB):
        copy_into(folder / "disk", image, start * MIB)


def begin(folder):
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "boot/EFI/BOOT").mkdir(parents=True)
    run("cp", "-a", IMAGES / "var", folder / "var")
    partition(folder / "disk")


def configure(folder, boot_section):
    put(folder / "var/engine.conf", replace((EXAMPLES / "engine.conf").read_text().partition("[Poll]")[0],
        "Backend=grub\nPath=/efi/grub/grubenv", boot_section))


def create(folder, backend, version=1):
    """Makes folder/disk with that version in slot A. Returns QEMU's arguments for the firmware."""
    begin(folder)
    path, firmware = SET_UPS[backend](folder)
    configure(folder, f"Backend={backend}\nPath={path}\nTries={TRIES}")
    fill(folder, IMAGES / f"{version}.img")
    return firmware


def machine(name, backend, version=1):
    images.build()
    result = Machine(images.FOLDER / name, create(images.FOLDER / name, backend, version))
    result.backend, result.tries = backend, TRIES
    return result
