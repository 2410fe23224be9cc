"""A hawkBit that is down, full or lying, a device that is set up wrongly, and a round that is killed."""
import itertools
import json
import os

import pytest
from support.common import MIB, TIMEOUT
from support.hawkbit_board import DELTA, FULL, Board

# Whether the update is healthy, and whether the daemon is killed too. scripts/test-fleet has the time for all four.
KILLS = list(itertools.product([True, False], repeat=2)) if "UPDATE_ENGINE_DEVICES" in os.environ else [(True, False)]


@pytest.fixture
def board(device, hawkbit):
    return Board(device, hawkbit)


def is_close(call):
    return b'"closed"' in (call.body if isinstance(call.body, bytes) else json.dumps(call.body).encode())


def answer(hawkbit, which, **changes):
    hawkbit.before = lambda call: which(call) and vars(call).update(changes)


def test_a_verdict_is_sent_until_it_is_accepted(board, hawkbit):
    action = board.assign()
    board.poll()
    board.boot_update()
    board.device.ctl("mark-good")
    hawkbit.requests.clear()
    for status in 0, 403, 409, 429, 503:
        answer(hawkbit, is_close, status=status)
        assert board.poll(check=False).returncode == 1
    board.device.reboot()
    answer(hawkbit, lambda call: b"details" in call.body, status=400)
    board.poll()
    assert action.state == "finished" and not hawkbit.requests


@pytest.mark.parametrize("status", [404, 410])
def test_an_action_that_is_gone_ends_the_retries(board, hawkbit, status):
    action = board.assign()
    board.poll()
    if status == 404:
        board.target.actions.clear()
    action.state = "canceled"
    board.finish()
    board.poll()
    assert [call.status for call in hawkbit.calls if is_close(call)] == [status]


def test_a_cancel_that_was_withdrawn_ends_the_retries(board, hawkbit):
    action = board.assign()
    action.cancel()
    hawkbit.before = lambda call: is_close(call) and setattr(action, "state", "error")
    board.poll()
    board.poll()
    assert [call.status for call in hawkbit.calls if is_close(call)] == [405]


def test_a_full_quota_costs_the_progress_and_not_the_close(board, hawkbit):
    hawkbit.quota = 1
    action = board.assign()
    board.poll()
    board.finish()
    assert action.kinds() == ["closed"] and action.state == "finished"
    assert any(call.status == 429 for call in hawkbit.calls)


