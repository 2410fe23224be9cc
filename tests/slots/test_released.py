"""An update hands the state to a newer engine, and a rollback hands it back to the released one."""
import pytest
from support.common import KIB, MIB, RELEASED, program, run
from support.payloads import Payload, full, key, noise

pytestmark = [pytest.mark.skipif(not RELEASED, reason="the released commit is not in this clone"),
              pytest.mark.parametrize("old, new", [(RELEASED, None), (None, RELEASED)], ids=["forward", "backward"])]
V2, V3 = (Payload(full("root", noise(MIB, n)), version=str(n)) for n in (2, 3))


def come_up(device, engine, version, **changes):
    device.programs = engine
    device.set_version(version)
    return device.reboot(**changes)


@pytest.fixture
def installed(device, old):
    device.fit(V2)
    come_up(device, old, 1)
    assert device.apply(V2) == 0


def test_commit_and_go_on(device, installed, old, new):
    client = come_up(device, new, 2)
    assert (client["LastResult"], client["UpdateVersion"], client["PreviousVersion"]) == ("on-trial", "2", "1")
    client.call("MarkBootSuccessful")
    assert (client["LastResult"], client["Metrics"]["attempts"]) == ("successful", 1)
    assert device.apply(V2, "IF_NEWER=1") == 53 and device.apply(V3, "IF_NEWER=1") == 0
    come_up(device, old, 3).call("MarkBootSuccessful")
    assert (client["LastResult"], client["Slots"]) == ("successful", [("A", "good", "3"), ("B", "good", "2")])
    assert "corrupt" not in device.log()


@pytest.mark.parametrize("verbs, words", [(["mark-bad"], "health check"), (["mark-good", "rollback"], "requested")])
def test_go_back(device, installed, old, new, verbs, words):
    come_up(device, new, 2)
    for verb in verbs:
        device.ctl(verb)
    client = come_up(device, old, 1)
    client.call("MarkBootSuccessful")
    for engine in old, new:
        come_up(device, engine, 1)
        assert (client["BootedSlot"], client["LastResult"]) == ("A", "rolled-back")
        assert words in client["LastResultReason"] and device.apply(V2, "IF_NEWER=1") == 53


def test_resume_and_activate(device, server, old, new):
    url = server.publish(device.fit(V2))
    server.hang_at(len(V2.metadata) + MIB // 2)
    come_up(device, old, 1)
    device.begin(url)
    device.wait_for_checkpoint(8)
    device.kill()
    server.recover()
    server.requests.clear()
    come_up(device, new, 1)
    assert device.apply(url, "SWITCH_SLOT_ON_REBOOT=0", *V2.properties()) == 52
    assert server.sent() == len(V2.data) - MIB // 2
    come_up(device, old, 1)
    device.ctl("activate")
    device.assert_installed(V2)


def test_default_payloads(device, old, new):
    before = noise(512 * KIB)
    after = before[100:] + noise(100, 2)
    device.programs = old
    for options in [], [f"--old=root={device.save(before, 'old.img')}"]:
        device.partition("root", len(after), before).set_boot()
        run(program("update-payload", new), "create", f"--new=root={device.save(after, 'new.img')}", *options,
            "--key", device.save(key().private_pem, "key"), "-o", device.folder / "update.bin")
        assert device.sideload(device.folder / "update.bin").code == 0 and device.read("root") == after
