"""Whatever goes wrong, there is a slot to come back to."""
import pytest
from support.bootloaders import BOOTLOADERS, Exec, ScriptedGrub
from support.bus import NEED_REBOOT, BusError
from support.common import KIB, MIB, needs_root, run
from support.payloads import Payload, delta, flipped, full, noise

V2, V3 = (Payload(full("root", noise(256 * KIB, n)), version=str(n)) for n in (2, 3))
LOADERS = BOOTLOADERS | {"sample-grub": ScriptedGrub}


def boot(device, loader):
    return device.use_loader(loader, loader.boot()).start()


@needs_root
@pytest.mark.parametrize("name", LOADERS)
def test_a_rollback_to_a_slot_that_no_longer_boots(device, name):
    loader = LOADERS[name](device.disk / "loader")
    device.fit(V2)
    boot(device, loader).call("MarkBootSuccessful")
    assert device.apply(V2) == 0
    boot(device, loader).call("MarkBootSuccessful")
    device.ctl("rollback")
    tries = 3 if name == "sample-grub" else loader.tries
    assert [loader.boot() for _ in range(tries)] == ["A"] * tries

    client = boot(device, loader)
    client.call("MarkBootSuccessful")
    assert (client["BootedSlot"], client["LastResult"], client["LastErrorCode"]) == ("B", "successful", 54)
    assert "rollback to slot A failed" in client["LastResultReason"]
    assert loader.candidates() == {"B"} and device.apply(V3, "IF_NEWER=1") == 0


def test_a_rollback_to_a_slot_that_fails_its_check(device):
    assert device.apply(device.fit(V2)) == 0
    device.reboot().call("MarkBootSuccessful")
    device.ctl("rollback")
    assert device.reboot()["LastResult"] == "on-trial"
    with pytest.raises(BusError, match="only fallback"):
        device.begin(V3)
    device.ctl("mark-bad", "old.service")
    client = device.reboot()
    assert (client["BootedSlot"], client["LastResult"]) == ("B", "successful")
    assert "rollback to slot A failed: it failed its health check (old.service)" in client["LastResultReason"]


def test_the_old_slot_picked_in_the_menu_during_a_trial(device):
    assert device.apply(device.fit(V2)) == 0
    device.reboot()
    client = device.reboot(Booted="A")
    assert client["Status"] != NEED_REBOOT and "has tries left" in client["LastResultReason"]
    device.reboot().call("MarkBootSuccessful")
    assert (client["BootedSlot"], client["LastResult"]) == ("B", "successful")


def test_a_system_with_no_fallback_can_be_mended_while_on_trial(device):
    device.set_boot(A="trial", B="bad")
    assert device.apply(device.fit(V2), "IF_NEWER=1") == 0
    assert device.boot().items() >= {"Active": "B", "A": "trial", "B": "trial"}.items()
    device.ctl("deactivate")
    assert device.boot()["Active"] == "A"


@pytest.mark.parametrize("differs", ["everywhere", "in-the-superblock", "in-the-second-half"])
def test_a_delta_for_another_system_leaves_the_other_slot_alone(device, differs):
    old = noise(MIB) * 96
    running = {"everywhere": noise(MIB, 2) * 96, "in-the-superblock": flipped(old, 1024),
               "in-the-second-half": old[:48 * MIB] + noise(MIB, 2) * 48}[differs]
    device.partition("root", len(old), running)
    assert device.sideload(Payload(delta("root", old, old, step=256))).code == 20
    device.assert_untouched()


class Tryboot(Exec):
    """A switch shows nowhere until the new slot has booted through it and is marked good. Telling the slot so
    commits the switch, and cannot be done twice or for the other slot in such a boot."""
    script = """#!/bin/sh -e
cd "${0%/*}"
case $1 in
get-primary) cat default ;;
get-state) if [ -e "$2.good" ]; then echo good; else echo bad; fi ;;
set-primary) echo "$2" | tee pending >flag ;;
set-state)
    [ "$3" = good ] || exec rm -f "$2.good"
    touch "$2.good"
    [ ! -e tried ] || { [ "$(cat pending)" = "$2" ] && mv pending default; } ;;
*) exit 1 ;;
esac
"""

    def create(self):
        super().create()
        (self.folder / "default").write_text("A\n")

    def boot(self):
        (self.folder / "tried").unlink(missing_ok=True)
        if (self.folder / "flag").exists():
            return (self.folder / "flag").rename(self.folder / "tried").read_text().strip()
        return (self.folder / "default").read_text().strip()


class BadUntilGood(Tryboot):
    """get-primary names no slot while the primary one reads as bad."""
    script = Tryboot.script.replace("cat default", 'for f in pending default; do [ ! -e $f ] || break; done\n'
                                    '    [ ! -e "$(cat $f).good" ] || cat $f')


