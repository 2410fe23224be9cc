"""The tryboot back end, against a stand-in for the Raspberry Pi's firmware."""
import pytest
from support.boards import Tryboot
from support.boot_driver import Driver
from support.bus import NEED_REBOOT
from support.common import KIB, needs_root, run
from support.payloads import Payload, full, noise
from support.powercut import Recorder

V2 = Payload(full("root", noise(64 * KIB, 2)), version="2")
# As RAUC and Rugix write it, the latter without the last newline.
PLAIN = "[all]\ntryboot_a_b=1\nboot_partition={}\n[tryboot]\nboot_partition={}"


@pytest.fixture
def boot(tmp_path):
    driver = Driver(Tryboot(tmp_path / "loader"))
    driver.skip_leak_check()
    return driver


@pytest.fixture
def pi(device):
    """Boots the device, and returns its status."""
    def start():
        client = device.use_loader(loader, loader.boot(), "Tries=3\n").start()
        return client["BootedSlot"], client["LastResult"]

    start.loader = loader = Tryboot(device.disk / "loader")
    device.env["ASAN_OPTIONS"] = "detect_leaks=0"
    start()
    assert device.apply(device.fit(V2), "IF_NEWER=1") == 0
    return start


@pytest.fixture
def device(device):
    device.fit(V2)
    return device


@needs_root
def test_a_switch_and_a_rollback_outlive_a_power_off(device, pi):
    for _ in range(2):
        pi.loader.power_off()
        assert pi() == ("A", "need-reboot")
        assert (device.client["Status"], device.client["LastErrorCode"]) == (NEED_REBOOT, 0)
    assert pi() == ("B", "on-trial")
    device.client.call("MarkBootSuccessful")
    device.client.call("Rollback")
    pi.loader.power_off()
    assert pi() == ("B", "need-reboot") and pi() == ("A", "on-trial")


@needs_root
def test_a_slot_that_never_comes_up_gets_its_tries_and_no_more(device, pi):
    for result in "need-reboot", "need-reboot", "rolled-back":
        assert pi.loader.boot() == "B" and pi() == ("A", result)
    assert "never came up" in device.client["LastResultReason"]
    assert device.apply(V2, "IF_NEWER=1") == 53 and pi.loader.peek() == "A"


@needs_root
def test_a_slot_that_came_up_and_was_not_marked_good_is_not_tried_again(device, pi):
    assert pi() == ("B", "on-trial") and pi() == ("A", "rolled-back") and pi.loader.peek() == "A"


@pytest.mark.parametrize("verb", [("mark-bad", "B"), ("activate", "B"), ("mark-good",)])
def test_the_file_is_overwritten_in_place_and_survives_a_cut(boot, verb):
    boot.loader.path.write_text(PLAIN.format(2, 3))
    boot.booted = "B" if verb == ("mark-good",) else "A"
    recorder = Recorder(boot.loader.folder)
    run(*boot.argv(*verb), env=recorder.environment(boot.environment))
    recording, after = recorder.finish(), boot.loader.path.read_text()
    assert [step.kind for step in recording.operations if step.path.endswith(".txt")] == ["write", "sync"] * 2
    assert {boot.loader.path.read_text().rstrip("\n\0") for _ in recording.crashes(30)} \
        == {PLAIN.format(2, 3), after.rstrip()}
    recording.crash(len(recording.operations))
    assert boot.loader.path.read_text() == after


def test_the_flag_cannot_select_a_slot_that_is_being_written(boot):
    boot("activate", "B")
    length = boot.loader.path.stat().st_size
    boot("mark-bad", "B")
    assert (boot.loader.choice(True), boot.loader.flags.read_text()) == ("A", "0")
    assert boot.loader.path.stat().st_size == length


def test_other_reboot_flags_are_kept(boot):
    boot.loader.flags.write_text("4")
    boot("activate", "B")
    assert boot.loader.flags.read_text() == "5"


def test_an_update_that_rauc_installed_is_on_trial_and_can_be_installed_again(boot, tmp_path):
    boot.loader.path.write_text(PLAIN.format(2, 3) + "\n")
    boot.loader.flags.write_text("1")
    assert boot.brief() == ("B", "good", "trial") and boot.reboot() == "B"
    assert boot.brief("mark-bad", "B") == ("A", "good", "bad")
    # RAUC only sets the flag, and it is another boot that finds our note.
    boot.loader.flags.write_text("1")
    boot.loader.path.write_text(boot.loader.path.read_text().replace("left=", "left=x")[:-2] + "\n")
    assert boot.reboot() == "B" and boot.brief() == ("B", "good", "trial")
    boot("mark-good")
    assert boot.loader.path.read_text().startswith(PLAIN.format(3, 2))


