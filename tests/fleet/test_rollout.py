"""A roll-out to many daemons at once, some of which fail. scripts/test-fleet runs it with 200."""
import collections
import contextlib
import os
import subprocess
import time

import pytest
from support.common import KIB, TIMEOUT, program, wait_for
from support.fleets import FLEETS
from support.payloads import Payload, delta, full, noise

COUNT = int(os.environ.get("UPDATE_ENGINE_DEVICES", 2))
OLD, NEW = noise(256 * KIB, 2), noise(192 * KIB, 2) + noise(64 * KIB, 3)
FULL, DELTA = Payload(full("root", NEW), version="2.0.0"), Payload(delta("root", OLD, NEW), version="2.0.0")
FAULTS = ["unhealthy", "too small", "never up"]
VERDICTS = {"sound": 0, "altered": 0, "unhealthy": 62, "too small": 60, "never up": 62}


class Member:
    def __init__(self, number, device, fleet, spawn):
        self.name, self.device, self.spawn = f"device-{number}", device, spawn
        # The delta does not fit one that is altered.
        self.fate = FAULTS[number // 20 % 3] if number % 20 == 0 else "altered" if number % 10 == 1 else "sound"
        device.partition("root", len(NEW), noise(len(OLD), 4) if self.fate == "altered" else OLD)
        if self.fate == "too small":
            os.truncate(device.slots["root"][1], len(NEW) // 2)
        device.set("Poll", Interval=f"{max(1, COUNT // 10)}s").set_version("1.0.0")
        fleet.enrol(device, self.name)
        device.start()

    def follow_server(self):
        with self.device.log_file.open("a") as log:
            self.loop = self.spawn(program("update-enginectl"), f"--config={self.device.config}", "poll", "--loop",
                                   env=self.device.env, stdout=subprocess.DEVNULL, stderr=log)

    def reboot(self, version, **changes):
        self.loop.kill()
        self.loop.wait()
        self.device.set_version(version)
        self.device.reboot(**changes)
        self.follow_server()


@pytest.mark.parametrize("kind", FLEETS)
def test_every_verdict_of_a_rollout_is_right(kind, new_device, spawn):
    def until_all(members, condition, what):
        for member in members:
            wait_for(lambda: condition(member), f"{member.name} {what}", TIMEOUT + COUNT)

    fleet = FLEETS[kind]()
    fleet.server.sleep = f"00:00:{max(1, COUNT // 10):02}"
    with contextlib.closing(fleet.server):
        members = [Member(number, new_device(str(number)), fleet, spawn) for number in range(COUNT)]
        installing = [member for member in members if member.fate != "too small"]
        for member in members:
            member.follow_server()
        until_all(members, lambda m: fleet.has_met(m.name), "to register")

        start = time.monotonic()
        fleet.release("2.0.0", FULL, DELTA)
        until_all(installing, lambda m: m.device.client["LastResult"] == "need-reboot", "to install")
        for member in installing:
            member.device.assert_installed(FULL)
            if member.fate == "never up":
                member.reboot("1.0.0", Booted="A", Active="A", B="bad")
            else:
                member.reboot("2.0.0")

        on_trial = [member for member in installing if member.fate != "never up"]
        until_all(on_trial, lambda m: "is running on trial" in m.device.log(), "to poll on trial")
        assert not any(fleet.verdicts(member.name) for member in on_trial)
        for member in on_trial:
            if member.fate == "unhealthy":
                member.device.client.call("MarkBootFailed", "s", "the health check failed")
                member.reboot("1.0.0")
            else:
                member.device.client.call("MarkBootSuccessful")

        until_all(members, lambda m: fleet.verdicts(m.name), "to report")
        assert {m.name: fleet.verdicts(m.name) for m in members} == {m.name: {VERDICTS[m.fate]} for m in members}
        assert all(m.device.boot()["Booted"] == ("A" if VERDICTS[m.fate] else "B") for m in members)
        assert not fleet.server.faults
        print(f"\nRoll-out, {kind}: {dict(collections.Counter(m.fate for m in members))}; every verdict right after "
              f"{time.monotonic() - start:.0f} s and {fleet.requests()} requests")
