"""At any point of a power cut, from the install to the end of the merge, the device boots one whole system."""
import pytest
from support.common import KIB, MIB
from support.payloads import SOURCE_COPY, ZERO, Op, Payload, delta, full, noise, sha256
from support.powercut import Recorder
from support.snapshots import boot, commit, stored

OLD = {"root": noise(MIB, 1), "usr": noise(256 * KIB, 2), "kernel": noise(64 * KIB, 3)}
NEW = {"root": OLD["root"][:256 * KIB] + OLD["root"][768 * KIB:] + bytes(256 * KIB) + noise(256 * KIB, 4),
       "usr": noise(256 * KIB, 5), "kernel": noise(64 * KIB, 6)}


def make_payload():
    """In the root, blocks stay, move from where the merge overwrites them, become zero, and are new."""
    root = delta("root", OLD["root"], NEW["root"], 64)
    root.ops[1] = Op(SOURCE_COPY, [(64, 64)], source=[(192, 64)], source_hash=sha256(OLD["root"][768 * KIB:]))
    root.ops[2] = Op(ZERO, [(128, 64)])
    return Payload(root, full("usr", NEW["usr"]), full("kernel", NEW["kernel"]))


@pytest.fixture
def update(device):
    device.env["ASAN_OPTIONS"] = "detect_leaks=0"
    device.one_copy("root", MIB, OLD["root"]).one_copy("usr", 256 * KIB, OLD["usr"])
    device.partition("kernel", 64 * KIB, OLD["kernel"]).set_boot(B="bad")
    return device.save(make_payload())


def start_system(device, slot=None):
    seen = boot(device, slot)
    return seen if isinstance(seen, str) else seen | {"kernel": device.read("kernel", device.boot()["Booted"] == "B")}


def check_after_crash(device, update, may_be):
    before = device.boot()
    seen = start_system(device, "A" if before["Active"] == "B" else "B")
    whole = isinstance(seen, str) or seen in (OLD, NEW) or not (device.disk / "update-engine.marker").exists()
    assert whole, "a bootloader that revives the other slot gets a mixed system"
    device.set_boot(**before)

    seen = start_system(device)
    whole = seen in may_be
    assert whole, seen if isinstance(seen, str) else "a mixed system"
    if seen == OLD:
        if may_be == [OLD]:
            assert commit(device) == 62 and stored(device) == 0
            return device.stop()
        assert device.sideload(update).code == 0, "the next attempt failed"
        start_system(device)
    assert commit(device) == 0 and stored(device) == 0
    device.stop()
    merged = all(path.read_bytes() == NEW[name] for name, path in device.origins.items())
    assert merged, "the merge went wrong"


def record_daemon(device):
    recorder = Recorder(device.disk)
    device.start(**recorder.environment({"ASAN_OPTIONS": "detect_leaks=0"}))
    commit(device)
    device.stop()
    return recorder.finish()


def record_merge(device, update):
    assert device.sideload(update).code == 0
    boot(device)
    return record_daemon(device)


def test_install(device, update):
    recorder = Recorder(device.disk)
    assert device.sideload(update, env=recorder.environment(device.env)).code == 0
    recording = recorder.finish()
    assert not set(device.origins.values()) & recording.opened_for_writing
    for crash in recording.crashes(8):
        check_after_crash(device, update, [OLD, NEW])


def test_trial_and_merge(device, update):
    for crash in record_merge(device, update).crashes(12):
        check_after_crash(device, update, [NEW])


def test_rollback(device, update):
    assert device.sideload(update).code == 0
    device.reboot().call("MarkBootFailed", "s", "")
    boot(device)
    for crash in record_daemon(device).crashes(5):
        check_after_crash(device, update, [OLD])


@pytest.mark.parametrize("pattern", ["*/disk/root", "*/update-engine.marker"])
def test_a_sync_that_is_taken_out_is_caught(device, update, pattern):
    recording = record_merge(device, update)
    point = len(recording.operations) if "root" in pattern else recording.find("sync", "*/disk/root")[0]
    with pytest.raises(AssertionError, match="mixed system"):
        for seed in range(40):
            recording.without_syncs(pattern).crash(point, seed)
            check_after_crash(device, update, [NEW])
