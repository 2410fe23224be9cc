"""Debian's U-Boot for QEMU, running the sample script.

It has no working saveenv, so the script moves the environment to and from the disk itself.
"""
from support.common import run

SECTOR, SIZE = 0x400, 0x4000
PLACE = f"${{kernel_addr_r}} {SECTOR:x} {SIZE // 512:x}"
NAMES = "save BOOT_ORDER BOOT_A_LEFT BOOT_A_PROVEN BOOT_B_LEFT BOOT_B_PROVEN"
KERNEL_LINE = ("load ${devtype} ${devnum}:${ab_partition} ${kernel_addr_r} /vmlinuz && "
               "bootz ${kernel_addr_r} - ${fdtcontroladdr}")


def write_script(path, architecture, script, preamble=""):
    path.parent.mkdir()
    source = path.parent.with_name("boot.cmd")
    source.write_text(f"{preamble}nvme read {PLACE}; env import -c ${{kernel_addr_r}} {SIZE:x}\n"
                      + script.replace("saveenv", "run save"))
    run("mkimage", "-A", architecture, "-T", "script", "-C", "none", "-d", source, path)


def write_environment(folder, variables):
    variables["save"] = f"env export -c -s {SIZE:x} ${{kernel_addr_r}} {NAMES} && nvme write {PLACE}"
    run("mkenvimage", "-s", SIZE, "-o", folder / "environment", "-",
        input="".join(f"{key}={value}\n" for key, value in variables.items()))
    run("dd", f"if={folder}/environment", f"of={folder}/disk", f"seek={SECTOR}", "conv=notrunc")


def install(folder, script, kernel_line, **variables):
    """Writes the environment into folder/disk. Returns QEMU's arguments for the firmware.

    On a PC it does not look for scripts on NVMe, so the script lies on a small drive of its own.
    """
    assert KERNEL_LINE in script
    write_script(folder / "script/boot.scr", "x86", script.replace(KERNEL_LINE, kernel_line),
                 "nvme scan; devtype=nvme; devnum=0; ")
    write_environment(folder, variables)
    return ["-bios", "/usr/lib/u-boot/qemu-x86/u-boot.rom",
            "-drive", f"if=virtio,format=raw,readonly=on,file=fat:{folder}/script"]


def install_arm64(folder, script, **variables):
    """The same, but the script goes into folder/boot, for the disk's first partition."""
    write_script(folder / "boot/boot.scr", "arm64", script.replace("bootz", "booti"))
    write_environment(folder, variables)
    return ["-bios", "/usr/lib/u-boot/qemu_arm64/u-boot.bin"]


def fw_env_config(disk):
    return f"{disk} {SECTOR * 512:#x} {SIZE:#x}\n"
