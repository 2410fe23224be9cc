"""Small operations are taken in runs, and the medium is spared what it does not need."""
import pytest
from support.common import BLOCK, KIB, MIB, block_counters, needs_root, wait_for
from support.payloads import REPLACE, REPLACE_XZ, REPLACE_ZSTD, ZERO, Op, Part, Payload, delta, flipped, full, noise
from support.powercut import Recorder

IMAGE = noise(4 * MIB)
BLOCKS = len(IMAGE) // BLOCK


def test_small_writes_are_gathered(device, server):
    image = b"".join(bytes(BLOCK) if n % 7 == 3 else IMAGE[n * BLOCK:][:BLOCK] for n in range(BLOCKS))
    part = full("root", image, 1, [REPLACE_ZSTD] * 20 + [REPLACE, REPLACE_XZ])
    part.ops[3::7] = [Op(ZERO, op.target) for op in part.ops[3::7]]
    payload = device.fit(Payload(part))
    recorder = Recorder(device.disk)
    assert device.sideload(server.publish(payload), *payload.properties(), env=recorder.environment()).code == 0
    device.assert_installed(payload)
    recording = recorder.finish()
    assert len(recording.find("write", "*/root_b") + recording.find("zero", "*/root_b")) < BLOCKS / 10


def test_the_operation_at_fault_is_named(device):
    payload = device.fit(Payload(full("root", IMAGE, 1)))
    result = device.sideload(flipped(payload.data, len(payload.metadata) + 900 * BLOCK))
    assert result.code == 29 and "operation 900 " in result.stderr
    assert flipped(IMAGE[900 * BLOCK:901 * BLOCK], 0) not in device.read("root")
    assert 800 < int(device.saved(".next")[0]) <= 900


def test_a_damaged_source_costs_only_its_own_operation(device, server):
    fallback = Payload(full("root", IMAGE, 1))
    device.partition("root", len(IMAGE), flipped(flipped(IMAGE, 900 * BLOCK), 903 * BLOCK))
    result = device.sideload(Payload(delta("root", IMAGE, IMAGE, 1)), f"FALLBACK_URL={server.publish(fallback)}")
    assert result.code == 0 and "from 8.0 KiB of the full payload" in result.stderr
    device.assert_installed(fallback)


@pytest.mark.parametrize("given, code, resumes", [(None, 0, True), ("right", 0, False), ("wrong", 10, False)])
def test_a_file_hash_that_comes_only_with_the_second_attempt(device, given, code, resumes):
    """For a local file, the first attempt did not compute it."""
    payload = device.fit(Payload(full("root", IMAGE[:MIB])))
    assert device.sideload(flipped(payload.data, len(payload.metadata) + MIB // 2)).code == 29
    headers = {None: [], "right": payload.properties(), "wrong": payload.properties(FILE_HASH="A" * 43 + "=")}[given]
    result = device.sideload(payload, *headers)
    assert (result.code, "Resuming at operation 8 " in result.stderr) == (code, resumes)


@pytest.mark.parametrize("then", ["goes on", "is cut"])
def test_free_space_is_zeroed_while_the_link_is_awaited(device, server, then):
    part = full("root", IMAGE[:MIB])
    part.image += bytes(8 * MIB)
    part.ops.append(Op(ZERO, [(MIB // BLOCK, 8 * MIB // BLOCK)]))
    url = server.publish(payload := device.fit(Payload(part)))
    server.hang_at(len(payload.metadata) + MIB // 2)
    client = device.begin(url)
    device.wait_for_checkpoint(8)
    wait_for(lambda: device.read("root")[MIB:] == bytes(8 * MIB), "the zeros")
    if then == "is cut":
        device.kill()
        device.slots["root"][1].write_bytes(device.read("root")[:-1] + b"x")
    server.recover()
    assert (device.apply(url) if then == "is cut" else client.completion()) == 0
    device.assert_installed(payload)


@needs_root
def test_a_medium_that_cannot_zero_is_not_given_zeros_that_it_has(device, mount, loop_device):
    """ramfs has no holes to punch, and so its loop device is like an SD card."""
    card = mount("-t", "ramfs", "ramfs", device.folder / "ram") / "card"
    card.write_bytes(flipped(bytes(4 * MIB), 3 * MIB + 300 * KIB))
    device.partition("root", 4 * MIB).slots["root"][1] = target = loop_device(card)
    before = block_counters(target)
    assert device.sideload(Payload(Part("root", bytes(4 * MIB), [Op(ZERO, [(0, BLOCKS)])]))).code == 0
    assert not card.read_bytes().strip(b"\0")
    assert 0 < (block_counters(target) - before)["written"] < MIB
