"""The sample boot.cmd under U-Boot for ARM, with its own saveenv and flash. An echo stands in for the kernel."""
import re

import pytest
from support.common import MIB, SOURCE, run

from .disks import replace

SIZE = 0x40000


class Board:
    def __init__(self, folder, unloadable="", **variables):
        self.folder = folder
        script = (SOURCE / "docs/examples/boot.cmd").read_text()
        kernel = re.search(r"load \$.* && bootz .*", script)[0]
        stub = f'test ${{slot}} != "{unloadable}" && echo started=${{slot}} && poweroff'
        (folder / "boot.cmd").write_text(replace(script, kernel, stub))
        run("mkimage", "-A", "arm", "-T", "script", "-C", "none", "-d", folder / "boot.cmd", folder / "boot.scr")
        variables |= {"bootdelay": -2, "bootcmd": "source 41000000"}
        run("mkenvimage", "-s", SIZE, "-o", folder / "flash", "-",
            input="".join(f"{key}={value}\n" for key, value in variables.items()))
        run("truncate", "-s", 64 * MIB, folder / "flash")
        (folder / "fw_env.config").write_text(f"{folder}/flash 0 {SIZE:#x}\n")

    def boot(self):
        # With real time, the flash driver times out while QEMU writes the file.
        output = run("qemu-system-arm", "-icount", "shift=0,sleep=off",
                     "-machine", "virt", "-nodefaults", "-display", "none", "-serial", "stdio",
                     "-no-reboot", "-bios", "/usr/lib/u-boot/qemu_arm/u-boot.bin",
                     "-drive", f"if=pflash,index=1,format=raw,file={self.folder}/flash",
                     "-device", f"loader,file={self.folder}/boot.scr,addr=0x41000000,force-raw=on", input="").stdout
        return re.search(r"started=(\w)", output)[1]

    def get(self, name):
        return run("fw_printenv", "-c", self.folder / "fw_env.config", "-n", name).stdout.strip()


def test_proven_slot_outlasts_ten_power_cuts(tmp_path):
    board = Board(tmp_path, BOOT_ORDER="B A", BOOT_B_LEFT=3, BOOT_B_PROVEN=1)
    before = (tmp_path / "flash").read_bytes()
    assert [board.boot() for _ in range(10)] == ["B"] * 10
    assert (tmp_path / "flash").read_bytes() == before


@pytest.mark.parametrize("unloadable, boots", [("", "BBBAA"), ("B", "A")])
def test_new_slot_falls_back(tmp_path, unloadable, boots):
    board = Board(tmp_path, unloadable, BOOT_ORDER="B A", BOOT_B_LEFT=3, BOOT_B_PROVEN=0, BOOT_A_PROVEN=1)
    assert "".join(board.boot() for _ in boots) == boots
    assert board.get("BOOT_B_LEFT") == "0"


def test_last_resort_is_never_a_slot_outside_the_order(tmp_path):
    assert Board(tmp_path, BOOT_ORDER="B", BOOT_A_LEFT=3, BOOT_B_LEFT=0).boot() == "B"
