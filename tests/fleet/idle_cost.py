"""What a device with nothing to install costs its server. scripts/test-fleet runs it, in a network of its own."""
import contextlib
from pathlib import Path

import pytest
from support.common import KIB, wait_for
from support.fleets import FLEETS
from support.payloads import Payload, full, noise
from support.server import make_certificate

ROUNDS = 20
ETHERNET_HEADER = 14
RELEASE = Payload(full("root", noise(64 * KIB)), version="2.0.0")


def traffic():
    """The IP bytes so far, in both directions, once every connection is closed."""
    def states():
        return {line.split()[3] for line in Path("/proc/net/tcp").read_text().splitlines()[1:]}

    wait_for(lambda: states() <= {"06", "0A"}, "TIME_WAIT and LISTEN alone")
    lines = dict(line.strip().split(":") for line in Path("/proc/net/dev").read_text().splitlines()[2:])
    size, packets = map(int, lines["lo"].split()[:2])
    return size - packets * ETHERNET_HEADER


@pytest.mark.parametrize("tls", [True, False])
@pytest.mark.parametrize("kind", FLEETS)
def test_an_idle_round(kind, tls, device, tmp_path):
    authority = make_certificate(tmp_path, "authority")
    fleet = FLEETS[kind](make_certificate(tmp_path, "server", authority) if tls else None)
    with contextlib.closing(fleet.server):
        fleet.enrol(device, "0123456789abcdef" * 2)
        device.set("Network", CABundle=authority[0]).set_version("1.0.0")
        device.fit(RELEASE)
        fleet.release("2.0.0", RELEASE, RELEASE)
        device.start()
        device.ctl("poll")
        device.set_version("2.0.0")
        device.reboot().call("MarkBootSuccessful")
        device.ctl("poll")
        assert fleet.verdicts("0123456789abcdef" * 2) == {0}

        requests, size = fleet.requests(), traffic()
        for _ in range(ROUNDS):
            device.ctl("poll")
        requests, size = fleet.requests() - requests, traffic() - size
        assert requests == ROUNDS
        print(f"\nIdle round, {kind}, {'HTTPS' if tls else 'HTTP'}: {requests / ROUNDS} requests, "
              f"{size / ROUNDS:.0f} bytes")
