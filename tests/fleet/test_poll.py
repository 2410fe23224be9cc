"""A static web server as the update server."""
import subprocess

import pytest
from jeepney import HeaderFields, new_method_return
from support.bus import Client
from support.common import KIB, TIMEOUT, program
from support.payloads import Payload, delta, flipped, full, noise

OLD, NEW = noise(256 * KIB, 2), noise(256 * KIB, 3)
OPTIONS = {"version": "2", "compatible": "acme gw/2", "timestamp": 200}
FULL, DELTA = Payload(full("root", NEW), **OPTIONS), Payload(delta("root", OLD, NEW), **OPTIONS)
FOLDER = "/acme%20gw%2F2"


@pytest.fixture
def polling(device, server):
    device.partition("root", len(NEW), OLD).set("Engine", Compatible=OPTIONS["compatible"], Version="1+a?b")
    device.set("Poll", URL=server.base + "/{compatible}/from-{version}.bin",
               FullURL=server.base + "/{compatible}/full.bin")
    server.publish(FULL, FOLDER + "/full.bin")
    return device


@pytest.mark.parametrize("settings, words", [({"Version": "2"}, "is running"), ({"BuildTime": 201}, "older")])
def test_if_newer_reads_only_the_metadata(device, server, settings, words):
    device.set("Engine", **settings).fit(FULL)
    device.start()
    assert words in device.ctl("apply", "--if-newer", server.publish(FULL)).stdout
    assert server.sent() == len(FULL.metadata) and not (device.state / "state").exists()
    device.assert_untouched()


def test_if_newer_knows_a_payload_without_a_version_by_its_images(device):
    device.partition("root", len(NEW), OLD)
    assert device.apply(Payload(delta("root", OLD, NEW)), "IF_NEWER=1") == 0
    same = Payload(full("root", NEW))
    assert device.apply(same, "IF_NEWER=1") == 53 and "waiting for a reboot" in device.client["LastErrorMessage"]
    device.assert_installed(same)
    device.reboot()
    assert device.apply(same, "IF_NEWER=1") == 53 and "is running" in device.client["LastErrorMessage"]
    assert device.apply(Payload(full("root", OLD)), "IF_NEWER=1") == 65


def test_a_newer_version_replaces_one_that_waits(device):
    assert device.apply(device.fit(FULL)) == 0
    assert device.apply(newer := Payload(full("root", OLD), version="3"), "IF_NEWER=1") == 0
    device.assert_installed(newer)


@pytest.mark.parametrize("has_delta", [True, False])
def test_the_delta_comes_first(polling, server, has_delta):
    if has_delta:
        server.publish(DELTA, FOLDER + "/from-1%2Ba%3Fb.bin")
    polling.set("Poll", Headers=polling.save(b"AUTHORIZATION=Bearer x\r\n", "headers")).start()
    assert "Reboot to finish" in polling.ctl("poll").stdout
    polling.assert_installed(FULL)
    assert server.sent("full.bin") == (0 if has_delta else len(FULL.data))
    assert all(r.headers["Authorization"] == "Bearer x" for r in server.requests)
    assert "waiting for a reboot" in polling.ctl("poll").stdout
    polling.reboot(Booted="A", Active="A", B="bad")
    assert "rolled back" in polling.ctl("poll").stdout


def test_a_delta_that_is_cut_off_is_not_traded_for_the_full_payload(polling, server):
    server.publish(DELTA, FOLDER + "/from-1%2Ba%3Fb.bin")
    server.always(cut_at=len(DELTA.data) // 2)
    polling.start()
    assert polling.ctl("poll", check=False).returncode == 1 and server.sent("full.bin") == 0


def test_an_unknown_placeholder(polling, server):
    polling.set("Poll", URL=server.base + "/{serial}").start()
    assert "{serial} is unknown" in polling.ctl("poll", check=False).stderr and not server.requests


@pytest.mark.parametrize("policy, clock, reboots", [("never", "03:00:00", False), ("now", "12:00:00", True),
                                                    ("window", "00:10:00", True), ("window", "12:00:00", False)])
def test_reboot_policy(polling, spawn, faked_clock, policy, clock, reboots):
    polling.set("Poll", Reboot=policy, RebootWindow="23:30-01:00").start()
    assert polling.apply(FULL) == 0
    logind = Client(polling.bus)
    logind.serve("org.freedesktop.login1")
    poll = spawn(program("update-enginectl"), "--config", polling.config, "poll", stderr=subprocess.PIPE, text=True,
                 env=polling.env | faked_clock(f"2030-01-01 {clock}"))
    if reboots:
        call = logind.next_call()
        assert call.header.fields[HeaderFields.member] == "Reboot"
        logind.connection.send(new_method_return(call))
    if policy == "window" and not reboots:
        assert any("opens in 11 h" in line for line in poll.stderr)
    else:
        assert poll.wait(TIMEOUT) == 0
    logind.has_daemon()
    assert not logind.calls


def test_a_faulty_delta_does_not_keep_the_full_payload_from_resuming(polling, server):
    server.publish(flipped(DELTA.data, len(DELTA.metadata) + 99), FOLDER + "/from-1%2Ba%3Fb.bin")
    server.hook = lambda r: "full" in r.path and setattr(r, "cut_at", len(FULL.metadata) + len(NEW) // 2)
    polling.start()
    assert polling.ctl("poll", check=False).returncode == 1
    server.recover()
    server.requests.clear()
    polling.ctl("poll")
    polling.assert_installed(FULL)
    assert server.sent() == len(FULL.data) - len(NEW) // 2 and not (polling.state / "faulty-delta").exists()
