"""Interruptions, and storage that fails."""
import errno
import hashlib
import shutil
import signal

import pytest
from support.bus import CHECKING, DOWNLOADING, IDLE, NEED_REBOOT, VERIFYING, BusError
from support.common import KIB, MIB, SOURCE, TIMEOUT, needs_root, run, wait_for
from support.payloads import ZERO, Op, Part, Payload, ext4, flipped, full, noise
from support.powercut import Failure, Recorder

PAYLOAD = Payload(full("root", noise(MIB)))


@pytest.fixture
def halfway(device, server):
    """An update that waits with half of its operations done."""
    url = server.publish(device.fit(PAYLOAD))
    server.hang_at(len(PAYLOAD.metadata) + MIB // 2)
    device.begin(url)
    device.wait_for_checkpoint(8)
    return url


def finish(device, server, url):
    """Returns how much of the data it took."""
    server.recover()
    server.requests.clear()
    assert device.apply(url, *PAYLOAD.properties()) == 0
    device.assert_installed(PAYLOAD)
    return server.sent() - (len(PAYLOAD.data) - MIB)


@pytest.mark.parametrize("how", ["kill", "terminate", "cancel", "reboot"])
def test_only_the_metadata_and_the_rest_are_fetched(device, server, halfway, how):
    if how == "cancel":
        device.client.call("Cancel")
        assert device.client.completion() == 48
    else:
        device.stop(signal.SIGTERM if how == "terminate" else signal.SIGKILL)
    if how == "reboot":
        device.reboot()
    device.assert_not_switched()
    assert finish(device, server, halfway) == MIB // 2
    metrics = device.client["Metrics"]
    assert (metrics["attempts"], metrics["abnormal_ends"], metrics["reboots"]) == (2, how in ("kill", "reboot"),
                                                                                   how == "reboot")
    assert metrics["bytes_downloaded"] == len(PAYLOAD.data) + len(PAYLOAD.metadata) and metrics["download_usec"] > 0


def test_an_interruption_costs_at_most_8_mib(device, server):
    payload = device.fit(Payload(full("root", noise(MIB) * 24, step=512)))
    url, edge = server.publish(payload), 20 * MIB

    def keep_pace_with_the_disk(r):
        r.end = min(r.end, r.start + MIB)
        done = (r.start - len(payload.metadata)) // (2 * MIB) - 1
        device.wait_for_checkpoint(done)
        r.hang_at = edge

    server.hook = keep_pace_with_the_disk
    device.begin(url)
    assert server.hanging.wait(TIMEOUT)
    device.kill()
    server.recover()
    assert device.apply(url) == 0
    assert server.sent() <= len(payload.data) + len(payload.metadata) + 8 * MIB


def test_another_payload_does_not_inherit_the_checkpoint(device, server, halfway):
    device.kill()
    assert device.apply(Payload(full("root", noise(MIB, 2))), "SWITCH_SLOT_ON_REBOOT=0") == 52
    assert finish(device, server, halfway) == MIB


def test_a_target_that_was_changed_meanwhile(device, server, halfway):
    device.kill()
    device.slots["root"][1].write_bytes(flipped(device.read("root"), 100))
    server.recover()
    assert device.apply(halfway) == 15
    device.assert_not_switched()
    assert finish(device, server, halfway) == MIB


@pytest.mark.parametrize("damage",
                         [lambda text: b"", lambda text: text[:-9], lambda text: text.replace(b"next=8", b"next=9")])
def test_a_corrupt_state_starts_afresh(device, server, halfway, damage):
    device.kill()
    (device.state / "state").write_bytes(damage((device.state / "state").read_bytes()))
    assert finish(device, server, halfway) == MIB
    assert "corrupt" in device.log()


def test_a_newer_state_is_used_and_its_keys_are_kept(device, server, halfway):
    device.kill()
    lines = (device.state / "state").read_text().splitlines()
    text = "\n".join(["update-engine-state 7", "future.key=kept=whole", *lines[1:-1], ""])
    (device.state / "state").write_text(f"{text}sha256={hashlib.sha256(text.encode()).hexdigest()}\n")
    assert finish(device, server, halfway) == MIB // 2
    assert (device.state / "state").read_text().startswith("update-engine-state 7\nfuture.key=kept=whole\n")


@needs_root
@pytest.mark.parametrize("kind", ["full", "read-only"])
def test_a_state_directory_that_takes_nothing(device, mount, kind):
    mount("-t", "tmpfs", "-o", "size=4k" + ",ro" * (kind == "read-only"), "tmpfs", device.state)
    if kind == "full":
        (device.state / "filler").write_bytes(bytes(4 * KIB))
    assert device.apply(device.fit(PAYLOAD)) == 0
    assert "Resume is off" in device.log()
    device.assert_installed(PAYLOAD)
    device.stop()
    assert device.start()["Status"] == NEED_REBOOT


def test_the_second_of_a_daemon_and_a_sideload_is_refused(device, server, halfway, spawn):
    assert device.sideload(PAYLOAD).code == 65
    device.client.call("Cancel")
    device.client.completion()
    server.hanging.clear()
    spawn(*device.sideload_argv(halfway))
    assert server.hanging.wait(TIMEOUT)
    with pytest.raises(BusError, match="Busy"):
        device.begin(PAYLOAD)


@pytest.mark.parametrize("call, nth, code",
                         [("write", 9, errno.EIO), ("write", 1, errno.ENOSPC), ("sync", 1, errno.EIO)])
def test_a_write_or_sync_fails_once(device, call, nth, code):
    device.fit(PAYLOAD)
    recorder = Recorder(device.disk, fail=Failure(call, nth, code, "*/root_b"))
    device.start(**recorder.environment({}))
    assert device.apply(PAYLOAD) == 14
    assert "root_b" in device.client["LastErrorMessage"]
    assert call == "write" or device.saved(".next") == ["0"], "nothing may be trusted after a failed sync"
    device.assert_not_switched()
    assert device.apply(PAYLOAD) == 0
    device.assert_installed(PAYLOAD)
    device.stop()
    opened = recorder.finish().opened_for_writing
    assert [slot.resolve() in opened for slot in device.slots["root"]] == [False, True]


def test_the_payload_file_shrinks_and_vanishes(device):
    path = device.save(device.fit(PAYLOAD))
    client = device.begin(path, "MAX_BYTES_PER_SECOND=100K", *PAYLOAD.properties())
    wait_for(lambda: client["Status"] == DOWNLOADING)
    path.write_bytes(b"")
    assert client.completion() == 9
    path.unlink()
    assert device.apply(path) == 9 and "No such file" in client["LastErrorMessage"]
    assert device.apply(PAYLOAD) == 0


@pytest.mark.parametrize("then", ["Resume", "Cancel"])
@pytest.mark.parametrize("status", [CHECKING, DOWNLOADING, VERIFYING])
def test_suspend_in_each_phase(device, server, status, then):
    # Sparse, and with a hash that is wrong: only an update that went on would ever find out.
    size = 1024 * 1024 * MIB if status == VERIFYING else MIB
    part = Part("root", b"", [Op(ZERO, [(0, 1)])], new_info=b"\x08\x80\x80\x80\x80\x80\x20\x12\x20" + bytes(32))
    device.partition()
    with device.slots["root"][1].open("r+b") as file:
        file.truncate(size)
    server.hang_at({CHECKING: 30, DOWNLOADING: MIB // 2, VERIFYING: None}[status])
    client = device.begin(server.publish(Payload(part) if status == VERIFYING else PAYLOAD))
    wait_for(lambda: client["Status"] == status)
    client.call("Suspend")
    server.recover()
    frozen = client.properties()
    assert frozen["Suspended"] and frozen["Status"] == status
    with pytest.raises(TimeoutError):
        while True:
            client.receive(timeout=0.6)
    assert client["BytesDone"] == frozen["BytesDone"]

    client.call(then)
    if then == "Resume" and status == VERIFYING:
        wait_for(lambda: client["BytesDone"] > frozen["BytesDone"] + 64 * MIB)
        client.call("Cancel")
    assert client.completion() == (0 if then == "Resume" and status != VERIFYING else 48)
    assert not client["Suspended"]
    if client["Status"] == IDLE:
        assert device.boot()["Active"] == "A" and device.apply(PAYLOAD) == 0


def test_targets_that_are_refused(device):
    device.fit(PAYLOAD)
    a, b = device.slots["root"]
    b.write_bytes(b"\xa5" * (MIB - 4096))
    result = device.sideload(PAYLOAD)
    assert result.code == 60 and all(word in result.stderr for word in ("root", str(b), str(MIB), str(MIB - 4096)))
    device.assert_untouched()
    b.unlink()
    result = device.sideload(PAYLOAD)
    assert result.code == 7 and f"{b}: No such file" in result.stderr
    b.symlink_to(a)
    result = device.sideload(PAYLOAD)
    assert result.code == 7 and f"{a} and {b} are the same" in result.stderr
    device.assert_running_slot_intact()
    assert device.boot()["B"] == "good"


@needs_root
def test_block_devices(device, server, loop_device, mount):
    payload = device.fit(Payload(Part("root", noise(MIB) + bytes(MIB),
                                      full("", noise(MIB)).ops + [Op(ZERO, [(256, 256)])])))
    a, b = device.slots["root"]
    for slot_b, words in (loop_device(b, "--read-only"), "Read-only"), (loop_device(a), "the same device"):
        device.slots["root"] = [a, slot_b]
        result = device.sideload(payload)
        assert result.code == 7 and words in result.stderr

    b.write_bytes(ext4(device.folder, {}))
    block = loop_device(b)
    run("mount", block, place := mount("-t", "tmpfs", "tmpfs", device.folder / "mnt"))
    for slot_b in block, b:
        device.slots["root"] = [a, slot_b]
        result = device.sideload(payload)
        assert result.code == 7 and f"mounted on {place}" in result.stderr
    run("umount", place)
    assert device.boot()["B"] == "good"

    device.slots["root"] = [a, block]
    server.hang_at(len(payload.metadata))
    client = device.begin(server.publish(payload))
    wait_for(lambda: client["Status"] == DOWNLOADING)
    assert "busy" in run("mount", block, place, check=False).stderr
    server.recover()
    assert client.completion() == 0
    device.assert_installed(payload)


@needs_root
def test_the_read_back_comes_from_the_medium(device, server, loop_device):
    """The loop device's cache holds the right bytes, while the file behind it is changed."""
    device.fit(PAYLOAD)
    medium = device.slots["root"][1]
    device.slots["root"][1] = loop_device(medium)
    assert device.apply(PAYLOAD, "SWITCH_SLOT_ON_REBOOT=0") == 52
    with open(device.slots["root"][1], "rb") as holder:
        assert holder.read() == PAYLOAD.images["root"]
        with medium.open("r+b") as file:
            file.write(b"rot")
        assert device.apply(PAYLOAD) == 15


def test_a_checkpoint_in_the_first_released_format(device, server):
    image = bytes(range(256)) * KIB
    payload = device.set("Engine", AllowUnsigned="yes").fit(Payload(full("root", image), keys=[], version="2"))
    device.slots["root"][1].write_bytes(image[:128 * KIB] + b"\xa5" * 128 * KIB)
    device.state.mkdir()
    shutil.copy(SOURCE / "tests/data/state-version-1", device.state / "state")
    assert device.apply(server.publish(payload), *payload.properties()) == 0
    device.assert_installed(payload)
    assert server.sent() == len(payload.metadata) + 128 * KIB and device.client["Metrics"]["attempts"] == 2
