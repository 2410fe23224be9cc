"""A partition that has one copy: install, trial, rollback and merge, on files."""
import random
import shutil

import pytest
from support import generator
from support.bus import CLEANUP, BusError
from support.common import BLOCK, KIB, MIB, needs_root, program, run, wait_for
from support.payloads import (DISCARD, REPLACE, SOURCE_COPY, ZERO, Op, Part, Payload, blocks, delta, ext4, flipped,
                              full, key, noise, sha256)
from support.powercut import Failure, Recorder
from support.snapshots import boot, cleanup, commit, mount, stored
from support.uefi import EfiBootGuard

OLD = noise(MIB, 1)
NEW = OLD[:256 * KIB] + noise(256 * KIB, 2) + OLD[512 * KIB:]
DELTA = Payload(Part("root", NEW, [Op(SOURCE_COPY, [(0, 64), (128, 128)], source=[(0, 64), (128, 128)],
                                      source_hash=sha256(OLD[:256 * KIB] + OLD[512 * KIB:])),
                                   Op(REPLACE, [(64, 64)], NEW[256 * KIB:512 * KIB])], old=OLD), version="2")
DELTA_ROOM = BLOCK + 256 * KIB


@pytest.fixture
def device(device):
    device.env["ASAN_OPTIONS"] = "detect_leaks=0"
    return device.one_copy(old=OLD)


def origin(device):
    return device.origins["root"].read_bytes()


def refusal(device, member, *arguments):
    with pytest.raises(BusError) as raised:
        device.client.call(member, *arguments)
    return raised.value


def on_trial(device, payload=DELTA):
    assert device.sideload(payload).code == 0
    assert boot(device)["root"] == payload.images["root"]
    return device


def test_two_updates_with_an_ordinary_partition_beside(device):
    del device.env["ASAN_OPTIONS"]
    device.partition("kernel", 64 * KIB)
    for number, (old, new) in enumerate([(OLD, NEW), (NEW, noise(MIB, 3))]):
        kernel = noise(64 * KIB, number)
        part = delta("root", old, new, 64) if number == 0 else full("root", new)
        assert device.apply(Payload(part, full("kernel", kernel))) == 0
        assert origin(device) == old and mount(device)["root"] == old and device.read("kernel", 1 - number) == kernel
        assert boot(device)["root"] == new
        assert device.start()["LastResult"] == "on-trial" and origin(device) == old
        assert commit(device) == 0
        assert origin(device) == mount(device)["root"] == new and stored(device) == 0
        assert device.client["LastResult"] == "successful" and device.boot()["AB"[number]] == "bad"
        assert refusal(device, "Rollback").name == "RollbackNotPossible"