@pytest.mark.parametrize("text", [
    "boot_partition=2", "[tryboot]\nboot_partition=3\n[all]\nboot_partition=2\n",
    "[all]\r\nboot_partition=2\r\n[none]\r\nboot_partition=7\r\n",
    "boot_partition=2\n[tryboot]\nboot_partition=3\n# update-engine: default=B A=bad B=good\n"])
def test_other_layouts(boot, text):
    boot.loader.path.write_text(text)
    assert boot.brief("activate", "B") == ("B", "good", "trial")
    assert [boot.reboot(), boot.loader.peek()] == ["B", "A"]
    assert ("=7\r\n" in text) == (b"=7\r\n" in boot.loader.path.read_bytes())


@pytest.mark.parametrize("text, extra, message", [
    (PLAIN.format(1, 3), "", "boots partition 1, not 2 or 3"),
    (PLAIN.format("two", 3), "", "has the value 'two'"),
    ("[pi4]\nboot_partition=2\n", "", "another filter"),
    (PLAIN.format(2, 3).ljust(500, "\n") + "# end", "", "outgrow the 512 bytes"),
    (PLAIN.format(2, 3).ljust(513, "\n"), "", "within 512 bytes"),
    (PLAIN.format(2, 3), "Names=A B\n", "numbers of the two boot partitions"),
    (PLAIN.format(2, 3), "Path=/nonexistent/autoboot.txt\n", "mount the first FAT partition")])
def test_a_file_that_cannot_be_used(boot, text, extra, message):
    boot.loader.path.write_text(text)
    boot.extra = extra
    assert message in boot.refuses("mark-good")


def test_an_empty_file_is_repaired_for_the_running_slot(boot):
    boot.loader.path.write_text("")
    boot.booted = "B"
    assert "is empty" in boot.refuses("activate", "A")
    assert boot.brief("mark-good") == ("B", "bad", "good")
    assert boot.loader.path.read_text().startswith(PLAIN.format(3, 3))


@pytest.mark.parametrize("has_mailbox, message", [(False, "Raspberry Pi's own kernel"), (True, "no tryboot flag")])
def test_without_the_flag_nothing_is_written(device, has_mailbox, message):
    loader = Tryboot(device.disk / "loader")
    loader.flags.write_text("") if has_mailbox else loader.flags.unlink()
    device.boot_section, device.prefix = loader.config(booted="A"), loader.prefix
    before = loader.path.read_bytes(), device.read("root")
    result = device.sideload(V2)
    assert result.code == 1 and message in result.stderr
    assert (loader.path.read_bytes(), device.read("root")) == before


def test_the_running_slot_and_a_firmware_that_reports_partition_0(boot):
    boot.booted = None
    boot.loader.spend("B")
    assert boot()["booted"] == "B"
    boot.loader.partition.write_bytes(bytes(4))
    assert "tell which slot is running" in boot.refuses("mark-good")
    boot.loader.cmdline.write_text("update_engine.slot=B\n")
    assert boot()["booted"] == "B" and "May 2024" in boot.warnings()


def test_warnings(boot):
    boot.booted = None
    assert boot.warnings() == ""
    boot.loader.path.write_text(PLAIN.format(2, 3).replace("a_b=1", "a_b=0"))
    boot.loader.cmdline.write_text("root=LABEL=rootfs rauc.slot=3\n")
    said = boot.warnings()
    for words in "lacks tryboot_a_b=1", "kernel_watchdog_timeout", "names a file system", "partition 2, but slot B":
        assert words in said


@needs_root
def test_a_file_on_a_partition_that_updates_overwrite(tmp_path, mount, loop_device):
    run("mkfs.ext2", "-q", image := tmp_path / "boot.img", "1M")
    partition = loop_device(image)
    boot = Driver(Tryboot(mount(partition, tmp_path / "boot") / "loader"),
                  extra=f"[Partition boot]\nA={partition}\nB={image}\n")
    assert "which updates overwrite" in boot.warnings()
