"""The sample grub.cfg, run by GRUB's own interpreter. tests/vm/ does the same for U-Boot's script."""
import pytest
from support.boot_driver import Driver
from support.bootloaders import ScriptedGrub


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


@pytest.mark.parametrize("junk", ["junk", "", "two\nlines", "junk\n# a comment", "# a comment\\"])
@pytest.mark.parametrize("before", ["ORDER=", "B_OK=", "B_TRY=", "###"])
def test_a_line_that_is_no_assignment_is_read_as_grub_reads_it(boot, junk, before):
    boot.skip_leak_check()
    boot("activate", "B")
    boot("prefer", "B")
    block = boot.loader.path.read_text().replace(f"\n{before}", f"\n{junk}\n{before}", 1)
    boot.loader.path.write_text(block[:1024])
    assert boot()["active"] == boot.loader.boot() == ("A" if before in ("ORDER=", "B_OK=") else "B")
    boot("activate", "B")
    assert "".join(boot.reboot() for _ in range(4)) == "BBBA"
