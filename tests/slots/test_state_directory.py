"""A state directory that is stale, lost, full, read-only or volatile."""
import os

import pytest
from support.bootloaders import BOOTLOADERS
from support.bus import BusError
from support.common import KIB, fill, needs_root, run
from support.payloads import Payload, full, noise

V2, V3, V4 = (Payload(full("root", noise(256 * KIB, n)), version=str(n)) for n in (2, 3, 4))


def come_up(device, version, **changes):
    device.set_version(version)
    return device.reboot(**changes)


def overlay(mount, folder, changes, hidden):
    for name in "upper", "work":
        (changes / name).mkdir(parents=True)
    mount("-t", "overlay", "-o", f"lowerdir={folder},upperdir={changes}/upper,workdir={changes}/work", "none", folder)
    if hidden:
        mount("-t", "tmpfs", "tmpfs", changes)


@pytest.fixture
def disk(device, state_disk):
    device.fit(V2)
    return state_disk


@pytest.mark.parametrize("versioned", [True, False])
@pytest.mark.parametrize("then", ["MarkBootSuccessful", "MarkBootFailed", "Rollback"])
def test_a_record_that_missed_a_whole_update(device, versioned, then):
    device.set_version(1 if versioned else None)
    assert device.apply(device.fit(V2)) == 0
    shared, device.state = device.state, device.disk / "private"
    come_up(device, 2 if versioned else None).call("MarkBootSuccessful")
    assert device.apply(V3) == 0

    device.state = shared
    client = come_up(device, 3 if versioned else None)
    assert (client["LastResult"], client["LastErrorCode"]) == ("on-trial", 0)
    assert client["Slots"][0] == ("A", "trial", "3" if versioned else "")
    assert (device.boot()["A"], device.boot()["B"]) == ("trial", "good")
    with pytest.raises(BusError, match="only fallback"):
        device.begin(V4)
    client.call(then, *(["s", ""] if then == "MarkBootFailed" else []))
    assert device.boot()["Active"] == ("A" if then == "MarkBootSuccessful" else "B")
    if then == "MarkBootFailed" and versioned:
        assert come_up(device, 2)["LastResult"] == "rolled-back" and device.apply(V3, "IF_NEWER=1") == 53


def test_a_lost_record_costs_one_more_try_of_a_bad_release(device):
    device.fit(V2)
    for _ in range(2):
        assert device.apply(V2, "IF_NEWER=1") == 0
        assert device.reboot(Booted="A", Active="A", B="bad")["LastResult"] == "rolled-back"
        assert device.apply(V2, "IF_NEWER=1") == 53
        device.lose_state()


def test_an_image_that_comes_up_as_another_version(device):
    device.set_version(1)
    assert device.apply(device.fit(V2), "IF_NEWER=1") == 0
    for slot in "BA":
        client = come_up(device, 1)
        assert client["LastResult"] == "on-trial"
        client.call("MarkBootSuccessful")
        assert (client["LastResult"], client["Version"], client["UpdateVersion"]) == ("wrong-version", "1", "2")
        assert f"Version 2 in slot {slot} came up as version 1" in client["LastResultReason"]
        assert (slot, "good", "1") in client["Slots"] and device.ctl("cleanup", check=False).returncode == 1
        # The slot may have been put back behind our back, so it gets one more install, and no third.
        assert device.apply(V2, "IF_NEWER=1") == (0 if slot == "B" else 53)
    assert "came up as version 1" in client["LastErrorMessage"]
    assert device.apply(V3, "IF_NEWER=1") == 0


def test_a_label_that_is_merely_spelt_otherwise_costs_no_second_install(device):
    device.set_version("v1")
    assert device.apply(device.fit(V2), "IF_NEWER=1") == 0
    come_up(device, "v2").call("MarkBootSuccessful")
    assert device.client["LastResult"] == "wrong-version" and device.apply(V2, "IF_NEWER=1") == 53


def test_the_distribution_s_version_is_no_mismatch(device):
    (device.folder / "os-release").write_text("VERSION_ID=12\n")
    assert device.apply(device.fit(V2)) == 0
    device.reboot().call("MarkBootSuccessful")
    assert device.client["LastResult"] == "successful" and device.apply(V2, "IF_NEWER=1") == 53


def test_a_device_that_was_flashed_anew_with_its_data_kept(device):
    device.set_version(1)
    assert device.apply(device.fit(V2)) == 0
    come_up(device, 2).call("MarkBootSuccessful")
    client = come_up(device, 1, A="bad")
    assert (client["LastResult"], client["Slots"]) == ("not-attempted", [("A", "bad", ""), ("B", "good", "1")])
    assert device.apply(V2, "IF_NEWER=1") == 0


@needs_root
def test_a_full_disk_and_a_release_that_never_comes_up(device, disk):
    device.start()
    fill(disk)
    assert device.apply(V2, "IF_NEWER=1", "POWERWASH=1") == 0
    assert (device.state / "powerwash").read_text() == "Slot=B\n"
    for _ in range(3):
        fill(disk)
        client = device.reboot(Booted="A", Active="A", B="bad")
        assert client["LastResult"] == "rolled-back" and "never came up" in client["LastErrorMessage"]
        assert device.apply(V2, "IF_NEWER=1") == 53
    assert client["Metrics"]["attempts"] == 1 and "Resume is off" not in device.log()


