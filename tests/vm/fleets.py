"""A device under GRUB that only its server drives. The server runs on this side, behind the guest's one open port."""
import contextlib

import pytest
from support.common import wait_for
from support.hawkbit import Hawkbit
from support.nebraska import APP_ID, Nebraska

from . import disks, images
from .machine import TIMEOUT

SERVER = "10.0.2.100"


class Omaha:
    """What the tests need of a kind of server. results() are (succeeded, error code), oldest first."""

    def __init__(self):
        self.server = Nebraska()
        self.settings = f"[Omaha]\nURL=http://{SERVER}/v1/update/\nAppId={APP_ID}\nId=vm"

    def release(self, version, payload):
        self.server.release(version, payload)

    def results(self):
        instance = self.server.instances.get("vm")
        return [(state == "complete", code) for state, code, *_ in instance.results] if instance else []


class Ddi:
    def __init__(self):
        self.server = Hawkbit()
        self.server.sleep = "00:00:10"
        self.settings = f"[Hawkbit]\nURL=http://{SERVER}\nId=vm\nGatewayTokenFile=/var/token"

    def release(self, version, payload):
        self.server.assign("vm", {"update.bin": payload})

    def results(self):
        return [(action.state == "finished", action.history[-1].code or 0)
                for action in self.server.target("vm").actions if not action.active]


@pytest.fixture(scope="class", params=[Omaha, Ddi])
def device(request):
    fleet = request.param()
    fleet.server.base = f"http://{SERVER}"
    with contextlib.closing(fleet.server), disks.machine(request.param.__name__.lower(), "grub", "1.0.0") as machine:
        forward = f"guestfwd=tcp:{SERVER}:80-cmd:socat - TCP:127.0.0.1:{fleet.server.server_port}"
        machine.arguments += ["-netdev", f"user,id=net,restrict=on,{forward}",
                              "-device", "virtio-net-pci,netdev=net,romfile="]
        machine.fleet = fleet
        yield machine
    assert not fleet.server.faults


def release(vm, old, new):
    vm.fleet.release(new, (images.IMAGES / f"var/payloads/{old}-{new}.bin").read_bytes())


def wait_for_results(vm, count):
    wait_for(lambda: len(vm.fleet.results()) >= count, "the verdict", TIMEOUT)
    return vm.fleet.results()[:count]


class TestFleet:
    def test_an_update_is_reported_once_it_is_marked_good(self, vm):
        vm.boot()
        vm.wait_until("systemctl is-active update-engine-mark-good")
        vm.run(f"cat >>/var/engine.conf <<END\n[Poll]\nReboot=now\nInterval=10s\n{vm.fleet.settings}\nEND")
        vm.write("/var/token", getattr(vm.fleet.server, "gateway_token", ""))
        vm.run("update-enginectl check")
        release(vm, "1.0.0", "2.0.0")
        vm.send("systemctl restart update-engine-fleet")
        vm.wait_for_reboot()
        assert not vm.fleet.results()

        vm.boot()
        assert wait_for_results(vm, 1) == [(True, 0)]
        status = vm.status()
        assert (status["version"], status["booted_slot"], status["last_result"]) == ("2.0.0", "B", "successful")
        assert status["server"] == f"http://{SERVER}" and status["last_contact"] > 0

    def test_a_broken_update_is_reported_from_the_old_slot(self, vm):
        release(vm, "2.0.0", "3.0.0")
        vm.wait_for_reboot()
        vm.boot_until_it_reboots()
        assert len(vm.fleet.results()) == 1

        vm.boot()
        assert wait_for_results(vm, 2)[1] == (False, 62)
        status = vm.status()
        assert (status["version"], status["booted_slot"], status["last_result"]) == ("2.0.0", "B", "rolled-back")
        assert "application.service" in vm.run("journalctl -b -u update-engine-fleet | grep 'Told the server'")