@needs_root
@pytest.mark.parametrize("kind", [Tryboot, BadUntilGood])
def test_an_exec_program_that_calls_a_slot_bad_until_it_is_marked_good(device, kind):
    loader = kind(device.disk / "loader")
    device.fit(V2)
    boot(device, loader).call("MarkBootSuccessful")
    assert device.apply(V2, "IF_NEWER=1") == 0
    assert (device.client["Status"], device.client["ActiveSlot"]) == (NEED_REBOOT, "B")
    device.ctl("deactivate")
    assert boot(device, loader)["BootedSlot"] == "A"
    device.ctl("mark-good")
    device.ctl("activate")

    client = boot(device, loader)
    assert (client["BootedSlot"], client["LastResult"]) == ("B", "on-trial")
    for _ in range(2):
        client.call("MarkBootSuccessful")
    assert client["LastResult"] == "successful" and device.apply(V3, "IF_NEWER=1") == 0
    assert boot(device, loader)["BootedSlot"] == "A"
    device.ctl("mark-bad")
    boot(device, loader).call("MarkBootSuccessful")
    assert (client["BootedSlot"], client["LastResult"]) == ("B", "rolled-back")
    assert device.apply(V3, "IF_NEWER=1") == 53


@pytest.mark.parametrize("prologue, words, written", [
    ("[ $1 != get-state ] || exec echo good", "get-state B' answers good", False),
    ('[ "$*" != "set-primary B" ] || trap "exit 1" EXIT', "set-primary' exited with status 1", True)])
def test_an_exec_program_that_is_at_fault(device, prologue, words, written):
    loader = Exec(device.disk / "loader")
    loader.path.write_text(Exec.script.replace("\n", f"\n{prologue}\n", 1))
    device.boot_section = loader.config(booted="A")
    result = device.sideload(device.fit(V2))
    assert result.code == 1 and words in result.stderr and "storage" not in result.stderr
    assert loader.candidates() == {"A"} and (device.read("root") == V2.images["root"]) == written


@needs_root
@pytest.mark.parametrize("name", ["grub", "systemd-boot", "file"])
def test_a_full_boot_partition(device, mount, name):
    partition = mount("-t", "tmpfs", "-o", "size=64k", "tmpfs", device.folder / "boot")
    loader = BOOTLOADERS[name](partition / "loader")
    device.fit(V2)
    device.use_loader(loader, "A")
    run("dd", "if=/dev/zero", f"of={partition}/filler", check=False)
    assert device.apply(V2) == 0
    boot(device, loader).call("MarkBootSuccessful")
    assert [loader.boot(), device.client["LastResult"]] == ["B", "successful"]
    assert not list(partition.rglob("*.new"))


@needs_root
def test_a_slot_is_not_given_up_for_one_that_has_failed(device):
    loader = BOOTLOADERS["uboot"](device.disk / "loader")
    device.fit(V2)
    boot(device, loader).call("MarkBootSuccessful")
    assert device.apply(V2) == 0
    boot(device, loader).call("Rollback")
    assert [loader.boot() for _ in range(loader.tries)] == ["A"] * loader.tries
    with pytest.raises(BusError, match="RollbackNotPossible"):
        boot(device, loader).call("MarkBootFailed", "s", "")
    assert loader.peek() == "B" and device.apply(V3, "IF_NEWER=1") == 0


class FlagOnly(Tryboot):
    """set-primary also makes the slot read as good."""
    script = Tryboot.script.replace('>flag ;;', '>flag; touch "$2.good" ;;')


@needs_root
@pytest.mark.parametrize("update_works", [True, False])
def test_a_failed_check_does_not_unseat_a_proven_slot_behind_exec(device, update_works):
    loader = FlagOnly(device.disk / "loader")
    device.fit(V2)
    boot(device, loader).call("MarkBootSuccessful")
    assert device.apply(V2) == 0
    if not update_works:
        loader.boot()
    boot(device, loader).call("MarkBootSuccessful")
    assert (loader.folder / "B.good").exists() == update_works
    boot(device, loader)
    assert device.ctl("mark-bad", check=False).returncode == 3
    assert device.apply(V3, "IF_NEWER=1") == 0


def test_a_mark_bad_that_fails_claims_no_switch(device):
    loader = Exec(device.disk / "loader")
    device.boot_section = loader.config(booted="A")
    assert device.sideload(device.fit(V2)).code == 0
    device.boot_section = loader.config(booted=loader.boot())
    loader.path.write_text(Exec.script.replace("\n", "\n[ $1 != set-primary ]\n", 1))
    device.start()
    assert device.ctl("mark-bad", check=False).returncode == 1
    assert (device.client["LastResult"], device.client["ActiveSlot"]) == ("on-trial", "B")


def test_the_menu_after_a_rollback_that_was_undone(device):
    assert device.apply(device.fit(V2)) == 0
    device.reboot()
    for verb in "mark-good", "rollback", "reset":
        device.ctl(verb)
    device.reboot(Booted="A").call("MarkBootSuccessful")
    client = device.reboot()
    assert (client["BootedSlot"], client["LastResult"], client["UpdateVersion"]) == ("B", "successful", "2")
