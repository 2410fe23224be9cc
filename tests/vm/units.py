"""The units under a real systemd, on devices that are set up in other ways than the samples."""
import base64
import gzip

import pytest
from support.common import MIB, run

from . import disks

SERVER = "http://127.0.0.1"
POLL = "update-engine-poll.service"
TIMEOUT_VARIABLE = "/sys/firmware/efi/efivars/LoaderConfigTimeout-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f"


@pytest.fixture(scope="module")
def device():
    with disks.machine("units", "systemd-boot") as machine:
        machine.boot()
        machine.run("systemctl is-system-running --wait")
        yield machine


@pytest.fixture
def vm(device):
    """A daemon with no update, and no poll left over."""
    device.run(f"systemctl stop {POLL} && update-enginectl reset && systemctl stop update-engine")
    return device


def configure(vm, lines):
    vm.run(f"cat >>/var/engine.conf <<END\n{lines}\nEND")


def start_poll(vm, reboot):
    """Returns the command that prints its log, once it has installed the update."""
    configure(vm, f"[Poll]\nURL={SERVER}/1-2.bin\nReboot={reboot}")
    vm.run(f"systemctl start {POLL}")
    log = vm.log_of_last_run(POLL)
    vm.wait_until(f"{log} | grep 'Slot B boots next'")
    return log


def test_postinstall_changes_an_efi_variable(vm):
    vm.run("bootctl set-timeout 1")
    vm.write("/var/postinst", "#!/bin/sh\nbootctl set-timeout 0")
    vm.run("chmod +x /var/postinst")
    vm.run(f"update-enginectl apply {SERVER}/1-2.bin; status=$?; rm /var/postinst; exit $status")
    assert vm.run(f"tr -dc 0-9 <{TIMEOUT_VARIABLE}") == "0"


def test_the_network_runs_as_the_packaged_user(vm):
    """With no word of it in engine.conf, and within the unit's sandbox."""
    assert "The network runs as the user update-engine" in vm.run("update-enginectl check")
    uid = vm.run("id -u update-engine").strip()
    vm.run(f"update-enginectl apply --no-follow -H MAX_BYTES_PER_SECOND=10000 {SERVER}/2.bin")
    vm.wait_for(lambda status: status["status_name"] == "DOWNLOADING")
    child = vm.run("grep -l '^Name:.update-engine-n' /proc/[0-9]*/status 2>/dev/null | xargs cat")
    status = {name: value.split() for name, _, value in (line.partition(":") for line in child.splitlines())}
    daemon = vm.run("systemctl show -p MainPID --value update-engine").strip()
    assert (status["PPid"], status["Uid"], status["Groups"], status["NoNewPrivs"]) == ([daemon], [uid] * 4, [], ["1"])
    assert not any(int(status[f"Cap{name}"][0], 16) for name in ("Inh", "Prm", "Eff", "Bnd", "Amb"))
    assert int(status["Seccomp_filters"][0]) == int(vm.run(f"grep filters /proc/{daemon}/status").split()[1]) + 1

    vm.run(f"kill -KILL {status['Pid'][0]}")
    assert "killed by signal 9" in vm.wait_for(lambda status: status["status_name"] == "IDLE")["last_error_message"]
    vm.run(f"update-enginectl apply {SERVER}/1-2.bin")
    assert vm.status()["active_slot"] == "B"


def test_second_disk_with_the_same_labels_is_refused(vm, tmp_path):
    (image := tmp_path / "twin").write_bytes(bytes(3 * MIB))
    run("sfdisk", "-q", image, input="label: gpt\nname=root_b, size=1M")
    vm.run(f"echo {base64.b64encode(gzip.compress(image.read_bytes())).decode()} | base64 -d | gunzip >/tmp/twin")
    twin = vm.run("losetup --find --show --partscan /tmp/twin && udevadm settle")
    without_udev = "unshare --mount sh -c 'mount -t tmpfs none /run/udev && update-enginectl check'"
    for command in f"update-enginectl apply {SERVER}/1-2.bin", without_udev:
        output = vm.run(command, status=1)
        assert "root_b fits both" in output and f"{twin}p1" in output and "/dev/nvme0n1p3" in output
    # The link goes back to the real partition once udev has seen the twin go.
    vm.run(f"losetup --detach {twin}")
    vm.wait_until("update-enginectl check")


def test_update_outlasts_an_automounted_boot_partition_that_falls_idle(vm):
    vm.run("rm -rf /efi/slot-b")
    vm.write("/run/systemd/system/efi.automount", "[Automount]\nWhere=/efi\nTimeoutIdleSec=1")
    vm.run("systemctl daemon-reload && systemctl stop efi.mount && systemctl start efi.automount")
    vm.run(f"update-enginectl apply --no-follow {SERVER}/2.bin")
    vm.wait_for(lambda status: status["status_name"] == "DOWNLOADING")
    daemon = vm.run("update-enginectl suspend >/dev/null && systemctl show -p MainPID update-engine")
    vm.wait_until("! systemctl is-active efi.mount")
    assert vm.run("systemctl show -p MainPID update-engine") == daemon

    vm.run("update-enginectl resume && update-enginectl follow")
    assert vm.status()["active_slot"] == "B"
    vm.run("cmp /vmlinuz /efi/slot-b/vmlinuz")


def test_state_lies_elsewhere_and_var_lib_is_read_only(vm):
    configure(vm, "[Engine]\nStateDirectory=/var/data/state")
    vm.run("rm -r /var/lib/update-engine && mount --bind -o ro /var/lib /var/lib")
    vm.run(f"update-enginectl apply {SERVER}/1-2.bin && test -s /var/data/state/state")


def test_reboot_window_waits_for_the_clock(vm):
    now = vm.run("date +%s")
    vm.run("date --set '1970-01-01 02:30'")
    log = start_poll(vm, "window")
    vm.wait_until(f"{log} | grep -i clock")
    vm.run(f"systemctl is-active {POLL} && systemctl stop {POLL} && date --set @{now}")


def test_reboot_waits_for_an_inhibitor_of_root(vm):
    vm.run("systemd-run --unit=backup systemd-inhibit --what=shutdown --who=Backup --why=Copying sleep infinity")
    vm.wait_until("systemd-inhibit --list | grep Backup")
    log = start_poll(vm, "now")
    vm.wait_until(f"{log} | grep Backup")
    vm.run(f"systemctl is-active {POLL}")
    vm.send("systemctl stop backup")
    vm.wait_for_reboot()
