"""What an operator does with hawkBit, and what the device makes of it."""
import contextlib
import ssl

import pytest
from support.common import KIB, TIMEOUT, wait_for
from support.hawkbit import Chunk, Hawkbit, Refusal
from support.hawkbit_board import DELTA, FULL, NEW, OPTIONS, Board
from support.logind import Logind
from support.payloads import Payload, delta, field, flipped, full, key, noise
from support.server import make_certificate


@pytest.fixture
def board(device, hawkbit):
    return Board(device, hawkbit)


def test_success_comes_only_after_the_slot_is_marked_good(device):
    with contextlib.closing(Hawkbit(tenant="my tenant", old=True)) as hawkbit:
        board = Board(device, hawkbit, "gw:ü?#1", Tenant="my tenant", URL=hawkbit.base + "/")
        action = board.assign()
        board.poll()
        device.assert_installed(FULL)
        hawkbit.requests.clear()
        board.poll()
        board.boot_update()
        board.poll()
        assert action.state == "running"

        device.ctl("mark-good")
        board.poll()
        assert action.state == "finished" and action.kinds().count("closed") == 1
        assert board.target.attributes.items() >= {"version": "2", "slot": "B", "compatible": "acme"}.items()

        # installedBase is linked now, and is no order.
        hawkbit.calls.clear()
        board.poll()
        assert len(hawkbit.calls) == 1 and not hawkbit.requests and not board.target.wants_attributes


def test_a_rollback_is_a_failure_with_its_reason(board, hawkbit):
    hawkbit.distribution_sets.add(("acme", "1"))
    action = board.assign()
    board.poll()
    board.boot_update()
    board.device.ctl("mark-bad", 'the <new> "app" \\ café')
    board.fall_back()
    board.poll(check=False)
    assert action.state == "error" and 'the (new) "app" \\ café' in action.text() and action.history[-1].code == 62

    again = board.assign()
    board.poll(check=False)
    board.poll()
    assert again.state == "error" and "rolled back" in again.text()
    assert board.device.boot()["Active"] == "A" and board.target.installed is None


def test_the_version_that_runs_is_a_success_at_once(board):
    board.device.set_version("2")
    action = board.assign()
    board.poll()
    assert action.state == "finished"
    board.device.assert_untouched()


def test_a_target_token_and_a_wrong_one(device, hawkbit):
    board = Board(device, hawkbit, GatewayTokenFile="", TargetTokenFile=device.save(b"own-secret\n", "own"))
    refused = board.poll(check=False)
    assert refused.returncode == 1 and "401" in refused.stderr and "secret" not in refused.stderr
    hawkbit.target("board").token = "own-secret"
    board.assign()
    board.poll()
    device.assert_installed(FULL)


def test_a_client_certificate(device, tmp_path):
    authority = make_certificate(tmp_path, "authority")
    certificate, private = make_certificate(tmp_path, "board", authority)
    with contextlib.closing(Hawkbit(make_certificate(tmp_path, "server", authority))) as hawkbit:
        hawkbit.context.verify_mode = ssl.CERT_REQUIRED
        hawkbit.context.load_verify_locations(authority[0])
        board = Board(device, hawkbit, GatewayTokenFile="")
        device.set("Network", CABundle=authority[0], ClientCertificate=certificate, ClientKey=private)
        board.assign()
        board.poll()
        device.assert_installed(FULL)


def test_attributes_are_fitted_and_sent_when_asked_for_or_changed(board, hawkbit):
    board.device.set("Engine", Version="1~rc`é" + "x" * 200).set("Hawkbit", Attribute='site = a="b"')
    board.poll()
    assert board.target.attributes.items() >= {"version": "1_rc___".ljust(128, "x"), "site": 'a="b"'}.items()
    board.target.attributes, board.target.wants_attributes = {}, True
    board.poll()
    assert "site" in board.target.attributes
    board.device.set("Hawkbit", Attribute="ring=2")
    board.poll()
    assert board.target.attributes["ring"] == "2"


def test_an_offline_install_is_reported_once_it_is_good(board, hawkbit):
    board.device.set("Hawkbit", DistributionSet="Acme OS")
    hawkbit.distribution_sets.add(("Acme OS", "2"))
    assert "404" in board.poll().stderr
    assert board.device.apply(FULL) == 0
    board.poll()
    board.device.assert_installed(FULL)
    board.boot_update()
    board.poll()
    assert board.target.installed is None

    board.device.ctl("mark-good")
    board.poll()
    assert board.target.installed == ("Acme OS", "2") and board.target.attributes["version"] == "2"
    assert sum(call.path.endswith("/installedBase") for call in hawkbit.calls) == 2


