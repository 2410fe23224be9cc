"""A static web server as the update server."""
import hmac
import subprocess

import pytest
from support.common import KIB, TIMEOUT, needs_root, program, run, seeing
from support.hooks import LATER, NO, Hooks
from support.logind import Logind
from support.payloads import Payload, delta, flipped, full, noise

OLD, NEW = noise(256 * KIB, 2), noise(256 * KIB, 3)
OPTIONS = {"version": "2", "compatible": "acme gw/2", "timestamp": 200}
FULL, DELTA = Payload(full("root", NEW), **OPTIONS), Payload(delta("root", OLD, NEW), **OPTIONS)
FOLDER = "/acme%20gw%2F2"
DELTA_PATH = FOLDER + "/from-1%2Ba%3Fb.bin"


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
    before = (device.state / "state").stat().st_mtime_ns
    assert words in device.ctl("apply", "--if-newer", server.publish(FULL)).stdout
    assert server.sent() == len(FULL.metadata) and (device.state / "state").stat().st_mtime_ns == before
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
        server.publish(DELTA, DELTA_PATH)
    polling.set("Poll", Headers=polling.save(b"AUTHORIZATION=Bearer x\r\n", "headers")).start()
    assert "Reboot to finish" in polling.ctl("poll").stdout
    polling.assert_installed(FULL)
    assert server.sent("full.bin") == (0 if has_delta else len(FULL.data))
    assert all(r.headers["Authorization"] == "Bearer x" for r in server.requests)
    assert "waiting for a reboot" in polling.ctl("poll").stdout
    polling.reboot(Booted="A", Active="A", B="bad")
    assert "rolled back" in polling.ctl("poll").stdout


def answer_delta(server, **changes):
    server.requests.clear()
    server.hook = lambda r: "from-" in r.path and vars(r).update(changes)


def fails_without_the_full_payload(device, server):
    return device.ctl("poll", check=False).returncode == 1 and server.sent("full.bin") == 0


