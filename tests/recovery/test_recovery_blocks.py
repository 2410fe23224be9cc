"""Updates in place: transfer lists, patched partitions, and power cuts during both."""
import errno
import hashlib
import random
import struct

import brotli
import pytest
from support.common import BLOCK, corpus_cases, needs_root
from support.powercut import Failure, Recorder
from support.recovery import machine_fixture  # noqa: F401
from support.recovery import (SCRIPT, SYSTEM, CorpusCase, RandomUpdate, block_package, bsdiff, imgdiff, sha1,
                              without_leak_check)

A, B, C = (bytes([n]) * BLOCK for n in b"abc")


def update(machine, entries, **options):
    return machine.updater(entries[SCRIPT], entries, **options)


@pytest.mark.parametrize("seed", range(10, 14))
def test_random_update_twice(machine, seed):
    change = RandomUpdate(seed)
    system = machine.put(SYSTEM, change.old)
    for _ in range(2):
        update(machine, change.entries)
        assert system.read_bytes() == change.new


@needs_root
def test_a_block_device(machine, loop_device):
    change = RandomUpdate(1)
    image = machine.put("image", change.old)
    machine.configure("[Recovery]\nRoot=/\n")
    update(machine, {**change.entries, SCRIPT: change.entries[SCRIPT].replace(SYSTEM, loop_device(image))})
    assert image.read_bytes() == change.new


def test_blocks_past_4_gib_and_patches_that_are_compressed_and_out_of_order(machine):
    far, first, second = 5 << 18, bsdiff(A, B), bsdiff(A, C)
    entries = block_package([f"bsdiff {len(first)} {len(second)} {sha1(A)} {sha1(C)} 2,{far + 1},{far + 2} 1 2,0,1",
                             f"bsdiff 0 {len(first)} {sha1(A)} {sha1(B)} 2,{far},{far + 1} 1 2,0,1"])
    with open(machine.put(SYSTEM, A), "r+b", buffering=0) as system:
        system.truncate((far + 2) * BLOCK)
        machine.updater(entries[SCRIPT].replace("system.patch.dat", "packed"), {**entries, "packed": first + second})
        system.seek(far * BLOCK)
        assert system.read() == B + C


def test_brotli_and_the_log_lines(machine):
    data = random.Random(1).randbytes(300 * BLOCK)
    system = machine.put(SYSTEM, A * 302)
    result = update(machine, block_package(["new 2,290,300", "new 2,0,290", "zero 2,300,301", "erase 2,301,302"],
                                           brotli.compress(data, quality=1), new_name="system.new.dat.br"))
    assert system.read_bytes() == data[10 * BLOCK:] + data[:10 * BLOCK] + bytes(2 * BLOCK)
    assert result.status[-4:-1] == ["set_progress 1.0000", f"log bytes_written_system: {301 * BLOCK}",
                                    "log bytes_stashed_system: 0"]


@pytest.mark.parametrize("data", [brotli.compress(A), brotli.compress(A + B)[:-3], b"\xff" * 20])
def test_bad_brotli(machine, data):
    machine.put(SYSTEM, C * 2)
    entries = block_package(["new 2,0,2"], data, new_name="new.br")
    machine.aborts(entries[SCRIPT], "line 5: new.br ", entries)


def imgdiff_case():
    old, new, patch = imgdiff((b"head", b"old" * 999, b""), (b"Head", b"new" * 999, b""))
    return imgdiff((b"head", b"old" * 999, bytes(BLOCK - len(old))), (b"Head", b"new" * 999, bytes(BLOCK - len(new))))


