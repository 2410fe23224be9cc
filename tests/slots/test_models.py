"""The back ends that have a model of their own in the walk do what it does, write by write."""
import itertools
import json
import os

import pytest
from support.boards import LockingBarebox, standing_in
from support.boot_driver import Driver
from support.bootloaders import BOOTLOADERS
from support.common import BUILD, run
from support.powercut import Recorder

KINDS = {name: BOOTLOADERS[name] for name in ("barebox", "tryboot", "efi", "efibootguard")}
KINDS["barebox-locking"] = LockingBarebox
SEEDS = int(os.environ.get("UPDATE_ENGINE_REPLAYS", 1))


def without_repeats(states):
    return [state for state, _ in itertools.groupby(states)]


def states_during(boot, change):
    """What the back end reads and the bootloader would start, after each write that is synced."""
    recorder = Recorder(boot.loader.folder)
    result = run(*boot.argv("change", *change), env=recorder.environment(boot.environment))
    recording, last = recorder.finish(), [json.loads(result.stdout)["table"], boot.loader.peek() or ""]
    for point in recording.find("sync")[:-1]:
        if not recording.operations[point - 1].path.endswith(".new"):
            recording.crash(point)
            yield [boot()["table"], boot.loader.peek() or ""]
    recording.crash(len(recording.operations))
    yield last


# The first of these has the changes with the most writes.
@pytest.mark.parametrize("seed", range(4, 4 + SEEDS))
@pytest.mark.parametrize("name", KINDS)
def test_a_back_end_does_what_its_model_does(tmp_path, name, seed):
    loader, boot_id = KINDS[name](tmp_path / "loader"), tmp_path / "boot_id"
    loader.prefix = standing_in(getattr(loader, "stand_ins", {}) | {"/proc/sys/kernel/random/boot_id": boot_id})
    boot_id.write_text("first")
    boot = Driver(loader, extra="Tries=2\n")
    boot.skip_leak_check()
    boot("mark-good")
    lines = run(BUILD / "tests/slots-changes", name, seed, 24).stdout.splitlines()
    assert len(lines) == 24
    for number, step in enumerate(map(json.loads, lines)):
        print(step)
        if "change" in step and "barebox" in name:
            # One call, which test_barebox.py cuts.
            states = [step["states"][0], [boot("change", *step["change"])["table"], loader.peek() or ""]]
        elif "change" in step:
            states = [step["states"][0], *states_during(boot, step["change"])]
        else:
            if step["boot"] == "power-off":
                loader.power_off()
            if step["boot"] != "menu":
                assert loader.boot() == step["slot"]
            elif name == "tryboot":
                loader.spend(step["slot"])
            boot.booted = step["slot"]
            boot_id.write_text(f"{number:08}")
            states = [[boot()["table"], loader.peek() or ""]]
        assert without_repeats(states) == without_repeats(step["states"])
