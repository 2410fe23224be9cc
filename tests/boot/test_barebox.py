"""The barebox back end, against the real barebox-state."""
import re

import pytest
from support.boards import Barebox, LockingBarebox, standing_in
from support.boot_driver import Driver
from support.common import SOURCE, run
from support.powercut import Recorder


@pytest.fixture
def make(tmp_path):
    def driver(kind=Barebox, **options):
        boot = Driver(kind(tmp_path / "loader"), **options)
        boot.skip_leak_check()
        return boot
    return driver


def test_a_state_that_rauc_left(make):
    boot = make(booted="B")
    boot.loader.set("A", 10, 3)
    boot.loader.set("B", 20, 2)
    assert boot.brief() == ("B", "trial", "trial")
    boot("mark-good")
    assert boot.loader.get() == {"A": (10, 3), "B": (22, 3), "locked": 0}
    boot("mark-bad", "A")
    assert boot.loader.get()["A"] == (0, 0)
    boot("activate", "A")
    assert boot.loader.get() == {"A": (20, 3), "B": (12, 3), "locked": 0}


def test_a_state_that_is_itself_called_bootstate(make):
    boot = make(extra="StateName=bootstate\n")
    layout = (SOURCE / "docs/examples/barebox-state.dtsi").read_text().replace("state = &state", "bootstate = &state")
    layout = re.sub(r"(?s)\t\tbootstate \{\n.*?\n\n(.*)\n\t\t\};", r"\1", layout)
    run("dtc", "-o", boot.loader.path, input="/dts-v1/;" + layout)
    boot.loader.storage.write_bytes(bytes(len(boot.loader.storage.read_bytes())))
    boot.loader.tool("-n", "bootstate", "-s", "system0.priority=22")
    boot("activate", "B")
    assert "\nsystem1.priority=20\n" in boot.loader.tool("-n", "bootstate", "-d")


def test_only_a_proven_slot_is_not_counted(make):
    boot = make(LockingBarebox)
    boot("mark-good")
    assert [boot.reboot() for _ in range(4)] == ["A"] * 4
    boot("activate", "B")
    boot("mark-good")
    assert [boot.reboot() for _ in range(4)] == ["B", "B", "B", "A"]
    boot.loader.tool("-s", "bootstate.attempts_locked=1")
    assert "nothing falls back" in boot.warnings()


def test_a_switch_is_one_write_of_each_copy_and_survives_a_cut(make):
    boot = make(LockingBarebox)
    boot("mark-good")
    before, recorder = str(boot.loader.get()), Recorder(boot.loader.folder)
    run(*boot.argv("activate", "B"), env=recorder.environment(boot.environment))
    recording, after = recorder.finish(), str(boot.loader.get())
    assert len(recording.find("sync", "*/partition")) == 3
    assert {str(boot.loader.get()) for _ in recording.crashes(20)} == {before, after}


def test_no_defaults_are_written_over_a_state_without_a_valid_copy(make):
    boot = make()
    data = boot.loader.storage.read_bytes()
    boot.loader.storage.write_bytes(data.replace(b"kept", b"torn", 2))
    assert boot.brief() == ("A", "good", "bad")
    boot.loader.storage.write_bytes(data.replace(b"kept", b"torn"))
    assert "no valid copy" in boot.refuses("mark-good")


class Renamed(Barebox):
    additions = Barebox.additions + """/ { aliases { boot = &state; }; };
        &{/state/bootstate} { rescue { #address-cells = <1>; #size-cells = <1>;
            priority@18 { reg = <0x18 4>; type = "uint32"; default = <10>; }; }; };"""


def test_state_name_and_a_third_target(make):
    boot = make(Renamed, extra="StateName=boot\n")
    assert "the target rescue" in "".join(boot("activate", "B")["warnings"])
    assert "bootstate.rescue.priority=10\n" in boot.loader.tool("-d")


@pytest.mark.parametrize("extra, message", [
    ("StateName=other\n", "no such node: other"), ("Path=/nonexistent\n", "install dt-utils"),
    ("DeviceTree=/nonexistent\n", "Unable to read devicetree"), ("Names=a b\n", "bootstate.a.priority")])
def test_bad_configuration(make, extra, message):
    assert message in make(extra=extra).refuses("mark-good")


def test_a_string_that_looks_like_a_variable(make):
    boot = make()
    boot.loader.tool("-s", "serial=1\nbootstate.system1.priority=22")
    assert "no single number" in boot.refuses("mark-good")


@pytest.mark.parametrize("words, slot", [("bootchooser.active=system1", "B"), ("bootstate.active=system0", "A"),
                                         ("bootchooser.active=rescue", "")])
def test_the_running_slot(make, tmp_path, words, slot):
    boot = make(booted=None)
    (tmp_path / "cmdline").write_text(f"quiet {words}\n")
    boot.loader.prefix = standing_in(boot.loader.stand_ins | {"/proc/cmdline": tmp_path / "cmdline"})
    assert boot()["booted"] == slot
