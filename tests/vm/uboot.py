"""Debian's U-Boot for QEMU, running the sample script.

It has no working saveenv, so the script moves the environment to and from the disk itself. Nor does it look for
scripts on NVMe, so the script lies on a small drive of its own.
"""
from support.common import run

SECTOR, SIZE = 0x400, 0x4000
PLACE = f"6000000 {SECTOR:x} {SIZE // 512:x}"
NAMES = "save BOOT_ORDER BOOT_A_LEFT BOOT_A_PROVEN BOOT_B_LEFT BOOT_B_PROVEN"
KERNEL_LINE = ("load ${devtype} ${devnum}:${ab_partition} ${kernel_addr_r} /vmlinuz && "
               "bootz ${kernel_addr_r} - ${fdtcontroladdr}")


def install(folder, script, kernel_line, **variables):
    """Writes the environment into folder/disk. Returns QEMU's arguments for the firmware."""
    assert KERNEL_LINE in script
    (folder / "boot.cmd").write_text(
        f"nvme scan; devtype=nvme; devnum=0; nvme read {PLACE}; env import -c 6000000 {SIZE:x}\n"
        + script.replace(KERNEL_LINE, kernel_line).replace("saveenv", "run save"))
    (folder / "script").mkdir()
    run("mkimage", "-A", "x86", "-T", "script", "-C", "none", "-d", folder / "boot.cmd", folder / "script/boot.scr")

    variables["save"] = f"env export -c -s {SIZE:x} 6000000 {NAMES} && nvme write {PLACE}"
    run("mkenvimage", "-s", SIZE, "-o", folder / "environment", "-",
        input="".join(f"{key}={value}\n" for key, value in variables.items()))
    run("dd", f"if={folder}/environment", f"of={folder}/disk", f"seek={SECTOR}", "conv=notrunc")
    return ["-bios", "/usr/lib/u-boot/qemu-x86/u-boot.rom",
            "-drive", f"if=virtio,format=raw,readonly=on,file=fat:{folder}/script"]


def fw_env_config(disk):
    return f"{disk} {SECTOR * 512:#x} {SIZE:#x}\n"
