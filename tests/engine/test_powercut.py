"""At any point of a power cut, the boot state names a whole slot and the next attempt ends right."""
import pytest
from support.bootloaders import BOOTLOADERS
from support.common import KIB, MIB, program, run
from support.payloads import REPLACE, REPLACE_XZ, Payload, delta, flipped, full, key, noise
from support.powercut import Recorder

OLD = noise(256 * KIB, 2)
NEW = flipped(OLD[:128 * KIB], 7) + noise(128 * KIB)


def make_verity(device):
    run(program("update-payload"), "create", f"--new=root={device.save(NEW * 4, 'new.img')}", "--verity=root",
        f"--old=root={device.save(OLD, 'old.img')}", "--verity-fec=2", "--key", device.save(key().private_pem, "key"),
        "-o", path := device.folder / "verity.bin")
    return path


def set_up(device, kind):
    """Returns the arguments of the update."""
    device.partition("root", 7 * MIB if kind == "full" else 2 * MIB, flipped(OLD, 9) if kind == "heal" else OLD)
    if kind == "full":
        return [device.save(Payload(full("root", noise(7 * MIB), 128, [REPLACE] * 9 + [REPLACE_XZ])))]
    if kind == "verity":
        return [make_verity(device)]
    if kind == "partial":
        device.partition("data", 256 * KIB, NEW)
    return [device.save(Payload(delta("root", OLD, NEW), partial=kind == "partial" or None)),
            *([f"FALLBACK_URL={device.save(Payload(full('root', NEW)), 'full.bin')}"] if kind == "heal" else [])]


def slot_b(device):
    return [device.read(name) for name in device.slots]


def record(device, request):
    # The same path runs many times, and the leak check is half the cost of each.
    device.env["ASAN_OPTIONS"] = "detect_leaks=0"
    before = slot_b(device)
    recorder = Recorder(device.disk)
    assert device.sideload(*request, env=recorder.environment()).code == 0
    recording = recorder.finish()
    assert not {str(a) for a, _ in device.slots.values()} & set(recording.opened_for_writing)
    return recording, before, slot_b(device)


def check_after_crash(device, loader, request, before, after):
    device.assert_running_slot_intact()
    now, bootable = slot_b(device), loader.candidates()
    assert "A" in bootable, "no fallback"
    whole = now == after or (now == before and loader.peek() == "A")
    assert whole or "B" not in bootable, "half a slot can boot"
    if loader.peek() != "B":
        assert device.sideload(*request).code == 0, "the next attempt failed"
    right = slot_b(device) == after
    assert right and loader.peek() == "B", "the next attempt went wrong"


def with_loader(device, name):
    loader = BOOTLOADERS[name](device.disk / "loader")
    device.boot_section = loader.config(booted=None if name == "file" else "A")
    if name == "file":
        loader.path.write_text("Booted=A\nActive=A\nA=good\nB=good\n")
    return loader


@pytest.mark.parametrize("kind, name", [(kind, "file") for kind in ("full", "delta", "verity", "heal", "partial")]
                         + [("delta", name) for name in sorted(BOOTLOADERS) if name != "file"])
def test_install(device, kind, name):
    loader, request = with_loader(device, name), set_up(device, kind)
    recording, before, after = record(device, request)
    for crash in recording.crashes(12):
        check_after_crash(device, loader, request, before, after)
    recording.crash(len(recording.operations))
    assert loader.peek() == "B", "success was reported before it was durable"


@pytest.mark.parametrize("name", sorted(BOOTLOADERS))
def test_mark_good(device, name):
    loader = with_loader(device, name)
    assert device.sideload(*set_up(device, "delta")).code == 0
    device.boot_section = loader.config(booted=loader.boot())
    assert device.start()["LastResult"] == "on-trial"
    device.stop()
    recorder = Recorder(device.disk)
    device.start(**recorder.environment({})).call("MarkBootSuccessful")
    device.stop()
    recording = recorder.finish()
    for crash in recording.crashes(5):
        committed = device.saved("update.phase") == ["successful"]
        if name == "gpt":
            run("cgpt", "repair", loader.path)  # as the firmware does when one copy is torn
        slot = loader.boot()
        assert slot == "B" if committed else slot in ("A", "B")
        device.boot_section = loader.config(booted=slot)
        client = device.start()
        client.call("MarkBootSuccessful")
        assert client["LastResult"] == ("successful" if slot == "B" else "rolled-back") and loader.peek() == slot
        device.stop()


@pytest.mark.parametrize("pattern", ["*/root_b", "*/loader/boot.new", "*/loader"])
def test_a_sync_that_is_taken_out_is_caught(device, pattern):
    loader, request = with_loader(device, "file"), set_up(device, "delta")
    recording, before, after = record(device, request)
    weakened = recording.without_syncs(pattern)
    with pytest.raises((AssertionError, KeyError, ValueError)):
        for seed in range(40):
            weakened.crash(recording.find("write", "*/root_b")[1] if seed % 2 else len(recording.operations), seed)
            check_after_crash(device, loader, request, before, after)


def test_installing_again_after_the_bootloader_ignored_the_switch(device):
    loader, request = with_loader(device, "file"), set_up(device, "delta")
    assert device.sideload(*request).code == 0
    loader.path.write_text(loader.path.read_text() + "BootId=1\n")
    assert "ignored the switch" in device.sideload("/nonexistent").stderr
    recording, _, _ = record(device, request)
    recording.crash(recording.find("sync", "*/loader")[0])
    loader.path.write_text(loader.path.read_text().replace("BootId=1", "BootId=2"))
    assert device.sideload(*request).code == 0
