"""Omaha against the test's Nebraska, and with it the round that every server with orders shares."""
import signal
import subprocess

import pytest
from support.common import KIB, MIB, TIMEOUT, fill, needs_root, program, wait_for
from support.hooks import LATER, NO, Hooks
from support.logind import Logind
from support.nebraska import APP_ID, Nebraska
from support.payloads import Payload, delta, flipped, full, key, noise
from support.server import make_certificate

OLD, NEW = noise(64 * KIB, 2), noise(64 * KIB, 3)
FULL, DELTA = (Payload(part, version="2.0.0") for part in (full("root", NEW, 2), delta("root", OLD, NEW, 2)))
SUCCESS = ("complete", 0, "2.0.0", "1.0.0")
NAME = "gw <1> & \"2\""


def failure(code, version="1.0.0"):
    return ("error", code, version, "1.0.0")


@pytest.fixture
def nebraska(device):
    server = Nebraska()
    device.partition("root", len(NEW), OLD).set_version("1.0.0")
    device.set("Network", Retries=0).set("Omaha", URL=server.url, AppId=APP_ID, Id=NAME)
    yield server
    server.close()
    assert not server.faults


def seen(nebraska):
    return nebraska.instances[NAME]


def fails(device):
    result = device.ctl("poll", check=False)
    assert result.returncode == 1, result.stderr
    return result.stderr


def install(device, nebraska, *payloads):
    nebraska.release("2.0.0", *payloads or [FULL])
    device.start()
    device.ctl("poll")
    device.assert_installed(FULL)


def boot_into(device, version, **changes):
    device.set_version(version)
    return device.reboot(**changes)


@pytest.fixture
def start_poll(device, spawn):
    return lambda *flags: spawn(program("update-enginectl"), "--config", device.write_config(), "poll", *flags,
                                env=device.env, stderr=subprocess.PIPE, text=True)


def test_success_comes_only_after_mark_good_and_floors_come_one_at_a_time(device, nebraska):
    nebraska.release("2.0.0", FULL, floor=True)
    nebraska.release("3.0.0", Payload(full("root", OLD), version="3.0.0"))
    device.start()
    for _ in range(2):
        assert "waits for a reboot" in device.ctl("poll").stderr
    assert seen(nebraska).events == ["downloading", "downloaded", "installed"]
    client = boot_into(device, "2.0.0")
    assert "on trial" in device.ctl("poll").stderr and seen(nebraska).state == "installed"
    client.call("MarkBootSuccessful")
    device.ctl("poll")
    assert seen(nebraska).results == [SUCCESS] and seen(nebraska).state == "installed"
    assert device.read("root", 0) == OLD and client["UpdateVersion"] == "3.0.0"


@pytest.mark.parametrize("fate, code", [("marked bad", 62), ("wrong version", 52), ("ignored", 52),
                                        ("reset", 48), ("replaced", 48)])
def test_an_update_that_does_not_stay_is_a_failure_and_is_not_installed_again(device, nebraska, fate, code):
    install(device, nebraska)
    version = {"wrong version": "1.5.0", "replaced": "1.7.0"}.get(fate, "1.0.0")
    if fate == "marked bad":
        boot_into(device, "2.0.0").call("MarkBootFailed", "s", "no network")
        device.ctl("poll")
        assert not seen(nebraska).results
        boot_into(device, version)
    elif fate == "reset":
        device.client.call("ResetStatus")
    elif fate in ("wrong version", "replaced"):
        assert fate != "replaced" or device.apply(Payload(full("root", OLD), version=version), "IF_NEWER=1") == 0
        boot_into(device, version).call("MarkBootSuccessful")
    else:
        device.reboot(Booted="A")
    nebraska.requests.clear()
    said = device.ctl("poll").stderr
    assert seen(nebraska).results == [failure(code, version)] and (fate != "marked bad" or "no network" in said)
    device.ctl("poll")
    assert seen(nebraska).results == [failure(code, version)] * 2 and not nebraska.requests


def test_no_success_while_the_boot_state_cannot_be_read(device, nebraska):
    install(device, nebraska)
    boot_into(device, "2.0.0", B="damaged")
    assert "boot state is unknown" in fails(device) and not seen(nebraska).results


def test_a_package_that_still_holds_the_running_version_is_a_failure(device, nebraska):
    nebraska.release("2.0.0", Payload(full("root", OLD), version="1.0.0"))
    device.start()
    device.ctl("poll", check=False)
    assert seen(nebraska).results == [failure(53)]