def test_a_download_that_breaks_leaves_the_action_open(board, hawkbit):
    action = board.assign()
    for fault in {"status": 429}, {"cut_at": len(FULL.data) // 2}:
        hawkbit.always(**fault)
        board.poll(check=False)
        assert action.state == "running"
    hawkbit.recover()
    board.poll()
    board.device.assert_installed(FULL)


def test_the_token_goes_to_no_other_host(board, hawkbit, server):
    def link_away(call):
        if call.path.endswith("/board"):
            call.reply["_links"]["deploymentBase"]["href"] = server.base + "/deploymentBase/7"

    board.assign({"delta": DELTA, "full": FULL})
    hawkbit.after = link_away
    assert server.base in board.poll(check=False).stderr and not server.requests
    hawkbit.after = lambda call: None
    answer(hawkbit, lambda call: True, status=307, extra={"Location": server.base + "/elsewhere"})
    assert board.poll(check=False).returncode == 1 and server.requests

    answer(hawkbit, lambda call: False)
    hawkbit.cdn = server
    board.poll()
    board.device.assert_installed(FULL)
    assert server.sent() and not any("Authorization" in request.headers for request in server.requests)


def test_an_artifact_cannot_be_a_local_file(board, hawkbit):
    def link_to_file(call):
        if call.method == "GET" and "deploymentBase" in call.path:
            artifact = call.reply["deployment"]["chunks"][0]["artifacts"][0]
            artifact["_links"] = {"download": {"href": f"file://{board.device.save(FULL)}"}}

    action, hawkbit.after = board.assign(), link_to_file
    board.poll(check=False)
    assert action.state == "error" and "no HTTP link" in action.text()
    board.device.assert_untouched()


def test_a_reply_that_makes_no_sense_changes_nothing(board, hawkbit):
    action = board.assign()
    board.poll()
    deployment = {"update": "forced", "chunks": []}
    for path, status, reply, words in [
        ("/board", 200, b"<html>Sign in</html>", "JSON"),
        ("/board", 200, b"[" * 100_000, "JSON"),
        ("/board", 200, b" " * 2 * MIB, "larger"),
        ("/board", 200, {}, "config"),
        ("/board", 200, {"config": {}, "_links": {"deploymentBase": []}}, "deploymentBase"),
        ("/board", 500, {"message": "a\n\x1b[2J%s%n"}, "(a??[2J%s%n)"),
        ("598", 200, {"id": "7/../8", "deployment": deployment}, "valid id"),
        ("598", 200, {"id": "7", "deployment": deployment | {"update": "soon"}}, "valid deployment"),
    ]:
        answer(hawkbit, lambda call: call.path.endswith(path), status=status, reply=reply)
        result = board.poll(check=False)
        assert result.returncode == 1 and words in result.stderr
    board.device.assert_installed(FULL)
    assert action.state == "running"


def test_wrong_settings_are_named_before_any_request(board, hawkbit):
    device = board.device
    device.start()
    sound = device.settings
    for settings, words in [
        ({"GatewayTokenFile": ""}, "no credentials"),
        ({"TargetTokenFile": "token"}, "both"),
        ({"GatewayTokenFile": "absent"}, "absent"),
        ({"GatewayTokenFile": device.save(b"secret\nHost:x\n", "lines")}, "one token"),
        ({"URL": hawkbit.base + "/DEFAULT/controller/v1"}, "more than the server's address"),
        ({"Id": "a/b"}, "Id=a/b"),
        ({"Attribute": "a=~"}, "Attribute=a=~"),
        ({"Attribute": "version=3"}, "already"),
    ]:
        device.settings = sound
        device.set("Hawkbit", **settings)
        result = board.poll(check=False)
        assert result.returncode == 1 and words in result.stderr and "secret" not in result.stderr
    assert "already an attribute" in device.ctl("check", check=False).stdout and not hawkbit.calls


@pytest.mark.parametrize("healthy, daemon_too", KILLS)
def test_a_kill_at_each_step_loses_no_verdict_and_installs_nothing_twice(board, hawkbit, spawn, healthy, daemon_too):
    """The round dies after the server has handled each kind of request, and also before each kind of write."""
    device, seen, polls, written = board.device, set(), [], set()

    def kill(call, when):
        body = json.loads(call.body) if isinstance(call.body, bytes) and call.body else call.body or {}
        step = (when, device.boots, call.path, call.headers.get("Range"), body.get("status", {}).get("execution"))
        if step not in seen and call.status != 0:
            seen.add(step)
            polls[-1].kill()
            call.status = 0

    def poll_until_one_survives():
        while True:
            polls.append(board.start_poll(spawn))
            status = polls[-1].wait(TIMEOUT)
            if device.boot()["Active"] == "B" or device.boots:
                written.add(device.slots["root"][1].stat().st_mtime_ns)
            if status >= 0:
                return
            if daemon_too:
                device.kill()

    action = board.assign(state="unconfirmed")
    hawkbit.before = lambda call: call.method == "GET" or kill(call, "before")
    hawkbit.after = lambda call: kill(call, "after")
    poll_until_one_survives()
    device.assert_installed(FULL)
    assert action.state == "running"

    board.boot_update()
    device.ctl("mark-good") if healthy else board.fall_back()
    poll_until_one_survives()
    assert action.state == ("finished" if healthy else "error") and action.kinds().count("closed") == 1
    assert len(written) == 1 and len(polls) > 15
    # A daemon that is killed fetches again what came after its checkpoint.
    assert daemon_too or hawkbit.sent() < 1.1 * len(FULL.data)
