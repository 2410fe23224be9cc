"""The sample grub.cfg, run by GRUB's own interpreter. tests/vm/ does the same for U-Boot's script."""
import re

import pytest
from support.boot_driver import Driver
from support.bootloaders import Grub
from support.common import SOURCE, run


class ScriptedGrub(Grub):
    unloadable = ""

    def boot(self):
        """Runs the sample on a boot partition, with an echo in place of the kernel."""
        stub = f'function boot_slot {{\nif [ "$1" != "{self.unloadable}" ]; then echo "started=$1"; reboot; fi\n}}'
        script, count = re.subn(r"^function boot_slot \{.*?^\}", stub, (SOURCE / "docs/examples/grub.cfg").read_text(),
                                flags=re.MULTILINE | re.DOTALL)
        assert count == 1
        (self.folder / "grub.cfg").write_text(script)
        image, devices = self.folder.with_suffix(".img"), self.folder.with_suffix(".map")
        run("mkfs.ext2", "-qF", "-d", self.folder, image, "256k")
        devices.write_text(f"(hd0) {image}\n")
        output = run("grub-emu", "--device-map", devices, "--root", "hd0", "--directory", "/", input="").stdout
        run("debugfs", "-R", f"dump grubenv {self.path}", image)
        return re.search(r"started=(\w)", output)[1]


@pytest.fixture
def boot(tmp_path):
    driver = Driver(ScriptedGrub(tmp_path / "grub"))
    driver("mark-good")
    return driver


def test_proven_slot_outlasts_ten_power_cuts(boot):
    boot("activate", "B")
    boot.reboot()
    boot("mark-good")
    before = boot.loader.path.read_bytes()
    assert [boot.reboot() for _ in range(10)] == ["B"] * 10
    assert boot.loader.path.read_bytes() == before


def test_new_slot_gets_its_tries(boot):
    boot("activate", "B")
    assert "".join(boot.reboot() for _ in range(5)) == "BBBAA"
    assert boot.brief() == ("A", "good", "bad")


def test_kernel_that_does_not_load_falls_back_at_once(boot):
    boot("activate", "B")
    boot.loader.unloadable = "B"
    assert boot.reboot() == "A"
    assert boot.brief() == ("A", "good", "bad")


def test_last_resort_is_never_a_bad_slot(boot):
    boot.loader.set(A_OK=0, B_OK=1, B_TRY=1)
    assert boot.reboot() == "B"


def test_lost_grubenv_still_boots(boot):
    boot.loader.path.write_bytes(b"")
    assert boot.reboot() == "A"
    assert boot.brief("mark-good") == ("A", "good", "bad")