def test_a_file_that_is_replaced_while_its_order_waits(device, nebraska):
    hooks = Hooks(device)
    hooks.add(download=f"exit {LATER}")
    package = nebraska.release("2.0.0", Payload(full("root", noise(len(NEW), 7)), version="2.0.0"))
    device.start()
    device.ctl("poll")
    nebraska.publish(FULL, "/files/" + package.names[0])
    hooks.add(download="exit 0")
    device.ctl("poll")
    boot_into(device, "2.0.0").call("MarkBootSuccessful")
    device.ctl("poll")
    assert seen(nebraska).results == [SUCCESS] and device.read("root") == NEW


def test_a_verdict_waits_through_reboots_for_a_server_that_accepts_it(device, nebraska):
    install(device, nebraska)
    boot_into(device, "2.0.0").call("MarkBootSuccessful")
    for answer in (503, {}, b""), (200, {}, b"<!DOCTYPE html><html/>"), (200, {}, b""):
        nebraska.before = lambda *request: answer
        assert "verdict is kept" in fails(device)
    nebraska.before = lambda *request: None
    nebraska.track = "renamed"
    assert "error-failedToRetrieveUpdatePackageInfo" in fails(device)
    # The record forgets the update, and the verdict must not.
    assert device.apply(Payload(full("root", OLD), version="3.0.0")) == 0
    boot_into(device, "3.0.0")
    nebraska.track = "stable"
    device.ctl("poll")
    assert seen(nebraska).results == [("complete", 0, "3.0.0", "1.0.0")]


def test_lost_events_do_not_let_a_check_on_trial_pass_for_success(device, nebraska):
    nebraska.before = lambda handler, body: (503, {}, b"") if b"<event" in body else None
    install(device, nebraska)
    boot_into(device, "2.0.0")
    device.ctl("poll")
    assert seen(nebraska).state == "granted"


def test_the_delta_that_fits_is_chosen(device, nebraska):
    other = Payload(delta("root", noise(len(OLD), 9), NEW), version="2.0.0")
    stranger = Payload(full("root", OLD), version="2.0.0", keys=[key("stranger")])
    install(device, nebraska, b"Release notes" * 9, stranger, other, FULL, DELTA)
    assert [nebraska.sent(f"0-{i}") for i in (2, 3)] == [len(other.metadata), len(FULL.metadata)]
    assert nebraska.sent("0-4") >= len(DELTA.data)


def test_a_faulty_delta_gives_way_to_the_full_payload(device, nebraska):
    install(device, nebraska, FULL, flipped(DELTA.data, len(DELTA.metadata) + 9))


@pytest.mark.parametrize("fault, code", [("damaged", 29), ("unsigned", 39), ("missing", 9), ("local", 1),
                                         ("no files", 1), ("two releases", 1), ("same version", 53)])
def test_a_bad_package_is_a_failure_until_it_is_mended(device, nebraska, fault, code):
    bad = {"damaged": flipped(FULL.data, len(FULL.metadata) + 9), "unsigned": Payload(full("root", NEW), keys=[])}
    package = nebraska.release("2.0.0", bad.get(fault, FULL))
    if fault == "two releases":
        nebraska.release("2.0.0", DELTA, Payload(full("root", OLD), version="2.0.0"))
    elif fault == "local":
        package.codebase, package.names = f"file://{device.folder}/", [device.save(FULL).name]
    elif fault in ("missing", "no files"):
        package.names = ["gone.bin"] * (fault == "missing")
    device.start()
    if fault == "same version":
        assert device.apply(Payload(full("root", OLD), version="1.0.0")) == 0
        device.reboot().call("MarkBootSuccessful")
        nebraska.release("2.0.0", Payload(full("root", NEW), version="1.0.0"))
    device.ctl("poll", check=False)
    assert seen(nebraska).results == [failure(code)]
    nebraska.release("2.0.0", FULL)
    device.ctl("poll")
    assert seen(nebraska).state == "installed"


