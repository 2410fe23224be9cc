"""At any point of a power cut, the boot state names a whole slot and the next attempt ends right."""
import pytest
from support import lz4diff
from support.bootloaders import BOOTLOADERS
from support.common import KIB, MIB, needs_root, program, run
from support.payloads import REPLACE, REPLACE_XZ, Payload, adaptive, delta, ext4, flipped, full, key, noise
from support.powercut import Recorder
from support.recompress import Update

OLD = noise(256 * KIB, 2)
NEW = flipped(OLD[:128 * KIB], 7) + noise(128 * KIB)


def make_verity(device):
    run(program("update-payload"), "create", f"--new=root={device.save(NEW * 4, 'new.img')}", "--verity=root",
        f"--old=root={device.save(OLD, 'old.img')}", "--verity-fec=2", "--key", device.save(key().private_pem, "key"),
        "-o", path := device.folder / "verity.bin")
    return path


def make_lz4diff(device):
    """Of three files, the second has fix-ups, and the third is from another liblz4 and has to be healed."""
    old, new = map(lz4diff.File, lz4diff.versions(60 * KIB))
    patches = [lz4diff.patch(old, new, lz4diff.target_map(new, *levels)) for levels in ([9], [None], [9, None])]
    part = lz4diff.partition([old] * 3, [new] * 3, patches)
    return [device.save(device.fit(Payload(part, minor=9), root=part.old)),
            f"FALLBACK_URL={device.save(Payload(full('root', part.image, 4)), 'full.bin')}"]


def set_up(device, kind):
    """Returns the arguments of the update."""
    if kind.startswith("recompress"):
        return Update(device).request(damaged=kind == "recompress-heal")
    if kind == "lz4diff":
        return make_lz4diff(device)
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
    assert not {a.resolve() for a, _ in device.slots.values()} & recording.opened_for_writing
    assert {b.resolve() for _, b in device.slots.values()} <= recording.opened_for_writing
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
    device.prefix = loader.prefix
    if name == "file":
        loader.path.write_text("Booted=A\nActive=A\nA=good\nB=good\n")
    return loader


@pytest.mark.parametrize("kind, name", [(kind, "file") for kind in ("full", "delta", "verity", "heal", "partial")]
                         + [("lz4diff", "file"), ("recompress", "file"), ("recompress-heal", "file")]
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


def test_adaptive_install(device, server):
    """The running slot has pieces 0 to 3; the target has 4 and 5 in place, and 6 to 11 where others belong."""
    new, piece = noise(MIB, 3), 64 * KIB
    device.partition("root", MIB, b"shift" + new[:4 * piece])
    device.slots["root"][1].write_bytes((bytes(4 * piece) + new[4 * piece:6 * piece] + bytes(9999)
                                         + new[6 * piece:12 * piece]).ljust(MIB, b"x"))
    payload = Payload(adaptive("root", new))
    loader, request = with_loader(device, "file"), [server.publish(payload)]
    recording, before, after = record(device, request)
    assert after == [new] and server.sent() == len(payload.data) - 12 * piece
    for crash in recording.crashes(12):
        check_after_crash(device, loader, request, before, after)
    # What was copied is on the medium before a checkpoint says so.
    for point in recording.find("sync", "*/disk/state"):
        for seed in range(3):
            recording.crash(point, seed)
            assert device.read("root").startswith(new[:sum(map(int, device.saved(".next"))) * piece])


def test_the_retry_resumes_from_a_checkpoint_that_is_true(device, server):
    """Writes go on while each sync is under way, and the checkpoint must not count those."""
    payload = device.fit(Payload(full("root", noise(MIB) * 12, 64)))
    url = server.publish(payload)
    device.env["ASAN_OPTIONS"] = "detect_leaks=0"
    recorder = Recorder(device.disk, slow_sync="*/root_b")
    assert device.sideload(url, "MAX_BYTES_PER_SECOND=20M", env=recorder.environment()).code == 0
    recording, checkpoints = recorder.finish(), set()
    for point in recording.find("sync", "*/disk/state"):
        for seed in range(3):
            recording.crash(point, seed)
            done = sum(map(int, device.saved(".next")))
            assert device.read("root").startswith(payload.images["root"][:done * 256 * KIB])
        if 0 < done < 48 and len(checkpoints) < 2 and done not in checkpoints:
            checkpoints.add(done)
            server.requests.clear()
            assert device.sideload(url, *payload.properties()).code == 0
            assert server.sent() == len(payload.data) - done * 256 * KIB
    assert checkpoints


@needs_root
@pytest.mark.parametrize("name", ["grub", "uboot"])
def test_what_postinstall_wrote_is_on_the_medium_before_the_switch(device, name):
    loader, kernel = with_loader(device, name), device.disk / "kernel"
    image = ext4(device.folder, {"postinst": f"#!/bin/sh\nexec {device.folder}/recorded sh -c 'echo new >{kernel}'\n"})
    payload = device.fit(Payload(full("root", image, 256, postinstall="")))
    device.env["ASAN_OPTIONS"] = "detect_leaks=0"
    kernel.write_text("old")
    before, recorder = slot_b(device), Recorder(device.disk)
    settings = " ".join(f"{name}='{value}'" for name, value in recorder.environment({}).items())
    device.save(f'#!/bin/sh\nexec env {settings} "$@"\n'.encode(), "recorded").chmod(0o755)
    assert device.sideload(payload, env=recorder.environment()).code == 0
    recording = recorder.finish()
    device.save(b'#!/bin/sh\nexec "$@"\n', "recorded")
    for seed in range(8):
        recording.crash(len(recording.operations), seed)
        assert (loader.peek(), kernel.read_text()) == ("B", "new\n")
    for crash in recording.crashes(6):
        check_after_crash(device, loader, [payload], before, [image])
        assert kernel.read_text() == "new\n"


@pytest.mark.parametrize("name, verb, words", [
    *((name, "mark-bad", "health check") for name in ("uboot", "systemd-boot", "gpt")),
    *((name, "rollback", "requested") for name in ("uboot", "systemd-boot", "gpt", "efi", "efibootguard"))])
def test_going_back(device, name, verb, words):
    loader = with_loader(device, name)
    device.env["ASAN_OPTIONS"] = "detect_leaks=0"
    assert device.sideload(*set_up(device, "delta")).code == 0
    device.boot_section = loader.config(booted=loader.boot())
    device.start()
    if verb == "rollback":
        device.ctl("mark-good")
    device.stop()
    recorder = Recorder(device.disk)
    device.start(**recorder.environment(device.env))
    device.ctl(verb)
    device.stop()
    recording, outcomes = recorder.finish(), set()
    for crash in recording.crashes(len(recording.operations) + 1):
        if name == "gpt":
            run("cgpt", "repair", loader.path)
        outcomes.add(slot := loader.boot())
        if slot == "A":
            device.boot_section = loader.config(booted=slot)
            device.start().call("MarkBootSuccessful")
            assert device.client["LastResult"] == "rolled-back" and words in device.client["LastResultReason"]
            device.stop()
    assert outcomes == {"A", "B"}


def test_a_cut_within_the_switch_does_not_hide_a_failure(device):
    loader, request = with_loader(device, "grub"), set_up(device, "delta")
    recording, _, _ = record(device, request)
    switched = recording.find("rename", "*/grubenv")[-1]
    recording.crash(min(point for point in recording.find("sync", "*/loader") if point > switched))
    assert [loader.boot(), loader.boot()] == ["B", "A"]
    assert device.start()["LastResult"] == "rolled-back" and device.apply(*request, "IF_NEWER=1") == 53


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