@pytest.mark.parametrize("offset, value, message", [
    (None, 0, None), (8, 2, "makes"), (8, 4, "unknown type"), (12, 1, "unknown type 1"), (24, 5000, "past the end"),
    (32, 1 << 20, "outside the patch"), (68, 5000, "inflates to"), (72, 1, "above the limit"), (84, 77, "zlib refuses"),
    (92, 1 << 31, "zlib refuses"), (84, 0, "more bytes"), (108, 1 << 20, "cut short"),
    (112, 1, "does not have the hash"),
])
def test_imgdiff(machine, offset, value, message):
    old, new, patch = imgdiff_case()
    patch = bytearray(patch)
    if message:
        struct.pack_into("<I", patch, offset, value)
    system = machine.put(SYSTEM, old)
    entries = block_package([f"imgdiff 3 {len(patch)} {sha1(old)} {sha1(new)} 2,0,1 1 2,0,1"], patches=b"pad" + patch)
    if message:
        assert "retry_update" in machine.aborts(entries[SCRIPT], message, entries, 115).status
    else:
        update(machine, entries)
    assert system.read_bytes() == (old if message else new)


@pytest.mark.parametrize("algorithm", ["sha1", "sha256"])
def test_compute_hash_tree(machine, algorithm):
    def level(data):
        slots = b"".join(hashlib.new(algorithm, b"\x5a" + data[at:at + BLOCK]).digest().ljust(32, b"\0")
                         for at in range(0, len(data), BLOCK))
        return slots + bytes(-len(slots) % BLOCK)

    data = random.Random(1).randbytes(130 * BLOCK)
    system = machine.put(SYSTEM, data + A * 3)
    command = f"compute_hash_tree 2,130,133 4,0,7,7,130 {algorithm} 5a "
    entries = block_package([command + "00" * 32])
    machine.aborts(entries[SCRIPT], "not what the list says", entries, 116)
    update(machine, block_package([command + level(level(level(data)))[:32].hex()]))
    assert system.read_bytes() == data + level(level(data)) + level(data)


@pytest.mark.parametrize("command, message", [
    ("zero 2,2,4", "has 3 blocks, but the transfer list needs 4"),
    ("zero 4,1,2", "line 6: '4,1,2' is not a range set"),
    ("zero 2,1,4294967298", "not a range set"),
    ("zero 2,1,2 more", "follows the end"),
    ("format 2,1,2", "unknown command"),
    ("new 2,1,2", "fewer blocks"),
    (f"move {sha1(B)} 2,1,3 1 2,1,2", "differ in size"),
    (f"move {sha1(B)} 2,2,3 1 - {sha1(B)}:2,1,2", "outside the source"),
    (f"move {sha1(B)} 2,2,3 1 -", "only 0 of"),
    (f"move {sha1(B)} 2,2,3 9999999 2,1,2", "above the limit"),
    (f"bsdiff 0 1 {sha1(B)} {sha1(A)} 2,2,3 1 2,1,2", "shorter than the transfer list needs"),
])
def test_a_bad_list_is_refused_before_the_first_write(machine, command, message):
    system = machine.put(SYSTEM, A + B + C)
    entries = block_package(["zero 2,0,1", command], verify=False)
    machine.aborts(entries[SCRIPT], message, entries)
    assert system.read_bytes() == A + B + C


@pytest.mark.parametrize("commands, message", [
    (["abort"], "says to abort"),
    ([f"move {sha1(A)} 2,2,3 1 2,1,2"], "damaged or has another build"),
    ([f"stash {sha1(A)} 2,1,2", f"move {sha1(A)} 2,2,3 1 - {sha1(A)}:2,0,1"], "damaged or has another build"),
])
def test_verify_writes_nothing(machine, commands, message):
    machine.put(SYSTEM, A + B + C)
    recorder = Recorder(machine.disk)
    result = update(machine, block_package(["zero 2,0,1", *commands]), env=recorder.environment(), check=False)
    assert message in result.stderr and "log error: 1000" in result.status
    assert not recorder.finish().operations


@pytest.mark.parametrize("failure, cause", [
    (Failure("write", 9, errno.EIO, "*/system"), 117),
    (Failure("sync", 5, errno.EIO, "*/system"), 117),
    (Failure("write", 4, errno.ENOSPC, "*/stash/*"), 101),
])
def test_an_io_error_is_retried_and_a_full_disk_is_not(machine, failure, cause):
    change = RandomUpdate(2)
    system = machine.put(SYSTEM, change.old)
    recorder = Recorder(machine.disk, fail=failure)
    result = machine.install(change.entries, env=recorder.environment(), check=False)
    assert {f"cause: {cause}", f"retry: {int(cause == 117)}"} < set(machine.record())
    assert (result.returncode == 0) == (cause == 117)
    if result.returncode:
        machine.install()
    assert system.read_bytes() == change.new