def test_a_download_resumes_though_the_server_does_not_repeat_its_url(device, nebraska):
    nebraska.release("2.0.0", FULL)
    nebraska.always(cut_at=len(FULL.data) * 3 // 4)
    device.start()
    assert "broke" in fails(device) and seen(nebraska).state == "downloading"
    nebraska.recover()
    nebraska.requests.clear()
    device.reboot()
    device.ctl("poll")
    device.assert_installed(FULL)
    assert nebraska.sent() < len(FULL.data) * 2 // 3 and not seen(nebraska).results


def test_a_download_that_gets_nowhere_ends_as_a_failure(device, nebraska, start_poll):
    nebraska.release("2.0.0", FULL)
    nebraska.always(status=503)
    device.set("Poll", Interval="1ms").start()
    start_poll("--loop")
    wait_for(lambda: nebraska.instances and seen(nebraska).results)
    assert seen(nebraska).results[0] == failure(9) and len(nebraska.requests) >= 20


def test_throttling_is_no_error(device, nebraska):
    device.start()
    assert "noPackageFound" in device.ctl("poll").stderr
    nebraska.release("2.0.0", FULL)
    for nebraska.policy in ("maxUpdatesPerPeriodLimitReached", "maxConcurrentUpdatesLimitReached",
                            "maxTimedOutUpdatesLimitReached", "updatesDisabled"):
        assert nebraska.policy in device.ctl("poll").stderr
    device.assert_untouched()


def test_a_device_that_forgot_its_update_frees_itself(device, nebraska):
    install(device, nebraska)
    (device.state / "order").write_text("junk")
    assert "does not remember" in device.ctl("poll").stderr and seen(nebraska).state == "error"
    device.ctl("poll")
    assert seen(nebraska).state == "installed" and device.client["Metrics"]["attempts"] == 1


def test_replies_that_are_not_omaha(device, nebraska):
    app = f'<response><app appid="{APP_ID}" status="%s">%s</app></response>'
    device.start()
    for reply, words in [(b" " * (MIB + 1), "larger than the limit"), (b"<response>", "not Omaha"),
                         (b"<a>" * 99, "nested too deeply"), (b"<response><app appid='x'/></response>", "nothing of"),
                         (b'<!DOCTYPE r [<!ENTITY a "b">]><response>&a;</response>', "document type"),
                         ((app % ("ok", "")).encode(), "without an update check"),
                         ((app % ("a&#10;b%s", "")).encode(), "answered a?b%s")]:
        nebraska.before = lambda *request: (200, {}, reply)
        assert words in fails(device)
    nebraska.before = lambda *request: (200, {f"X-{i}": "x" * 50 * KIB for i in range(21)}, b"")
    assert "it is empty" not in fails(device)
    device.assert_untouched()


def test_a_redirect_keeps_the_request_and_tls_is_that_of_network(device, nebraska, tmp_path):
    authority = make_certificate(tmp_path, "ca")
    front = Nebraska(make_certificate(tmp_path, "server", authority))
    front.context.load_verify_locations(authority[0])
    front.context.verify_mode = 2
    front.before = lambda handler, body: (302, {"Location": front.url}, b"") if handler.path == "/old" else None
    certificate, private_key = make_certificate(tmp_path, "client", authority)
    device.set("Omaha", URL=front.base + "/old").start()
    assert "not trusted" in fails(device)
    device.set("Network", CABundle=authority[0], ClientCertificate=certificate, ClientKey=private_key).ctl("poll")
    front.close()
    assert NAME in front.instances


@pytest.mark.parametrize("stage", ["download", "switch"])
def test_a_hook_delays_an_order_or_fails_it(device, nebraska, stage):
    hooks = Hooks(device)
    hooks.add(**{stage: f"echo printing; exit {LATER}"})
    nebraska.release("2.0.0", FULL)
    device.start()
    assert "printing" in device.ctl("poll").stderr and not seen(nebraska).results
    hooks.add(**{stage: f"exit {NO}"})
    fails(device)
    assert seen(nebraska).results == [failure(35)] and device.boot()["Active"] == "A"


@needs_root
def test_a_state_that_does_not_last_is_reported(device, nebraska, mount):
    mount("-t", "tmpfs", "tmpfs", device.state)
    nebraska.release("2.0.0", FULL)
    device.start()
    assert "tmpfs" in fails(device) and seen(nebraska).results == [failure(35)] and not nebraska.requests


@needs_root
def test_a_verdict_is_kept_on_a_full_disk(device, nebraska, state_disk):
    device.start()
    device.ctl("poll")
    fill(state_disk)
    nebraska.release("2.0.0", flipped(FULL.data, len(FULL.metadata) + 9))
    nebraska.before = lambda handler, body: (503, {}, b"") if b'eventtype="3"' in body else None
    assert "verdict is kept" in fails(device)
    nebraska.before = lambda *request: None
    nebraska.requests.clear()
    device.reboot()
    device.ctl("poll")
    assert seen(nebraska).results == [failure(29)] and not nebraska.requests


@pytest.mark.parametrize("moment, good", [("before", True), ("after", False)])
def test_a_kill_at_each_request_loses_no_verdict_and_installs_nothing_twice(device, nebraska, start_poll, moment, good):
    """Each round is killed at the first request that none was killed at, before or after the server has acted."""
    victims, polls = [], []

    def kill(what):
        if what not in victims:
            victims.append(what)
            wait_for(lambda: polls)[-1].kill()
            polls[-1].wait()
            return (503, {}, b"")

    def poll_to_the_end():
        while True:
            polls.clear()
            polls.append(start_poll())
            if polls[-1].wait(TIMEOUT) != -signal.SIGKILL:
                return polls[-1].returncode

    setattr(nebraska, moment, lambda *request: kill((request[-1], NAME in nebraska.instances and seen(nebraska).state)))
    nebraska.hook = lambda request: kill(request.start)
    nebraska.release("2.0.0", FULL)
    device.start()
    assert poll_to_the_end() == 0
    device.assert_installed(FULL)
    if good:
        boot_into(device, "2.0.0").call("MarkBootSuccessful")
    else:
        device.reboot(Booted="A", Active="A", B="bad")
    assert poll_to_the_end() == 0 and len(victims) >= 7
    assert set(seen(nebraska).results) == {SUCCESS if good else failure(62)}
    assert device.log().count("Installing version") == 1


def test_a_round_joins_the_attempt_of_a_killed_one_and_excludes_others(device, nebraska, start_poll):
    nebraska.release("2.0.0", flipped(FULL.data, len(FULL.data) - 2 * KIB))
    nebraska.hang_at(len(FULL.data) // 2)
    device.set("Network", Retries=1).start()
    first = start_poll()
    wait_for(lambda: nebraska.hanging.is_set() and seen(nebraska).state == "downloading")
    assert "another round is in progress" in device.ctl("poll").stderr
    first.kill()
    first.wait()
    second = start_poll()
    assert "Following the attempt" in second.stderr.readline()
    nebraska.recover()
    assert second.wait(TIMEOUT) == 1 and seen(nebraska).results == [failure(29)]
    assert device.log().count("Installing version") == 1


def test_the_loop_installs_reboots_and_reports_as_soon_as_the_slot_is_marked_good(device, nebraska, start_poll):
    device.set("Poll", Interval="50ms", Reboot="now").start()
    logind, loop = Logind(device.bus), start_poll("--loop")
    wait_for(lambda: len(nebraska.posts) >= 2)
    nebraska.release("2.0.0", FULL)
    logind.tell_locks()
    logind.answer("Reboot")
    assert loop.wait(TIMEOUT) == 0

    client = boot_into(device.set("Poll", Interval="7d"), "2.0.0")
    loop = start_poll("--loop")
    assert "on trial" in loop.stderr.readline()
    client.call("MarkBootSuccessful")
    wait_for(lambda: seen(nebraska).results == [SUCCESS])


def test_the_interval_has_jitter_and_backs_off(device, nebraska, start_poll):
    def delay():
        status = device.status()
        assert status["server"] == nebraska.base
        return status["next_contact"] - status["last_contact"]

    device.set("Poll", Interval="1h").start()
    assert "none yet" in device.ctl("status").stdout
    delays = [device.ctl("poll") and delay() for _ in range(4)]
    assert all(3240 <= seconds <= 3960 + TIMEOUT for seconds in delays) and len(set(delays)) > 1
    assert "the next is due in" in device.ctl("status").stdout
    nebraska.before = lambda *request: (429, {}, b"")
    fails(device)
    assert delay() >= 2 * 3240


def test_the_server_is_asked_again_while_the_reboot_waits(device, nebraska, start_poll):
    nebraska.release("2.0.0", FULL)
    device.set("Poll", Interval="50ms", Reboot="now").start()
    logind, poll = Logind(device.bus), start_poll()
    logind.tell_locks(("shutdown", "block"))
    with nebraska.lock:
        nebraska.instances.clear()
        nebraska.release("1.0.0")
    wait_for(lambda: logind.was_called() and logind.tell_locks(("shutdown", "block")) or poll.poll() is not None)
    assert poll.returncode == 0 and "taken its order back" in poll.stderr.read()
    device.assert_not_switched()
