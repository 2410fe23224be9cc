"""What boots is what was verified."""
import os

import pytest
from support.common import KIB, MIB, TIMEOUT, needs_root
from support.payloads import Payload, delta, flipped, full, noise
from support.powercut import Recorder

PAYLOAD = Payload(full("boot", noise(256 * KIB, 2)), full("root", noise(2 * MIB)))


@pytest.mark.parametrize("name", ["root", "boot"])
def test_early_blocks_that_change_while_later_ones_are_written(device, server, name):
    server.hang_at(len(PAYLOAD.metadata) + 2 * MIB)
    client = device.begin(server.publish(device.fit(PAYLOAD)))
    device.wait_for_checkpoint(32)
    with device.slots[name][1].open("r+b") as card:
        card.write(b"wrapped around")
    server.recover()
    assert client.completion() == 15 and f"artition {name}" in client["LastErrorMessage"]
    device.assert_not_switched()


def test_a_healed_partition_is_read_back(device, server):
    old = noise(MIB, 2)
    fallback = Payload(full("root", old))
    device.partition("root", MIB, flipped(old, MIB - 1))
    server.hang_at(MIB - 4 * KIB)
    client = device.begin(Payload(delta("root", old, old)), f"FALLBACK_URL={server.publish(fallback)}")
    assert server.hanging.wait(TIMEOUT)
    with device.slots["root"][1].open("r+b") as card:
        card.write(b"wrapped around")
    server.recover()
    assert client.completion() in (15, 20)
    device.assert_not_switched()


@pytest.fixture
def partial(device):
    device.partition("root", 256 * KIB).partition("data", 256 * KIB, noise(256 * KIB, 3))
    payload = Payload(full("root", noise(256 * KIB)), partial=True)
    assert device.apply(payload, "SWITCH_SLOT_ON_REBOOT=0") == 52
    return payload


def test_a_copied_partition_is_compared_too(device, partial):
    device.slots["data"][1].write_bytes(flipped(device.read("data"), 5))
    assert device.apply(partial) == 15 and "artition data" in device.client["LastErrorMessage"]
    device.assert_not_switched()


@pytest.mark.parametrize("changed", [True, False])
def test_a_copy_is_resumed_only_if_its_source_is_the_same(device, partial, changed):
    if changed:
        device.slots["data"][0].write_bytes(flipped(device.read("data", 0), 5))
    device.stop()
    recorder = Recorder(device.disk)
    assert device.sideload(partial, env=recorder.environment()).code == 0
    assert device.read("data") == device.read("data", 0)
    assert bool(recorder.finish().find("write", "*/data_b")) == changed


@needs_root
def test_a_partition_label_that_two_disks_have(device, loop_device):
    """Without udev the links are ours to make, and its database, which tells who else claims one, too."""
    payload = device.fit(Payload(full("root", noise(256 * KIB))))
    own, stranger = (loop_device(device.save(bytes(256 * KIB), name)) for name in ("own", "stranger"))
    (links := device.folder / "by-partlabel").mkdir()
    (links / "root_b").symlink_to(stranger)
    (device.folder / "alias").symlink_to("by-partlabel/root_b")
    (database := device.folder / "run/udev/data").mkdir(parents=True)
    device.prefix = ["unshare", "--mount", "sh", "-c", f'mount --bind {device.folder}/run /run && exec "$@"', "sh"]

    def claim(node, name):
        number = os.stat(node).st_rdev
        (database / f"b{os.major(number)}:{os.minor(number)}").write_text(f"S:disk/by-partlabel/{name}\nI:1\n")

    claim(own, "root_b")
    claim(stranger, "root_b")
    for path in links / "root_b", device.folder / "alias":
        device.slots["root"][1] = path
        result = device.sideload(payload)
        assert result.code == 7 and f"{path} fits both {stranger} and {own}" in result.stderr
    assert device.boot()["B"] == "good" and device.read("root") == bytes(256 * KIB)

    claim(own, "root_b2")
    assert device.sideload(payload).code == 0