def scramble(rng, old):
    """Operations that keep, move, zero and replace blocks, in extents that straddle each other."""
    order, ops = list(range(len(old) // BLOCK - rng.randrange(8))), []
    new = bytearray(len(order) * BLOCK)
    pieces = [order[at:at + 4] for at in range(0, len(order), 4)]
    rng.shuffle(pieces)
    while pieces:
        target = [(piece[0], len(piece)) for piece in pieces[-3:]]
        del pieces[-3:]
        flat = [block for start, count in target for block in range(start, start + count)]
        kind = rng.choice([SOURCE_COPY, SOURCE_COPY, ZERO, DISCARD, REPLACE])
        source = [(rng.choice([block, block, rng.choice(order)]), 1) for block in flat] if kind == SOURCE_COPY else []
        data = blocks(old, source) if source else (rng.randbytes if kind == REPLACE else bytes)(len(flat) * BLOCK)
        ops.append(Op(kind, target, data if kind == REPLACE else b"", source, sha256(data) if source else None))
        for index, block in enumerate(flat):
            new[block * BLOCK:(block + 1) * BLOCK] = data[index * BLOCK:(index + 1) * BLOCK]
    kept = sum(s == (t, 1) for op in ops for s, t in
               zip(op.source, (b for start, count in op.target for b in range(start, start + count))))
    zeros = sum(count for op in ops if op.type in (ZERO, DISCARD) for _, count in op.target)
    return Part("root", bytes(new), ops, old=old), len(new) - (kept + zeros) * BLOCK


@pytest.mark.parametrize("seed", range(3))
def test_only_what_changes_is_stored_and_info_says_how_much(device, seed):
    part, changed = scramble(random.Random(seed), OLD)
    path, expected = device.save(Payload(part)), part.image + OLD[len(part.image):]
    assert device.sideload(path).code == 0
    assert stored(device) == BLOCK + changed == generator.info(path)["partitions"][0]["snapshot_size"]
    assert f"({BLOCK + changed} bytes), where" in generator.tool("info", path).stdout
    assert boot(device)["root"] == expected
    assert commit(device) == 0 and origin(device) == expected


def test_verity_is_computed_into_the_store(device):
    device.one_copy(size=2 * MIB, old=OLD)
    generator.tool("create", f"--new=root={device.save(NEW, 'new')}", f"--old=root={device.save(OLD, 'old')}",
                   "--verity=root", "--verity-fec=2", "--key", device.save(key().private_pem, "key"),
                   "-o", path := device.folder / "verity.bin")
    image = generator.info(path)["partitions"][0]["new"]
    assert device.sideload(path).code == 0 and stored(device) < 512 * KIB
    boot(device)
    assert commit(device) == 0 and sha256(origin(device)[:image["size"]]).hex() == image["sha256"]


@pytest.mark.parametrize("hashed", [True, False])
def test_a_damaged_block_that_would_have_stayed_is_healed_into_the_store(device, hashed):
    device.one_copy(old=flipped(OLD, 9))
    fallback = device.save(Payload(full("root", NEW, 96)), "full.bin")
    assert device.sideload(Payload(delta("root", OLD, NEW, hashed=hashed)), f"FALLBACK_URL={fallback}").code == 0
    assert origin(device) == flipped(OLD, 9) and stored(device) == BLOCK + (320 * KIB if hashed else MIB)
    assert boot(device)["root"] == NEW


def test_an_adaptive_payload_finds_its_pieces_in_the_origin(device, server):
    generator.tool("create", f"--new=root={device.save(NEW, 'new')}", "--adaptive",
                   "--key", device.save(key().private_pem, "key"), "-o", path := device.folder / "adaptive.bin")
    assert device.sideload(server.publish(path.read_bytes())).code == 0 and server.sent() < 600 * KIB
    assert boot(device)["root"] == NEW


def test_a_partial_update_leaves_the_one_copy_as_it_is(device):
    device.partition("kernel", 64 * KIB)
    assert device.sideload(Payload(full("kernel", noise(64 * KIB)), partial=True)).code == 0
    assert stored(device) == BLOCK and boot(device)["root"] == OLD
    assert commit(device) == 0 and origin(device) == OLD


@needs_root
def test_postinstall_runs_from_the_new_image(device):
    image = ext4(device.folder, {"postinst": f'#!/bin/sh\ncp "$UPDATE_ENGINE_DEVICE" {device.folder}/seen\n'})
    device.one_copy(size=2 * MIB)
    assert device.sideload(Payload(full("root", image, postinstall=""))).code == 0
    assert (device.folder / "seen").read_bytes() == image and stored(device) == BLOCK + len(image)


def test_a_staged_update_keeps_its_store_until_it_is_reset(device):
    assert device.apply(DELTA, "SWITCH_SLOT_ON_REBOOT=0") == 52
    device.reboot()
    device.ctl("activate")
    device.ctl("deactivate")
    assert stored(device) == DELTA_ROOM
    device.ctl("reset")
    assert stored(device) == 0 and "belongs to slot A" in boot(device, "B")


@pytest.mark.parametrize("how", ["mark-bad", "rollback", "never-up"])
def test_a_rollback_drops_the_store(device, how):
    on_trial(device)
    if how == "never-up":
        device.set_boot(Active="A", B="bad")
    else:
        device.start()
        device.ctl(how)
    assert boot(device)["root"] == OLD and stored(device) == DELTA_ROOM
    assert commit(device) == 62
    assert origin(device) == OLD and stored(device) == 0 and device.boot()["B"] == "bad"


def test_a_checkpoint_counts_only_with_its_store(device, server):
    payload = Payload(full("root", noise(MIB, 5)))
    cut = device.save(flipped(payload.data, len(payload.metadata) + 600 * KIB), "cut.bin")
    for lose_store, most in (False, 500 * KIB), (True, 2 * MIB):
        assert device.sideload(cut).code == 29
        if lose_store:
            shutil.rmtree(device.stores)
        server.requests.clear()
        assert device.sideload(server.publish(payload)).code == 0 and server.sent() < most
        device.start().call("ResetStatus")
        device.stop()


@needs_root
def test_too_little_room_is_refused_before_a_write_and_allocate_reserves(device, state_disk):
    device.stores = state_disk / "stores"
    device.one_copy(size=8 * MIB, old=OLD)
    large = device.save(Payload(full("root", noise(MIB) * 8, 256)), "large.bin")
    result = device.sideload(large)
    assert result.code == 60 and f"needs {8 * MIB + BLOCK} bytes" in result.stderr
    assert stored(device) == 0 and device.boot()["B"] == "good"

    assert device.start().call("AllocateSpaceForPayload", "sas", str(large), []) == 8 * MIB + BLOCK
    assert device.client.call("AllocateSpaceForPayload", "sas", str(device.save(DELTA.metadata, "head")), []) == 0
    run("sh", "-c", f"cat /dev/zero >{state_disk}/filler", check=False)
    assert device.apply(DELTA) == 0 and boot(device)["root"][:MIB] == NEW
    assert commit(device) == 0 and stored(device) == 0


def test_reserving_spares_an_update_that_waits(device):
    assert device.apply(DELTA) == 0
    assert device.client.call("AllocateSpaceForPayload", "sas", str(device.save(Payload(full("root", OLD)))), []) == 0
    assert stored(device) == BLOCK + MIB and boot(device)["root"] == NEW
    device.start()
    assert refusal(device, "AllocateSpaceForPayload", "sas", str(device.save(DELTA)), []).name == "Busy"


def test_powerwash_is_refused(device):
    result = device.sideload(DELTA, "POWERWASH=1")
    assert result.code == 41 and "would wipe the snapshot" in result.stderr and stored(device) == 0


def half_merged(device):
    """The merge rests after its first step, for hours."""
    new = noise(MIB, 7) * 6
    device.one_copy(size=6 * MIB, old=OLD).set("Snapshot", MaxBytesPerSecond=100)
    on_trial(device, Payload(full("root", new, 256))).start().call("MarkBootSuccessful")
    wait_for(lambda: device.client["BytesDone"] == 10 * MIB, "the first step")
    assert origin(device)[:4 * MIB] == new[:4 * MIB] and origin(device) != new
    return new


def test_while_it_merges(device):
    new = half_merged(device)
    assert device.client["Status"] == CLEANUP and "Merging root 55%" in device.ctl("status").stdout
    for call in [["Rollback"], ["ResetStatus"], ["ApplyPayload", "sxxas", str(device.save(DELTA)), 0, 0, []]]:
        assert "not finished merging" in refusal(device, *call).message
    assert device.sideload(DELTA).code == 65 and "is being merged" in mount(device, "--check-wipe")
    assert mount(device)["root"] == new

    device.client.begin("CleanupSuccessfulUpdate")
    device.ctl("limit", "0")
    assert device.client.completion() == 0 and origin(device) == new
    run(program("update-engine-map"), f"--config={device.config}", "--check-wipe")


def test_a_merge_goes_on_by_itself_without_the_state_and_writes_nothing_twice(device):
    new = half_merged(device)
    device.kill()
    device.lose_state()
    assert "belongs to slot B" in boot(device, "A") and boot(device)["root"] == new
    device.settings = ""
    device.start()
    wait_for(lambda: "Merged the update: wrote 2.0 MiB" in device.log(), "the merge")
    assert origin(device) == new and stored(device) == 0


def test_a_half_merged_root_without_its_store_is_never_mounted(device):
    new = half_merged(device)
    device.stop()
    shutil.rmtree(device.stores)
    assert "half merged" in boot(device) and "belongs to slot B" in boot(device, "A")
    device.origins["root"].write_bytes(new)
    assert boot(device)["root"] == new and commit(device) == 0
    assert device.apply(Payload(full("root", OLD))) == 0


@pytest.mark.parametrize("marked_good", [False, True])
def test_a_slot_that_has_lost_its_store_gives_way(device, marked_good):
    on_trial(device).set_boot(B="good" if marked_good else "trial")
    shutil.rmtree(device.stores)
    device.lose_state()
    assert "is lost" in boot(device) and boot(device)["root"] == OLD
    assert device.apply(DELTA, "IF_NEWER=1") == 0


def test_a_store_that_is_lost_before_the_reboot_undoes_the_switch(device):
    assert device.sideload(DELTA).code == 0
    shutil.rmtree(device.stores)
    assert device.start()["ActiveSlot"] == "A" and device.apply(DELTA, "IF_NEWER=1") == 0


@pytest.mark.parametrize("at", [20, BLOCK + 5])
def test_a_damaged_store_is_not_merged(device, at):
    store = on_trial(device).stores / "root.store"
    store.write_bytes(flipped(store.read_bytes(), at))
    device.start().begin("MarkBootSuccessful")
    assert device.client.completion() == 61 and "goes back to the previous" in device.client["LastErrorMessage"]
    assert origin(device) == OLD and boot(device)["root"] == OLD
    assert commit(device) == 62 and "snapshot was damaged" in device.client["LastResultReason"]


def test_a_merge_that_cannot_write_gives_61_and_the_system_still_boots(device):
    recorder = Recorder(on_trial(device).disk, fail=Failure("write", 1, 5, "*/disk/root", onwards=True))
    device.start(**recorder.environment({})).begin("MarkBootSuccessful")
    assert device.client.completion() == 61 and "Input/output error" in device.client["LastErrorMessage"]
    assert cleanup(device) == 61 and boot(device)["root"] == NEW and device.saved("error.code") == ["61"]
    assert commit(device) == 0 and origin(device) == NEW and device.saved("error.code") == []


def test_a_merge_that_resumes_on_trial_lets_go_at_its_end(device):
    new = half_merged(device)
    device.settings = ""
    device.stop()
    device.set_boot(B="trial")
    device.start()
    wait_for(lambda: stored(device) == 0 and device.client["Status"] == 0, "the end of the merge")
    assert origin(device) == new and device.apply(Payload(full("root", OLD))) == 0


def test_a_wipe_is_refused_when_the_marker_is_out_of_sight(device):
    (on_trial(device).disk / "update-engine.marker").unlink()
    assert "is missing" in mount(device, "--check-wipe")


def test_a_store_that_cannot_be_opened_just_now_is_kept(device):
    assert device.sideload(DELTA).code == 0
    (store := device.stores / "root.store").rename(device.stores / "aside")
    store.symlink_to(store.name)
    assert device.start()["ActiveSlot"] == "B" and store.is_symlink()


def test_zeros_keep_their_room(device):
    assert device.sideload(Payload(full("root", bytes(MIB), 64))).code == 0
    assert (device.stores / "root.store").stat().st_blocks * 512 >= MIB


def test_either_copy_of_the_marker_will_do(device):
    marker = on_trial(device).disk / "update-engine.marker"
    whole = marker.read_bytes()
    for at in 9, 4096 + 9:
        marker.write_bytes(flipped(whole, at))
        assert mount(device)["root"] == NEW
    marker.write_bytes(flipped(flipped(whole, 9), 4096 + 9))
    assert "both its copies" in mount(device) and "both its copies" in device.start()["BootError"]


@needs_root
def test_block_devices_and_the_initramfs_mounts(device, loop_device, mount_point_image):
    data, folder = mount_point_image
    device.origins["root"] = loop_device(device.origins["root"])
    device.stores = folder / "stores"
    device.set("Snapshot", Marker=loop_device(device.save(bytes(64 * KIB), "marker")))
    device.prefix = ["unshare", "--mount", "sh", "-c", f'mount {data} {folder} && exec "$@"', "sh"]
    assert device.sideload(DELTA).code == 0 and not device.stores.exists()
    device.set_boot(Booted="B", BootId=1)
    fstab = device.save(f"/dev/null {folder.parent} tmpfs\n{data} {folder}/ ext4 nofail 0 2\n".encode(), "fstab")
    assert mount(device, f"--fstab={fstab}")["root"] == NEW and not device.stores.exists()
    assert commit(device) == 0 and open(device.origins["root"], "rb").read() == NEW


@needs_root
def test_the_initramfs_mounts_both_partitions_of_efi_boot_guard(device):
    loader, hidden = EfiBootGuard(device.disk / "loader"), device.folder / "hidden"
    device.set("Snapshot", Marker=device.disk / "marker").boot_section = loader.config(booted="A")
    assert device.sideload(DELTA).code == 0
    device.boot_section = loader.config(booted=loader.boot())
    (device.stores / "root.store").unlink()
    loader.path.rename(hidden)
    fstab = device.save("".join(f"{part} {loader.path / part.name} none bind\n" for part in hidden.iterdir()).encode())
    assert "reboot, which starts the other slot" in mount(device, f"--fstab={fstab}")
    shutil.rmtree(loader.path)
    hidden.rename(loader.path)
    assert loader.candidates() == {"A"}


@pytest.fixture
def mount_point_image(device, loop_device):
    (folder := device.folder / "data").mkdir()
    return loop_device(device.save(ext4(device.folder, {}, "8M"), "data.img")), folder


@needs_root
def test_a_root_that_is_mounted_directly_is_refused(device, mount, mount_point_image):
    mount("-o", "ro", *mount_point_image)
    device.origins["root"] = mount_point_image[0]
    result = device.sideload(Payload(full("root", NEW)))
    assert result.code == 7 and "not through /dev/mapper/update-engine-root" in result.stderr
