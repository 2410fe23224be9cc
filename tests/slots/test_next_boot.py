"""What happens after the reboot: trial, commit and rollback."""
import pytest
from support.bootloaders import BOOTLOADERS
from support.bus import CLEANUP, IDLE, NEED_REBOOT, BusError
from support.common import KIB, wait_for
from support.payloads import Payload, flipped, full, noise

V2 = Payload(full("root", noise(256 * KIB, 2)), version="2")
V3 = Payload(full("root", noise(256 * KIB, 3)), version="3")


@pytest.fixture
def installed(device):
    device.set("Engine", Version="1").fit(V2)
    assert device.apply(V2, "POWERWASH=1") == 0
    return device.client


def test_trial_then_commit_then_the_next_update(device, installed):
    client = device.reboot()
    assert [client[key] for key in ("Status", "LastResult", "BootedSlot")] == [IDLE, "on-trial", "B"]
    with pytest.raises(BusError, match="only fallback"):
        device.begin(V3)
    client.begin("CleanupSuccessfulUpdate")
    assert client["Status"] == CLEANUP
    device.ctl("mark-good")
    assert client.completion() == 0
    assert (client["LastResult"], device.boot()["B"], client["PreviousVersion"]) == ("successful", "good", "1")
    assert (device.state / "powerwash").exists(), "the marker is the new system's to remove"
    assert device.ctl("mark-bad", check=False).returncode == 3

    assert device.reboot()["LastResult"] == "successful"
    assert device.apply(V3) == 0
    assert device.read("root", 0) == V3.images["root"] and device.boot()["Active"] == "A"
    assert client["Slots"] == [("A", "trial", "3"), ("B", "good", "2")]


@pytest.mark.parametrize("how, words", [("check", "health check (web.service)"), ("hang", "never marked good"),
                                        ("panic", "never came up")])
def test_a_failed_update_is_reported_and_not_installed_again(device, installed, how, words):
    if how != "panic":
        device.reboot()
    if how == "check":
        device.ctl("mark-bad", "web.service")
    client = device.reboot() if how == "check" else device.reboot(Booted="A", Active="A", B="bad")
    assert (client["BootedSlot"], client["LastResult"], client["LastErrorCode"]) == ("A", "rolled-back", 62)
    assert "Version 2" in client["LastErrorMessage"] and words in client["LastResultReason"]
    assert not (device.state / "powerwash").exists()
    assert device.ctl("cleanup", check=False).returncode == 1

    assert device.apply(V2) == 62 and device.apply(V2, "IF_NEWER=1") == 53
    assert device.reboot()["LastResult"] == "rolled-back"
    assert device.apply(V2, "FORCE=1") == 0
    assert client["LastResultReason"] == ""


def test_a_bootloader_that_ignores_the_switch(device, installed):
    client = device.reboot(Booted="A")
    assert (client["Status"], client["LastResult"]) == (IDLE, "not-attempted")
    assert "bootloader ignored the switch" in client["LastErrorMessage"]
    assert device.reboot()["LastResult"] == "on-trial" and client["LastErrorCode"] == 0


def test_rollback(device, installed):
    with pytest.raises(BusError, match="NeedsReboot"):
        installed.call("Rollback")
    client = device.reboot()
    client.call("MarkBootSuccessful")
    for undo in True, False:
        device.ctl("rollback")
        assert (client["Status"], client["ActiveSlot"]) == (NEED_REBOOT, "A")
        if undo:
            client.call("ResetStatus")
            assert (client["LastResult"], client["ActiveSlot"]) == ("successful", "B")
    assert device.reboot()["LastResult"] == "on-trial"
    client.call("MarkBootSuccessful")
    assert client["LastResult"] == "rolled-back" and "requested" in client["LastResultReason"]

    assert device.apply(V3, "SWITCH_SLOT_ON_REBOOT=0") == 52
    with pytest.raises(BusError, match="RollbackNotPossible"):
        client.call("Rollback")


def test_install_now_and_activate_after_a_reboot(device, server):
    assert device.apply(server.publish(device.fit(V2)), "SWITCH_SLOT_ON_REBOOT=0", "POWERWASH=1") == 52
    device.assert_not_switched()
    assert not (device.state / "powerwash").exists()
    assert device.reboot()["Status"] == IDLE
    server.requests.clear()
    assert "not the update" in device.ctl("activate", device.save(V3), check=False).stderr
    device.ctl("activate")
    device.assert_installed(V2)
    assert not server.requests and (device.state / "powerwash").exists()

    device.slots["root"][1].write_bytes(flipped(device.read("root"), 9))
    assert "Error 15" in device.ctl("activate", check=False).stderr
    device.assert_not_switched()
    assert not (device.state / "powerwash").exists()


def test_an_unknown_boot_state_refuses_updates(device):
    device.fit(V2)
    device.boot_file.write_text("Active=?\n")
    with pytest.raises(BusError, match="boot state is unknown"):
        device.begin(V2)
    assert device.status()["slots"]["A"]["state"] == "unknown" and device.client["ActiveSlot"] == ""


@pytest.mark.parametrize("name", sorted(set(BOOTLOADERS) - {"file"}))
def test_each_back_end_commits_and_rolls_back(device, name):
    loader = BOOTLOADERS[name](device.disk / "loader")

    def come_up(slot):
        device.stop()
        device.boot_section, device.prefix = loader.config(booted=slot), loader.prefix
        return device.start()

    device.fit(V2)
    come_up(loader.boot()).call("MarkBootSuccessful")
    assert device.apply(V2) == 0 and loader.peek() == "B"
    assert come_up("A")["Status"] == NEED_REBOOT
    client = come_up(loader.boot())
    assert (client["BootedSlot"], client["LastResult"]) == ("B", "on-trial")
    client.call("MarkBootSuccessful")
    assert device.apply(V3) == 0
    come_up(loader.boot()).call("MarkBootFailed", "s", "")
    client = come_up(loader.boot())
    wait_for(lambda: client["LastResult"] == "rolled-back")
    client.call("MarkBootSuccessful")
    assert client["BootedSlot"] == "B" and loader.candidates() == {"B"}


def test_a_state_that_cannot_be_saved_still_knows_what_was_rolled_back(device, installed):
    device.reboot(Booted="A", Active="A", B="bad")
    device.stop()
    (device.state / "state.spare").unlink()
    (device.state / "state.spare").mkdir()
    assert [device.sideload(source).code for source in (b"junk", V2, V2)] == [21, 62, 62]


def test_a_mark_good_that_repairs_the_boot_state_also_commits(device):
    loader = BOOTLOADERS["grub"](device.disk / "loader")
    device.boot_section = loader.config(booted="A")
    assert device.sideload(device.fit(V2)).code == 0
    device.boot_section = loader.config(booted=loader.boot())
    loader.path.write_bytes(b"")
    device.start().call("MarkBootSuccessful")
    assert device.client["LastResult"] == "successful"