def test_download_only_ends_after_the_verification_and_is_not_fetched_again(board, hawkbit):
    broken = Payload(full("root", NEW, new_info=field(1, len(NEW)) + field(2, bytes(32))), **OPTIONS)
    action = board.assign({"full.bin": broken}, type="downloadonly")
    board.poll(check=False)
    assert action.state == "error"

    action = board.assign(type="downloadonly")
    board.poll()
    board.poll()
    assert action.state == "downloaded"
    board.device.assert_holds(FULL)
    board.device.assert_not_switched()

    hawkbit.requests.clear()
    board.assign()
    board.poll()
    board.device.assert_installed(FULL)
    assert hawkbit.sent() < len(FULL.data) // 4


def test_a_maintenance_window_holds_the_switch_and_costs_no_quota(board, hawkbit):
    action = board.assign(window="unavailable")
    board.poll()
    board.poll()
    entries = len(action.history)
    hawkbit.requests.clear()
    board.poll()
    board.device.assert_not_switched()
    assert action.state == "running" and len(action.history) == entries

    action.window = "available"
    board.poll()
    board.device.assert_installed(FULL)
    assert hawkbit.sent() < len(FULL.data) // 4

    # It closes before the device has rebooted.
    action.window = "unavailable"
    board.poll()
    assert board.device.boot()["Active"] == "A"
    action.window = "available"
    board.poll()
    board.finish()
    assert action.state == "finished"


def test_the_action_is_fetched_again_before_the_switch(board, hawkbit):
    action = board.assign(window="available")
    hawkbit.hook = lambda request: request.end > len(FULL.metadata) and setattr(action, "window", "unavailable")
    board.poll()
    board.device.assert_holds(FULL)
    assert board.device.boot()["Active"] == "A" and action.state == "running"


def test_a_confirmation_is_the_hooks_to_give(board):
    action = board.assign(Chunk({"full.bin": FULL}, version="2 $(x)"), state="unconfirmed", type="soft")
    board.hook("offer", 'echo "$UPDATE_ENGINE_VERSION of $UPDATE_ENGINE_SIZE <busy> $$"; exit 77')
    board.poll()
    board.poll()
    assert action.kinds() == ["denied"] and f"app refuses the offer: 2 $(x) of {len(FULL.data)} (busy)" in action.text()
    board.device.assert_untouched()

    board.hook("offer", f"mkdir {board.hooks}/only-once")
    board.poll()
    assert action.kinds()[1] == "confirmed"
    board.device.assert_installed(FULL)


def test_a_soft_action_needs_consent_and_a_forced_one_does_not(board):
    board.hook("offer", "echo never; exit 77")
    refused = board.assign(type="soft")
    board.poll(check=False)
    assert refused.state == "error" and "never" in refused.text()

    board.hook("offer", "echo driving; exit 75")
    action = board.assign(type="soft")
    board.poll()
    board.poll()
    assert action.kinds() == ["scheduled"] and "driving" in action.text()
    board.device.assert_untouched()

    action.type = "forced"
    board.poll()
    board.device.assert_installed(FULL)


def test_the_server_sees_which_hook_holds_the_update(board):
    board.hook("switch", "echo the oven is on; exit 75")
    action = board.assign()
    board.poll(check=False)
    board.poll(check=False)
    assert action.state == "running" and action.text().count("the oven is on") == 1 and "app" in action.text()
    board.hook("switch", "exit 0")
    board.poll()
    board.device.assert_installed(FULL)


def test_the_server_sees_which_hook_holds_the_reboot(board, spawn):
    board.hook("reboot", "echo the oven is on; exit 75")
    board.device.set("Poll", Reboot="now").start()
    logind, action = Logind(board.device.bus), board.assign()
    board.start_poll(spawn)
    logind.tell_locks()
    wait_for(lambda: "The reboot waits for the hook app: the oven is on" in action.text())
    assert action.state == "running"


def test_a_cancel_of_an_unknown_action_is_answered_and_the_next_one_installed(board):
    first, second = board.assign(), board.assign()
    board.poll()
    assert first.state == "canceled"
    board.poll()
    board.device.assert_installed(FULL)

    second.cancel()
    board.poll()
    assert second.state == "canceled" and board.device.boot()["Active"] == "A"


