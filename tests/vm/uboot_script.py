"""The sample boot.cmd, run by U-Boot with an echo in place of the kernel."""
import re

import pytest
from support.common import MIB, SOURCE, run

from . import uboot
from .machine import Machine


class Board(Machine):
    def __init__(self, folder, unloadable="", **variables):
        (folder / "disk").write_bytes(bytes(MIB))
        (folder / "fw_env.config").write_text(uboot.fw_env_config(folder / "disk"))
        script = (SOURCE / "docs/examples/boot.cmd").read_text()
        stub = f'test ${{ab_slot}} != "{unloadable}" && echo started=${{ab_slot}} && reset'
        super().__init__(folder, uboot.install(folder, script, stub, **variables))

    def start(self):
        return re.search(r"started=(\w)", self.boot_until_it_reboots())[1]

    def get(self, name):
        return run("fw_printenv", "-c", self.folder / "fw_env.config", "-n", name).stdout.strip()


def test_proven_slot_outlasts_ten_power_cuts(tmp_path):
    board = Board(tmp_path, BOOT_ORDER="B A", BOOT_B_LEFT=3, BOOT_B_PROVEN=1)
    before = (tmp_path / "disk").read_bytes()
    assert [board.start() for _ in range(10)] == ["B"] * 10
    assert (tmp_path / "disk").read_bytes() == before


@pytest.mark.parametrize("unloadable, boots", [("", "BBBA"), ("B", "A")])
def test_new_slot_falls_back(tmp_path, unloadable, boots):
    board = Board(tmp_path, unloadable, BOOT_ORDER="B A", BOOT_B_LEFT=3, BOOT_B_PROVEN=0, BOOT_A_PROVEN=1)
    assert "".join(board.start() for _ in boots) == boots
    assert board.get("BOOT_B_LEFT") == "0"


def test_last_resort_is_never_a_slot_outside_the_order(tmp_path):
    assert Board(tmp_path, BOOT_ORDER="B", BOOT_A_LEFT=3, BOOT_B_LEFT=0).start() == "B"