@pytest.fixture
def begun(polling, server):
    """A device that has most of the delta."""
    server.publish(DELTA, DELTA_PATH)
    answer_delta(server, cut_at=len(DELTA.data) * 85 // 100)
    polling.set("Network", Retries=0).start()
    assert fails_without_the_full_payload(polling, server)
    return polling


PORTAL = {"status": 200, "data": b"<html>" * 9, "start": 0, "end": 54}


@pytest.mark.parametrize("faults", [[{"cut_at": 0}] * 3, [{"status": 503}] * 3, [{"status": 403}], [{"status": 404}],
                                    [PORTAL], [{"status": 403}, {"cut_at": len(DELTA.metadata)}, {"status": 403}]])
def test_a_passing_fault_does_not_cost_a_delta_its_progress(begun, server, faults):
    for fault in faults:
        answer_delta(server, **fault)
        assert fails_without_the_full_payload(begun, server)
    answer_delta(server)
    begun.ctl("poll")
    begun.assert_installed(FULL)
    assert server.sent() < len(DELTA.data) // 2 and not list(begun.state.glob("*-delta"))


def test_refusals_of_both_payloads_do_not_count_against_the_delta(begun, server):
    server.always(status=403)
    for _ in range(2):
        assert fails_without_the_full_payload(begun, server)
    answer_delta(server, status=403)
    assert fails_without_the_full_payload(begun, server)


@pytest.mark.parametrize("status", [403, 404])
def test_a_delta_that_stays_away_is_given_up(begun, server, status):
    answer_delta(server, status=status)
    assert fails_without_the_full_payload(begun, server)
    begun.ctl("poll")
    begun.assert_installed(FULL)


@pytest.mark.parametrize("fault, given_up", [({"status": 403}, True), ({"status": 400}, True), (PORTAL, True),
                                             ({"status": 503}, False), ({"cut_at": 0}, False)])
def test_only_a_missing_or_unusable_delta_is_passed_over(polling, server, fault, given_up):
    server.publish(DELTA, DELTA_PATH)
    answer_delta(server, **fault)
    polling.set("Network", Retries=0).start()
    assert polling.ctl("poll", check=False).returncode == (not given_up)
    assert server.sent("full.bin") == given_up * len(FULL.data)


def test_a_delta_that_is_damaged_on_the_way_is_asked_for_again(polling, server):
    server.publish(DELTA, DELTA_PATH)
    damaged = [flipped(DELTA.data, len(DELTA.data) * 3 // 4)]
    server.hook = lambda r: r.start == len(DELTA.metadata) and damaged and setattr(r, "data", damaged.pop())
    polling.start()
    polling.ctl("poll")
    polling.assert_installed(FULL)
    assert not damaged and server.sent("full.bin") == 0


def written(folder):
    return {path: path.stat().st_mtime_ns for path in folder.iterdir() if path.stat().st_size}


@pytest.mark.parametrize("status, has_full", [(404, True), (403, True), (404, False), (403, False)])
def test_a_device_that_is_up_to_date_says_one_line(polling, server, status, has_full):
    polling.set("Engine", Version="2").set("Poll", **{} if has_full else {"FullURL": ""}).start()
    answer_delta(server, status=status)
    polling.client.properties()
    before, files = polling.log(), written(polling.state)
    result = polling.ctl("poll")
    for text in result.stdout + result.stderr, polling.log().removeprefix(before):
        assert text.count("\n") == 1 and "nothing to do" in text and "Error" not in text
    assert written(polling.state) == files
    polling.client.properties()
    assert set(polling.client.bodies("PayloadApplicationComplete")) == {(53,)}


def test_a_server_that_answers_again_clears_the_last_error(polling, server):
    polling.set("Engine", Version="2").set("Network", Retries=0).start()
    server.always(status=503)
    polling.ctl("poll", check=False)
    assert (polling.client["LastErrorCode"], polling.status()["last_http_status"]) == (9, 503)
    server.recover()
    polling.ctl("poll")
    assert polling.reboot()["LastErrorCode"] == 0


@pytest.mark.parametrize("name, status", [("/{version}.bin?token=1", 403), ("/latest.bin", 404)])
def test_a_refusal_that_may_be_a_mistake_is_an_error(polling, server, name, status):
    polling.set("Poll", URL=server.base + name, FullURL="").start()
    server.always(status=status)
    assert "Error 9" in polling.ctl("poll", check=False).stderr


def test_an_unknown_placeholder(polling, server):
    polling.set("Poll", URL=server.base + "/{serial}").start()
    assert "{serial} is unknown" in polling.ctl("poll", check=False).stderr and not server.requests


@pytest.mark.parametrize("stage, answer, status", [("download", LATER, 0), ("switch", LATER, 0), ("switch", NO, 1)])
def test_a_hook_does_not_cost_the_delta(polling, server, stage, answer, status):
    hooks = Hooks(polling)
    hooks.add(**{stage: f"echo mid-job; exit {answer}"})
    server.publish(DELTA, DELTA_PATH)
    polling.start()
    for _ in range(3):
        result = polling.ctl("poll", check=False)
        assert result.returncode == status and f"the {stage}: mid-job" in result.stdout + result.stderr
    hooks.add()
    polling.ctl("poll")
    assert {request.path for request in server.requests} == {DELTA_PATH}
    assert server.sent() < len(DELTA.data) + 3 * len(DELTA.metadata) + KIB
    polling.assert_installed(DELTA)


@pytest.fixture
def installed(polling, spawn, faked_clock):
    """Installs an update, starts a poll with these settings, and returns it with logind."""
    def start(clock, **settings):
        polling.set("Poll", RebootWindow="23:30-01:00", **settings).start()
        assert polling.apply(FULL) == 0
        logind = Logind(polling.bus)
        return spawn(program("update-enginectl"), "--config", polling.config, "poll", stderr=subprocess.PIPE,
                     text=True, env=polling.env | faked_clock(clock) | {"TZ": "UTC"}), logind
    return start


def next_wait(poll):
    return next(line for line in poll.stderr if "The reboot waits for" in line)


@pytest.mark.parametrize("policy, clock", [("never", "2030-01-01 00:10:00"), ("now", "1970-01-01 12:00:00"),
                                           ("window", "2030-01-01 00:10:00")])
def test_reboot_policy(installed, policy, clock):
    poll, logind = installed(clock, Reboot=policy)
    if policy != "never":
        logind.tell_locks(("shutdown", "delay"), ("sleep:idle", "block"))
        logind.answer("Reboot")
    assert poll.wait(TIMEOUT) == 0 and not logind.was_called()


@pytest.mark.parametrize("clock, built, words", [
    ("2030-01-01 12:00:00", 0, "the window from 23:30 to 01:00, which opens in 11 h"),
    ("1970-01-01 00:10:00", 0, "the clock to be set: it says 1970-01-01"),
    ("2026-01-01 00:10:00", 1800000000, "the clock to be set: it says 2026-01-01")])
def test_the_window_needs_the_right_time(polling, installed, clock, built, words):
    polling.set("Engine", BuildTime=built, AllowDowngrade="yes")
    poll, logind = installed(clock, Reboot="window")
    assert words in next_wait(poll) and not logind.was_called()


@pytest.mark.parametrize("policy, mode, withdrawn", [("now", "block", False), ("window", "block-weak", True)])
def test_a_reboot_waits_for_an_inhibitor_even_of_root(polling, installed, policy, mode, withdrawn):
    poll, logind = installed("2030-01-01 00:10:00", Reboot=policy)
    logind.tell_locks(("sleep:shutdown", mode))
    assert "backup, which inhibits it: Copying" in next_wait(poll)
    if withdrawn:
        polling.ctl("reset")
    logind.tell_locks()
    if not withdrawn:
        logind.tell_locks()
        logind.answer("Reboot")
    assert poll.wait(TIMEOUT) == 0 and not logind.was_called()


def test_a_reboot_waits_for_a_hook_and_then_looks_at_the_locks_again(polling, installed):
    hooks = Hooks(polling)
    hooks.add(reboot=f"echo printing; exit {LATER}")
    poll, logind = installed("2030-01-01 00:10:00", Reboot="now")
    logind.tell_locks()
    assert "the hook app: printing" in next_wait(poll) and hooks.hold() == ("app", "reboot", "later", "printing")
    hooks.add()
    logind.tell_locks()
    logind.tell_locks(("shutdown", "block"))
    assert "backup" in next_wait(poll) and polling.client["HeldBy"] == ""
    for _ in range(4):
        logind.tell_locks()
    logind.answer("Reboot")
    assert poll.wait(TIMEOUT) == 0


@pytest.mark.parametrize("withdrawn", [False, True])
def test_no_reboot_after_a_no_or_if_the_update_goes_while_a_hook_runs(polling, installed, withdrawn):
    polling.connect()
    reset = f"DBUS_SYSTEM_BUS_ADDRESS={polling.bus.address} {program('update-enginectl')} reset"
    Hooks(polling).add(reboot=reset if withdrawn else f"echo not on Fridays; exit {NO}")
    poll, logind = installed("2030-01-01 00:10:00", Reboot="now")
    logind.tell_locks()
    assert poll.wait(TIMEOUT) == (0 if withdrawn else 1) and not logind.was_called()
    assert withdrawn or "The hook app refuses the reboot: not on Fridays" in poll.stderr.read()


@needs_root
def test_no_reboot_loop_where_the_state_does_not_last_and_the_switch_is_ignored(polling, mount):
    mount("-t", "tmpfs", "tmpfs", polling.state)
    polling.set("Poll", Reboot="now").start()
    logind = Logind(polling.bus)
    assert polling.apply(FULL) == 0
    polling.stop()
    for path in polling.state.iterdir():
        path.unlink()
    assert polling.reboot(Booted="A")["LastResult"] == "need-reboot"
    assert "Not rebooting" in polling.ctl("poll", check=False, timeout=30).stderr and not logind.was_called()


def bucket_with(device, server, machine_id):
    run(*seeing(device.save(machine_id.encode(), "machine-id"), "/etc/machine-id"),
        program("update-enginectl"), "--config", device.config, "poll", env=device.env, check=False)
    return int(server.requests.pop().path[1:])


@needs_root
@pytest.mark.parametrize("first", ["0123456789abcdef0123456789abcdef\n", ""])
def test_the_bucket_outlives_the_machine_id(device, server, first):
    device.partition().set("Poll", URL=server.base + "/{bucket}").start()
    bucket = bucket_with(device, server, first)
    if first:
        # As systemd derives it, and as devices in the field have it.
        digest = hmac.digest(bytes.fromhex(first), bytes.fromhex("5c1e8a47d0934b6fa27d31e40bc8956a"), "sha256")
        assert bucket == int.from_bytes(digest[:4], "big") % 100
    assert [bucket_with(device, server, digit * 32 + "\n") for digit in "12"] == [bucket] * 2


def test_a_faulty_delta_does_not_keep_the_full_payload_from_resuming(polling, server):
    server.publish(flipped(DELTA.data, len(DELTA.metadata) + 99), DELTA_PATH)
    server.hook = lambda r: "full" in r.path and setattr(r, "cut_at", len(FULL.metadata) + len(NEW) // 2)
    polling.start()
    assert polling.ctl("poll", check=False).returncode == 1
    for status in 503, 403, 503:
        server.always(status=status)
        assert polling.ctl("poll", check=False).returncode == 1
    server.recover()
    server.requests.clear()
    polling.ctl("poll")
    polling.assert_installed(FULL)
    assert server.sent() == len(FULL.data) - len(NEW) // 2 and not (polling.state / "faulty-delta").exists()