def test_a_log_that_takes_every_block_that_is_freed(device):
    """So the room is kept, and never given back and taken again."""
    device.fit(V2)
    device.start()
    files = [os.open(device.state / name, os.O_RDONLY) for name in ("state", "state.spare")]
    blocks = [os.fstat(file).st_blocks for file in files]
    assert device.apply(V2) == 0
    assert device.reboot(Booted="A", Active="A", B="bad")["LastResult"] == "rolled-back"
    assert [(os.fstat(file).st_nlink, os.fstat(file).st_blocks) for file in files] == [(1, n) for n in blocks]
    for file in files:
        os.close(file)


@needs_root
@pytest.mark.parametrize("reserved", [True, False])
def test_a_disk_that_fills_after_the_switch(device, disk, reserved):
    assert device.apply(V2) == 0
    if not reserved:
        (device.state / "state.spare").unlink()
    fill(disk)
    device.reboot().call("MarkBootSuccessful")
    assert device.reboot()["LastResult"] == "successful"
    assert device.apply(V3, "IF_NEWER=1") == 0


@needs_root
def test_a_disk_that_turns_read_only_after_the_switch(device, disk):
    assert device.apply(V2) == 0
    device.stop()
    run("mount", "-o", "remount,ro", disk)
    device.reboot().call("MarkBootSuccessful")
    assert device.reboot()["LastResult"] == "successful"
    assert device.apply(V3) == 0


@needs_root
@pytest.mark.parametrize("kind, cause", [("read-only", "Read-only file system"), ("full", "No space left"),
                                         ("tmpfs", "is on tmpfs"), ("ramfs", "is on ramfs"),
                                         ("overlay", "an overlay in tmpfs"),
                                         ("hidden-overlay", "an overlay in memory")])
def test_an_unattended_install_is_declined_where_nothing_can_be_remembered(device, disk, mount, kind, cause):
    device.state.mkdir()
    if kind == "read-only":
        run("mount", "-o", "remount,ro", disk)
    elif kind == "full":
        fill(disk)
    elif "overlay" in kind:
        overlay(mount, disk, mount("-t", "tmpfs", "tmpfs", device.folder / "memory"), hidden="hidden" in kind)
    else:
        mount("-t", kind, kind, device.state)
    assert device.apply(V2, "IF_NEWER=1") == 35
    assert cause in device.client["LastErrorMessage"] and "declined" in device.client["LastErrorMessage"]
    device.assert_untouched()
    check = device.ctl("check", check=False)
    assert check.returncode == 1 and cause in check.stdout
    assert device.apply(V2) == 0
    device.stop()


@needs_root
@pytest.mark.parametrize("hidden", [True, False])
def test_an_overlay_that_lasts(device, disk, mount, hidden):
    device.state.mkdir()
    overlay(mount, device.state, disk / "changes", hidden)
    assert device.apply(V2, "IF_NEWER=1") == 0
    device.stop()


def test_a_record_that_cannot_be_read_is_not_replaced(device):
    assert device.apply(device.fit(V2)) == 0
    device.reboot(Booted="A", Active="A", B="bad")
    device.stop()
    # A link to itself stands in for a read error.
    kept = (device.state / "state").rename(device.folder / "kept")
    (device.state / "state").symlink_to("state")
    device.set_version(1)
    assert device.apply(V2, "IF_NEWER=1") == 35 and (device.state / "state").is_symlink()
    kept.rename(device.state / "state")
    assert device.apply(V2, "IF_NEWER=1") == 53


def test_a_record_that_is_lost_during_the_install_keeps_the_wipe(device, server):
    server.hang_at(len(V2.metadata) + 128 * KIB)
    client = device.begin(server.publish(device.fit(V2)), "POWERWASH=1", "SWITCH_SLOT_ON_REBOOT=0")
    device.wait_for_checkpoint(2)
    (device.state / "state").unlink()
    server.recover()
    assert client.completion() == 52
    device.ctl("activate")
    assert (device.state / "powerwash").exists()


def test_an_update_from_a_rescue_system_that_never_comes_up(device):
    device.set_version("rescue")
    assert device.sideload(device.fit(V2)).code == 0
    assert come_up(device, 1, Booted="A", Active="A", B="bad")["LastResult"] == "rolled-back"
    assert device.apply(V2, "IF_NEWER=1") == 53


def test_an_idle_poll_writes_nothing(device):
    device.set_version(2)
    assert device.apply(device.fit(V3)) == 0
    device.reboot(Booted="A", Active="A", B="bad")
    before = os.stat(device.state / "state")
    assert [device.apply(release, "IF_NEWER=1") for release in (V2, V3)] == [53, 53]
    device.reboot().call("MarkBootSuccessful")
    assert os.stat(device.state / "state").st_mtime_ns == before.st_mtime_ns


def test_a_boot_that_has_passed_outlives_the_record_where_the_bootloader_keeps_no_flag(device):
    loader = BOOTLOADERS["exec"](device.disk / "loader")
    (loader.folder / "state").write_text("A 3 3 vendor\n")
    device.boot_section = loader.config(booted="A")
    (runtime := device.folder / "run").mkdir()
    device.env["RUNTIME_DIRECTORY"] = str(runtime)
    assert device.apply(device.fit(V2), "IF_NEWER=1") == 65
    assert "not been marked good in this boot" in device.client["LastErrorMessage"]
    device.client.call("MarkBootSuccessful")
    device.lose_state()
    assert device.apply(V2, "IF_NEWER=1") == 0
