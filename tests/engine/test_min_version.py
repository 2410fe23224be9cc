"""A release that a device must pass through."""
import pytest
from support.common import KIB, RELEASED, program, run
from support.generator import create, fields, info, refused, split, tool, write
from support.payloads import Payload, full, key, noise

OLD = noise(64 * KIB)
NEW = OLD[100:] + noise(100, 2)
needs_released = pytest.mark.skipif(not RELEASED, reason="the released commit is not in this clone")


@pytest.fixture
def make(device):
    write(device.folder / "old/root.img", OLD)
    write(device.folder / "new/root.img", NEW)
    device.partition("root", len(NEW), OLD)
    signer = device.save(key().private_pem, "key")
    return lambda *options, **more: create(device.folder, "--key", signer, *options, **more)


@pytest.mark.parametrize("old", [False, True], ids=["full", "delta"])
def test_a_device_cannot_skip_the_release(device, make, old):
    payload = make("--image-version=3", "--min-version=2.10", old=old)
    device.set_version("2.9")
    for headers in [], ["FORCE=1"], ["IF_NEWER=1"]:
        assert device.apply(payload, *headers) == 6
        assert "needs version 2.10 or later, and this system is version 2.9" in device.client["LastErrorMessage"]
    assert "2.10" in device.ctl("verify", payload, check=False).stderr
    device.set_version(None)
    result = device.sideload(payload)
    assert result.code == 6 and "2.10 or later, and this system has no version" in result.stderr
    device.assert_untouched()
    device.set_version("2.10")
    device.reboot()
    assert device.apply(payload, "SWITCH_SLOT_ON_REBOOT=0") == 52 and device.ctl("activate")
    assert device.read("root") == NEW


def test_a_poll_fails_until_the_server_has_the_step(device, make, server):
    device.set_version("1")
    device.set("Poll", URL=server.base + "/from-{version}.bin", FullURL=server.base + "/full.bin").start()
    server.publish(make("--image-version=3", "--min-version=2").read_bytes(), "/full.bin")
    result = device.ctl("poll", check=False)
    assert result.returncode == 1 and "needs version 2 or later" in result.stderr
    before = (device.state / "state").stat().st_mtime_ns
    assert device.ctl("poll", check=False).returncode == 1 and (device.state / "state").stat().st_mtime_ns == before
    server.publish(make("--image-version=2").read_bytes(), "/from-1.bin")
    device.ctl("poll")
    assert device.client["UpdateVersion"] == "2"


def test_the_tools_know_of_it(device, make):
    assert info(make())["min_version"] is None
    payload = make("--min-version", "2~rc1")
    tool("sign", payload, "--key", device.folder / "key", "-o", payload)
    assert info(payload).items() >= {"min_version": "2~rc1", "minor_version": 10000, "kind": "full"}.items()
    assert "Min version:  2~rc1\n" in tool("info", payload).stdout
    assert "version 2~rc1 or later" in tool("verify", payload).stdout


@pytest.mark.parametrize("options, words", [
    (["--min-version="], "--min-version takes"), (["--min-version=>=2"], "--min-version takes"),
    (["--min-version=2, 3"], "--min-version takes"), (["--min-version=..."], "--min-version takes"),
    (["--min-version=3", "--image-version=3"], "not older"), (["--min-version=10", "--image-version=9"], "not older"),
    (["--min-version=2", "--android"], "Android")])
def test_create_refuses(tmp_path, options, words):
    assert words in refused("create", "--new=root=image", "-o", tmp_path / "out", *options, status=2)


def test_the_mark_for_old_engines_is_nothing_by_itself(device):
    assert device.sideload(device.fit(Payload(full("root", NEW), minor=10000))).code == 45


def without_stripe_hash(payload):
    metadata, _, data, _ = split(payload)
    manifest = fields(metadata[24:])
    partition = fields(manifest.pop(13)[0])
    image = fields(partition.pop(7)[0])
    image.pop(10040, None)
    return manifest, partition, image, data


@needs_released
@pytest.mark.parametrize("old", [False, True], ids=["full", "delta"])
def test_the_released_engine_refuses_it_and_nothing_else_has_changed(device, make, old):
    device.programs = RELEASED
    device.set_version("2")
    assert device.sideload(make("--min-version=2", old=old)).code == 45
    device.assert_untouched()

    ours, theirs = make("--image-version=3", old=old), device.folder / "released.bin"
    assert device.sideload(ours).code == 0 and device.read("root") == NEW
    run(program("update-payload", RELEASED), "create", "--new=root=new/root.img", "--key=key", "--image-version=3",
        *["--old=root=old/root.img"] * old, "-o", theirs, cwd=device.folder)
    assert without_stripe_hash(ours) == without_stripe_hash(theirs)
