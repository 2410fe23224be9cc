"""Every reachable state of the slots' machine; and random paths through them, replayed against the daemon."""
import json
import os
import re

import pytest
from support.bootloaders import File, ScriptedGrub
from support.bus import BusError
from support.common import BUILD, KIB, TIMEOUT, needs_root, run
from support.payloads import Payload, full, noise
from support.powercut import Failure, Recorder

RELEASES = {n: Payload(full("root", noise(64 * KIB, n)), version=str(n)) for n in (1, 2)}
METHODS = {"mark-good": ["MarkBootSuccessful"], "mark-bad": ["MarkBootFailed", "s", ""], "rollback": ["Rollback"],
           "deactivate": ["ResetShouldSwitchSlotOnReboot"], "reset": ["ResetStatus"]}
HEADERS = {"poll": ["IF_NEWER=1"], "force": ["FORCE=1"], "stage": ["SWITCH_SLOT_ON_REBOOT=0"],
           "cancel": ["FILE_HASH=" + "A" * 43 + "="]}
SEEDS = int(os.environ.get("UPDATE_ENGINE_REPLAYS", 2))
# Each bootloader, with the images that are walked unless all are asked for.
WALKS = {"rauc": ["versioned"], "counting": ["versioned", "one-copy"], "flagless": ["unversioned"],
         "one-shot": ["versioned"], "blind": ["one-copy"], "barebox": ["unversioned"],
         "barebox-locking": ["one-copy"], "tryboot": ["versioned"], "efi": ["unversioned"],
         "efibootguard": ["versioned"]}
if os.environ.get("UPDATE_ENGINE_WALK") == "all":
    WALKS = dict.fromkeys(WALKS, ["versioned", "unversioned", "one-copy"])


@pytest.mark.parametrize("loader, images", [(loader, images) for loader in WALKS for images in WALKS[loader]])
def test_no_state_violates_a_rule(loader, images):
    output = run(BUILD / "tests/slots-walk", loader, images, timeout=10 * TIMEOUT).stdout
    print(output)
    assert int(re.fullmatch(r"(\d+) states, \d+ records, no violation\n", output)[1]) > 100_000


class Replay:
    def __init__(self, device, name, versioned):
        self.device, self.versioned, self.history = device, versioned, []
        self.loader = {"file": File, "counting": ScriptedGrub}[name](device.disk / "loader")
        if name == "counting":
            self.loader.set(A_PROVEN=1, A_RETRIES=0)
        device.env["ASAN_OPTIONS"] = "detect_leaks=0"
        device.partition("root", 64 * KIB, RELEASES[1].images["root"])
        self.come_up("A", 1)

    def come_up(self, slot, release):
        self.device.stop()
        self.other = self.device.slots["root"][slot == "A"]
        self.device.use_loader(self.loader, slot, "Tries=2\n")
        self.device.set_version(release if self.versioned else None)

    def client(self):
        return self.device.client if self.device.daemon else self.device.start()

    def attempt(self, step):
        release = RELEASES[step["release"]]
        if step["move"] == "activate":
            self.client().begin("SetShouldSwitchSlotOnReboot", "s", str(self.device.save(release)))
            return self.device.client.completion() == 0
        headers = HEADERS.get(step["move"], []) + HEADERS.get(step["end"], [])
        # The model knows no checkpoint. One that a stale record or a rewritten slot has made wrong costs an attempt.
        if (code := self.device.apply(release, *headers)) == 15:
            code = self.device.apply(release, *headers)
        if code == 10:
            self.other.write_bytes(bytes(64 * KIB))
        return code in (0, 52)

    def request(self, step):
        try:
            return self.attempt(step) if "end" in step else self.client().call(*METHODS[step["move"]]) == ()
        except BusError:
            return False

    def request_with_fault(self, step):
        self.device.stop()
        failure = Failure("write", 1, 5, "*/loader/*", onwards=True) if step["fault"] == "failure" else None
        recorder = Recorder(self.device.disk, fail=failure)
        self.device.start(**recorder.environment(self.device.env))
        accepted = self.request(step)
        self.device.stop()
        recording = recorder.finish()
        if not failure:
            point = recording.find("rename", "*/loader/*")[0 if step["move"] == "mark-good" else -1]
            recording.crash(point - 1 if step["fault"] == "cut-before"
                            else min(p for p in recording.find("sync", "*/loader") if p > point))
        return accepted

    def take(self, step):
        state = self.device.state / "state"
        if step["move"] in ("boot", "panic", "menu"):
            assert step["move"] == "menu" or self.loader.boot() == step["running"]
            self.come_up(step["running"], step["running_release"])
        elif step["move"] == "rewrite":
            self.other.write_bytes(RELEASES[step["release"]].images["root"])
        elif step["move"] == "record":
            self.device.stop()
            self.device.lose_state()
            if step["from"] < len(self.history):
                self.device.state.mkdir()
                state.write_bytes(self.history[step["from"]])
        else:
            assert (self.request_with_fault if "fault" in step else self.request)(step) == step["accepted"]
        if "status" in step:
            properties = json.loads(json.dumps(self.client().properties()))
            assert {name: properties[name] for name in step["status"]} == step["status"]
        self.history.append(state.read_bytes())


@pytest.mark.parametrize("seed", range(1, SEEDS + 1))
@pytest.mark.parametrize("loader", ["file", pytest.param("counting", marks=needs_root, id="grub")])
def test_the_daemon_does_what_the_model_does(device, loader, seed):
    replay = Replay(device, loader, versioned=seed % 2)
    replay.client()
    path = run(BUILD / "tests/slots-path", loader, ["unversioned", "versioned"][seed % 2], seed, 60).stdout
    for line in path.splitlines():
        print(line)
        replay.take(json.loads(line))
    assert len(replay.history) == 60