def record(machine, package=None):
    recorder = Recorder(machine.disk)
    machine.install(package, env=recorder.environment(without_leak_check()))
    return recorder.finish()


def assert_resumes(machine, recording, new, count):
    for _ in recording.crashes(count):
        machine.updater(env=without_leak_check())
        assert machine.path(SYSTEM).read_bytes() == new


@pytest.mark.parametrize("seed", range(2))
def test_power_cut(machine, seed):
    change = RandomUpdate(seed, size=32)
    machine.put(SYSTEM, change.old)
    recording = record(machine, change.entries)
    assert_resumes(machine, recording, change.new, 16)

    # Another cut, while the first is being made up for.
    recording.crash(len(recording.operations) // 2, seed)
    assert_resumes(machine, record(machine), change.new, 6)


@pytest.mark.parametrize("pattern", ["*/by-name/system", "*/stash/*.new", "*/stash/*-" + "?" * 16])
def test_a_sync_taken_out_is_caught(machine, pattern):
    change = RandomUpdate(0)
    machine.put(SYSTEM, change.old)
    with pytest.raises(AssertionError, match="damaged or has another build"):
        assert_resumes(machine, record(machine, change.entries).without_syncs(pattern), change.new, 40)


def test_a_stash_that_comes_back_outlives_its_first_free(machine):
    use = f"1 - {sha1(A)}:2,0,1"
    machine.put(SYSTEM, A + A + B + B)
    recording = record(machine, block_package([
        f"stash {sha1(A)} 2,0,1", "zero 2,0,1", f"move {sha1(A)} 2,2,3 {use}", f"free {sha1(A)}",
        f"stash {sha1(A)} 2,1,2", "zero 2,1,2", f"move {sha1(A)} 2,3,4 {use}", f"free {sha1(A)}"]))
    recording.crash(recording.find("zero")[-1])
    machine.put(SYSTEM, bytes(2 * BLOCK) + A + B)
    machine.install()
    assert machine.path(SYSTEM).read_bytes() == bytes(2 * BLOCK) + A + A


@pytest.mark.parametrize("folder", corpus_cases("recovery"))
def test_power_cut_in_the_corpus(machine, folder):
    case = CorpusCase(machine, folder)
    for _ in record(machine, case.zip).crashes(2):
        if machine.state.joinpath("last_install").exists() and machine.record()[1] == "1":
            case.assert_installed()
        machine.install(env=without_leak_check())
        case.assert_installed()


@pytest.mark.parametrize("style", ["patch_partition", "apply_patch"])
def test_power_cut_while_a_partition_is_patched(machine, style):
    old, new = A + B, C + A + b"longer"
    source, target = (f"{len(data)}:{sha1(data)}" for data in (old, new))
    if style == "apply_patch":
        image = f'"EMMC:{SYSTEM}:{source}:{target}"'
        script = (f'assert(apply_patch_check({image})); apply_patch({image}, "-", {sha1(new)}, {len(new)}, '
                  f'{sha1(old)}, package_extract_file(p))')
    else:
        pair = f'"EMMC:{SYSTEM}:{target}", "EMMC:{SYSTEM}:{source}"'
        script = f"assert(patch_partition_check({pair})); patch_partition({pair}, package_extract_file(p))"
    machine.put(SYSTEM, old + bytes(BLOCK))
    recording = record(machine, {SCRIPT: script, "p": bsdiff(old, new)})
    assert_resumes(machine, recording, new.ljust(3 * BLOCK, b"\0"), 4)
    recording.crash(recording.find("write", "*/system")[0])
    machine.put(SYSTEM, C + B + bytes(BLOCK))  # torn for certain
    machine.updater()
    assert machine.path(SYSTEM).read_bytes().startswith(new)
    machine.put(SYSTEM, C * 3)
    machine.refuses(None, "assert failed")
