"""What every boot back end must do, judged by the bootloader's own view of its storage."""
import random

import pytest
from support.boot_driver import Driver
from support.bootloaders import BOOTLOADERS

OTHER = {"A": "B", "B": "A"}


@pytest.fixture(params=BOOTLOADERS)
def boot(request, tmp_path):
    driver = Driver(BOOTLOADERS[request.param](tmp_path / "loader"))
    if request.function is not test_giving_up:
        driver.skip_leak_check()
    foreign = driver.loader.foreign()
    yield driver
    assert driver.loader.foreign() == foreign


def install(boot):
    target = OTHER[boot.booted]
    boot("mark-bad", target)
    assert boot.loader.candidates() == {boot.booted} and boot.loader.peek() == boot.booted
    return boot("activate", target)


def test_updates_alternate(boot):
    assert boot.brief() == ("A", "good", "bad")
    for target in "BAB":
        state = install(boot)
        assert (state["active"], state["untried"], state[boot.booted]) == (target, target, "good")
        assert state[target] == ("trial" if boot.loader.knows_trial else "good")
        assert boot.reboot() == target
        assert boot.brief() == (target, state["A"], state["B"])
        assert boot.brief("mark-good") == (target, "good", "good")
        assert boot.reboot() == target


def test_slot_that_is_never_marked_good_falls_back(boot):
    install(boot)
    assert [boot.reboot() for _ in range(boot.loader.tries + 1)] == ["B"] * boot.loader.tries + ["A"]
    assert boot.brief() == boot.brief("mark-good") == ("A", "good", "bad")
    assert boot()["untried"] == ""


def test_slot_can_be_marked_good_on_its_last_try(boot):
    install(boot)
    for _ in range(boot.loader.tries):
        boot.reboot()
    assert boot.brief("mark-good") == ("B", "good", "good")
    assert boot.reboot() == "B"


def test_mark_good_keeps_a_pending_switch(boot):
    assert install(boot) == boot("mark-good")
    assert boot.reboot() == "B"


def test_prefer_undoes_a_switch_and_goes_back(boot):
    install(boot)
    state = boot("prefer", "A")
    assert (state["active"], state["untried"], boot.loader.peek()) == ("A", "", "A")
    boot("activate", "B")
    boot.reboot()
    boot("mark-good")
    assert boot.brief("prefer", "A") == boot.brief("mark-good") == ("A", "good", "good")
    assert boot.reboot() == "A"


def test_giving_up(boot):
    install(boot)
    boot.reboot()
    assert boot.brief("mark-bad", "B") == ("A", "good", "bad")
    assert boot.loader.candidates() == {"A"}
    assert boot.reboot() == "A"


def test_running_slot_with_its_tries_spent_stays_bootable(boot):
    install(boot)
    for _ in range(boot.loader.tries):
        boot.reboot()
    boot("mark-good")
    assert boot.brief("mark-bad", "A") == ("B", "bad", "good")
    assert boot.loader.peek() == "B"


def test_marking_good_again_writes_nothing(boot):
    boot("mark-good")
    before = boot.snapshot()
    boot("mark-good")
    assert boot.snapshot() == before or boot.loader.name == "exec"


def test_booted_overrides_detection(boot):
    install(boot)
    boot.booted = "B"
    assert boot()["booted"] == "B"


def test_any_sequence_agrees_with_the_bootloader(boot):
    generator = random.Random(boot.loader.name)
    expected, complete = "A", {"A"}
    for _ in range(20):
        running, other = boot.booted, OTHER[boot.booted]
        verb = generator.choice(["mark-bad", "activate", "activate", "prefer", "give-up", "reboot"])
        if verb == "reboot":
            assert boot.reboot() == expected
            state = boot("mark-good")
        elif verb == "mark-bad":
            state, expected, complete = boot(verb, other), running, {running}
        elif verb == "activate":
            state, expected, complete = boot(verb, other), other, {"A", "B"}
        elif other not in complete:
            continue
        else:
            state, expected = boot("mark-bad", running) if verb == "give-up" else boot(verb, other), other
            complete -= {running} if verb == "give-up" else set()
        assert state["active"] == boot.loader.peek() == expected
        assert boot.loader.candidates() == complete
