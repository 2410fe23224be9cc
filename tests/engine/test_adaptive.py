"""Adaptive payloads: a device fetches only what neither slot has, and writes only what is not yet right."""
import dataclasses
import errno
import random
import zipfile

import pytest
from support.bus import DOWNLOADING
from support.common import BLOCK, KIB, MIB, RELEASED, needs_root, wait_for
from support.payloads import REPLACE, ZERO, Op, Payload, adaptive, blocks, delta, field, flipped, full, noise, sha256
from support.powercut import Failure, Recorder

PIECE = 64 * KIB
NEW = noise(16 * PIECE) + bytes(2 * PIECE)
PAYLOAD = Payload(adaptive("root", NEW, key_block=3))
OVERHEAD = len(PAYLOAD.data) - 16 * PIECE


def pieces(*numbers):
    return b"".join(NEW[n * PIECE:(n + 1) * PIECE] for n in numbers)


def prepare(device, running=b"", target=b"", size=len(NEW)):
    device.partition("root", size, running)
    device.slots["root"][1].write_bytes(target.ljust(size, b"\xa5"))
    return device


def fetched(server, payload=PAYLOAD, name="/payload.bin"):
    """The numbers of the pieces that were asked for, each as often as it was."""
    start = len(payload.metadata)
    return [n for r in server.requests if r.path == name for n in range(16) if r.start <= start + n * PIECE < r.end]


def written(device, *request):
    """Installs, and returns the numbers of the pieces that were written to."""
    recorder = Recorder(device.disk)
    assert device.sideload(*request, env=recorder.environment()).code == 0
    device.assert_installed(PAYLOAD)
    return {at // PIECE for o in recorder.finish().operations if o.kind in ("write", "zero")
            and o.path.endswith("root_b") for at in range(o.offset, o.offset + o.length, BLOCK)}


def test_pieces_are_found_at_any_byte_of_either_slot(device, server):
    prepare(device, b"x" + pieces(9, 2) + b"yz" + pieces(3) + flipped(pieces(4), -1), bytes(777) + pieces(12, 0))
    assert device.sideload(server.publish(PAYLOAD), *PAYLOAD.properties()).code == 0
    device.assert_installed(PAYLOAD)
    assert fetched(server) == [1, 4, 5, 6, 7, 8, 10, 11, 13, 14, 15]
    # Two for the metadata, and one for each run.
    assert len(server.requests) == 2 + 4 and len({r.port for r in server.requests}) == 1
    assert device.saved("bytes_downloaded") == [str(server.sent())] == [str(OVERHEAD + 11 * PIECE)]


@pytest.mark.parametrize("target, missing", [
    (b"up" + pieces(*range(16)), []), (pieces(*range(16))[5:], [0]),
    (pieces(*range(1, 8), 15) + bytes(PIECE + 1) + pieces(*range(8, 15)), [0]),
    (pieces(1, 0, *range(2, 16)), [1])], ids=["down", "up", "across", "circle"])
def test_pieces_move_within_the_target_without_overwriting_each_other(device, server, target, missing):
    assert prepare(device, target=target).sideload(server.publish(PAYLOAD)).code == 0
    device.assert_installed(PAYLOAD)
    assert fetched(server) == missing


@pytest.mark.parametrize("seed", range(4))
def test_whatever_the_slots_hold_the_image_is_right(device, server, seed):
    """Pieces of several extents, shuffled and damaged, so that some in the target are gone before their turn."""
    rng = random.Random(seed)
    ranges = [[(start, 5), (start + 11, 5)] if start % 2 == 0 else [(start, 6)]
              for base in range(0, 256, 16) for start in (base, base + 5)]
    payload = Payload(adaptive("root", NEW[:16 * PIECE], ops=[Op(REPLACE, r, blocks(NEW, r)) for r in ranges],
                               key_block=5))
    numbers = rng.sample(range(16), 14)
    running, target = (b"".join(rng.randbytes(rng.randrange(99)) + pieces(n) for n in some)
                       for some in (numbers[:4], numbers[4:]))
    prepare(device, running, flipped(target, rng.randrange(len(target))))
    device.set("Engine", Workers=seed + 1)
    assert device.sideload(server.publish(payload)).code == 0
    assert device.read("root").startswith(payload.images["root"])
    assert not set(numbers[:4]) & set(fetched(server, payload)) and len(fetched(server, payload)) < 12