def test_a_cancel_is_seen_while_installing(board, hawkbit, spawn):
    hawkbit.sleep = "00:00:01"
    action = board.assign()
    hawkbit.hang_at(len(FULL.data) // 2)
    poll = board.start_poll(spawn)
    assert hawkbit.hanging.wait(TIMEOUT)
    action.cancel()
    wait_for(lambda: not action.active, "the answer")
    poll.wait(TIMEOUT)
    assert action.state == "canceled" and board.device.client["Status"] == 0
    board.device.assert_not_switched()


def test_a_download_that_a_cancel_breaks_is_no_failure(board, hawkbit):
    action = board.assign()
    hawkbit.before = lambda call: "artifacts" in call.path and action.cancel()
    board.poll(check=False)
    board.poll(check=False)
    assert action.state == "canceled"


@pytest.mark.parametrize("successor", [{"type": "soft"}, {"state": "unconfirmed"}])
def test_an_action_that_was_closed_is_undone_though_the_next_one_waits(board, successor):
    first = board.assign()
    board.poll()
    first.state = "canceled"
    board.hook("offer", "exit 75")
    board.assign(**successor)
    board.poll()
    assert board.device.boot()["Active"] == "A"


def test_no_reboot_while_a_cancel_cannot_be_read(board, hawkbit):
    def route(call, connection, route=hawkbit.route):
        if "cancelAction" in call.path:
            raise Refusal(503)
        return route(call, connection)

    action = board.assign()
    board.poll()
    action.cancel()
    hawkbit.route = route
    board.device.set("Poll", Reboot="now")
    said = board.poll(check=False).stderr
    assert "503" in said and "logind" not in said.lower() and board.device.boot()["Active"] == "B"


def test_links_that_change_do_not_bring_a_faulty_delta_back(board, hawkbit):
    def link(name, path, base=None, link=hawkbit.link):
        signature = f"#{board.target.polls}" * ("artifacts" in path)
        return {"href": link(name, path, base)["href"] + signature}

    hawkbit.link = link
    action = board.assign({"full.bin": FULL, "delta.bin": flipped(DELTA.data, len(DELTA.metadata) + 9)},
                          window="unavailable")
    board.poll()
    attempts = board.device.client["Metrics"]["attempts"]
    action.window = "available"
    board.poll()
    board.device.assert_installed(FULL)
    assert board.device.client["Metrics"]["attempts"] == attempts + 1


def test_a_cancel_after_the_reboot_is_rejected(board):
    action = board.assign()
    board.poll()
    board.boot_update()
    action.cancel()
    board.poll()
    assert action.state == "running" and "cancel rejected" in action.kinds()
    board.device.ctl("mark-good")
    board.poll()
    assert action.state == "finished"


def test_the_delta_that_fits_is_chosen_by_its_metadata_and_not_its_name(board, hawkbit):
    other = noise(len(NEW), 9)
    artifacts = {"README": b"Not a payload. " * 9, "from-1.bin": Payload(delta("root", other, NEW), **OPTIONS),
                 "forged": Payload(full("root", other[:64 * KIB]), keys=[key("other")], **OPTIONS),
                 "delta.bin": FULL, "full ü?.bin": DELTA}
    board.assign(Chunk({}, part="runtime"), artifacts)
    board.poll()
    board.device.assert_installed(FULL)
    assert hawkbit.sent("full") >= len(DELTA.data) and hawkbit.sent() < len(DELTA.data) + 16 * KIB


def test_the_full_payload_is_the_fallback_of_a_broken_delta(board):
    action = board.assign({"delta": flipped(DELTA.data, len(DELTA.data) // 2), "full": FULL})
    board.poll()
    board.device.assert_installed(FULL)
    assert action.state == "running"


@pytest.mark.parametrize("chunks, words", [
    ([Chunk({"a.tar": b"x"}, "bApp", "<kiosk>"), {"full": FULL}], "'(kiosk)' of type 'bApp'"),
    ([{}], "no artifact"),
])
def test_what_cannot_be_installed_is_closed_as_a_failure(board, chunks, words):
    action = board.assign(*chunks)
    board.poll(check=False)
    assert action.state == "error" and words in action.text() and action.history[-1].code
    board.device.assert_untouched()