def test_small_gaps_are_fetched_rather_than_asked_around(device, server):
    payload = Payload(adaptive("root", NEW[:PIECE], step=1))
    prepare(device, blocks(NEW, [(1, 1), (3, 4), (8, 5)]))
    assert device.sideload(server.publish(payload)).code == 0 and device.read("root").startswith(NEW[:PIECE])
    assert [(r.end - r.start) // BLOCK for r in server.requests[2:]] == [8, 3]


@pytest.mark.parametrize("source", ["ranges", "no-ranges", "file"])
def test_what_is_right_in_the_target_is_not_written(device, server, source):
    prepare(device, pieces(5), flipped(flipped(flipped(NEW, 5 * PIECE), 8 * PIECE - 1), -1))
    server.hook = lambda r: source == "no-ranges" and r.whole()
    assert written(device, PAYLOAD if source == "file" else server.publish(PAYLOAD)) == {5, 7, 17}
    assert server.sent() == {"ranges": OVERHEAD + PIECE, "no-ranges": len(PAYLOAD.data), "file": 0}[source]


def test_what_is_read_whole_is_checked_whole(device, server):
    prepare(device, NEW, NEW)
    result = device.sideload(server.publish(PAYLOAD), PAYLOAD.properties(FILE_HASH="A" * 43 + "=")[0])
    assert result.code == 10 and "pass METADATA_HASH too" in result.stderr
    assert device.sideload(flipped(PAYLOAD.data, -30)).code == 18


def test_a_zip_s_own_properties_do_not_stand_in_for_the_caller_s_hash(device, server):
    prepare(device, NEW)
    with zipfile.ZipFile(path := device.folder / "ota.zip", "w") as archive:
        archive.writestr("payload.bin", PAYLOAD.data)
        archive.writestr("payload_properties.txt", "\n".join(PAYLOAD.properties()[1:]))
    assert device.sideload(server.publish(path.read_bytes()), "FILE_HASH=" + "A" * 43 + "=").code == 10


def test_fetched_pieces_are_checked(device, server):
    prepare(device, pieces(0, 1))
    assert device.sideload(server.publish(flipped(PAYLOAD.data, 9 * PIECE))).code == 29
    device.assert_not_switched()


@pytest.mark.parametrize("fault", ["missing", "tiny"])
def test_a_running_slot_that_cannot_be_read_costs_only_the_download(device, server, fault):
    running = prepare(device).slots["root"][0]
    running.unlink() if fault == "missing" else running.write_bytes(pieces(0)[:5 * BLOCK + 1])
    assert device.sideload(server.publish(PAYLOAD)).code == 0
    assert device.read("root") == NEW and server.sent() == len(PAYLOAD.data)


def test_a_write_that_fails_while_copying_is_reported(device, server):
    prepare(device, NEW)
    recorder = Recorder(device.disk, fail=Failure("write", 3, errno.EIO, "*/root_b"))
    result = device.sideload(server.publish(PAYLOAD), env=recorder.environment())
    assert result.code == 14 and "partition root" in result.stderr.lower()
    device.assert_not_switched()


@needs_root
def test_on_block_devices(device, server, loop_device):
    prepare(device, b"odd" + pieces(*range(8)), pieces(0, 9, 10))
    device.slots["root"] = [loop_device(path, "--sector-size=4096") for path in device.slots["root"]]
    assert device.sideload(server.publish(PAYLOAD)).code == 0
    device.assert_installed(PAYLOAD)
    assert fetched(server) == [8, *range(11, 16)]


def interrupt(device, server):
    """Kills the daemon when it has pieces 0 to 9, of which it has fetched 4 to 9; 12 and 13 were found too."""
    prepare(device, pieces(0, 1, 2, 3, 12, 13))
    server.hook = lambda r: setattr(r, "hang_at", len(PAYLOAD.metadata) + 10 * PIECE)
    client = device.begin(url := server.publish(PAYLOAD))
    device.wait_for_checkpoint(10)
    wait_for(lambda: (client["Status"], client["BytesDone"], client["BytesTotal"])
             == (DOWNLOADING, len(PAYLOAD.metadata) + 6 * PIECE, OVERHEAD + 10 * PIECE))
    assert 0.5 < client["Progress"] < 0.7
    device.kill()
    server.recover()
    server.requests.clear()
    return url


def test_progress_counts_what_is_fetched_and_an_interruption_resumes(device, server):
    assert device.apply(interrupt(device, server), *PAYLOAD.properties()) == 0
    device.assert_installed(PAYLOAD)
    assert fetched(server) == [10, 11, 14, 15]
    updates = device.client.bodies("StatusUpdate")
    assert updates == sorted(updates)


@pytest.mark.skipif(not RELEASED, reason="the released commit is not in this clone")
def test_the_released_engine_does_not_trust_a_checkpoint_with_gaps(device, server):
    url = interrupt(device, server)
    device.programs = RELEASED
    assert device.sideload(url, *PAYLOAD.properties()).code == 0
    device.assert_installed(PAYLOAD)


def test_suspend_and_cancel_during_the_search(device, server):
    """The slots are large so that it lasts; the outcome is the same if it does not."""
    payload = Payload(adaptive("root", NEW + bytes(15 * MIB), step=512))
    prepare(device, size=32 * MIB)
    server.hang_at(len(payload.metadata) + 1)
    for meddling in ["Cancel"], ["Suspend", "Cancel"], ["Suspend", "Resume"]:
        client = device.begin(server.publish(payload))
        wait_for(lambda: client["Status"] == DOWNLOADING and client["Progress"] > 0.03)
        for member in meddling:
            client.call(member)
        if "Resume" in meddling:
            server.recover()
        assert client.completion() == (48 if "Cancel" in meddling else 0)
    device.assert_installed(payload)


def test_a_delta_for_another_version_heals_with_what_the_slots_have(device, server):
    prepare(device, b"x" + pieces(*range(2, 16)))
    misfit = Payload(delta("root", flipped(NEW, 0), NEW))
    assert device.sideload(server.publish(misfit, "/delta"), f"FALLBACK_URL={server.publish(PAYLOAD)}").code == 0
    device.assert_installed(PAYLOAD)
    assert fetched(server) == [0, 1]


def test_partitions_with_and_without_an_index(device, server):
    boot = noise(2 * PIECE, 5)
    payload = Payload(full("boot", boot), adaptive("root", NEW), adaptive("data", boot))
    prepare(device, NEW).partition("boot", len(boot), boot).partition("data", len(boot), boot[PIECE:])
    assert device.sideload(server.publish(payload)).code == 0
    device.assert_installed(payload)
    assert server.sent() == len(payload.data) - 17 * PIECE


def test_an_index_that_lies_does_not_get_past_the_read_back(device, server):
    other = noise(PIECE, 9)
    part = dataclasses.replace(full("root", pieces(0)), extra=adaptive("root", other).extra)
    assert prepare(device, other).sideload(server.publish(Payload(part))).code == 15
    device.assert_not_switched()


@pytest.mark.parametrize("part, words", [
    (full("root", NEW, extra=field(10020, bytes(42))), "index of 42 bytes for 18 operations"),
    (adaptive("root", NEW, key_block=16), "names a block that operation 0 does not write"),
    (adaptive("root", bytes(3 * MIB), ops=[Op(ZERO, [(0, 513)])]), "above the limit of 2.0 MiB"),
    (adaptive("root", NEW, old=NEW, ops=[Op(4, [(0, 1)], b"", [(0, 1)], sha256(NEW[:BLOCK]))]), "is a delta's"),
], ids=["size", "key-block", "large", "delta"])
def test_a_malformed_index_is_refused(device, part, words):
    result = device.partition("root", 3 * MIB, NEW).sideload(Payload(part))
    assert result.code == 23 and words in result.stderr
    device.assert_untouched()
