"""The life of an arm64 board: U-Boot finds the sample script on the disk, and the package is the cross-built one.

1 is on the disk, 2 is sound, and 3 has no init. The servers run on this side, and the name server in the guest.
"""
import contextlib
import re
import shutil

import pytest
from support.common import SOURCE, run, wait_for
from support.server import Server, make_certificate

from . import disks, images, uboot
from .images import GUEST, put
from .machine import ARM64, TIMEOUT, Machine
from .reboots import boot

FOLDER = images.FOLDER / "arm64"
TREE = FOLDER / "tree"
EXAMPLES = TREE / "usr/share/update-engine/examples"
ADDRESS, HOST = "10.0.2.100", "updates.test"


def make_tree(authority):
    """No arm64 program runs on this side, so this side's tools do what the packages' scripts would."""
    run("cp", "-a", images.FOLDER / "debian-arm64", TREE)
    run("dpkg-deb", "--extract", next((SOURCE / "build-deb-arm64").glob("update-engine_*.deb")), TREE)
    for name in "bin", "lib", "sbin":
        run("cp", "-al", TREE / name, TREE / "usr")
        shutil.rmtree(TREE / name)
        (TREE / name).symlink_to(f"usr/{name}")
    run("rm", "-r", *(TREE / "usr/share" / name for name in ("doc", "locale", "man")))
    kernel = next((TREE / "lib/modules").iterdir()).name
    run("depmod", "--basedir", TREE, kernel)
    images.slim_down(TREE)
    (TREE / "vmlinuz").symlink_to(f"boot/vmlinuz-{kernel}")
    for name in "passwd", "group":
        shutil.copy(TREE / f"usr/share/base-passwd/{name}.master", TREE / "etc" / name)
    run("systemd-sysusers", "--root", TREE)

    for name in "efi", "etc/polkit-1/rules.d", "usr/local/bin":
        (TREE / name).mkdir(parents=True)
    shutil.copy(GUEST / "agent", TREE / "usr/local/bin")
    shutil.copy(GUEST / "fstab", TREE / "etc")
    put(TREE / "etc/systemd/system/agent.service",
        disks.replace((GUEST / "agent.service").read_text(), "ttyS1", "ttyS0"))
    run("systemctl", "--root", TREE, "enable", "agent.service")
    run("systemctl", "--root", TREE, "preset", "update-engine-mark-good.service")
    put(TREE / "etc/machine-id", "0123456789abcdef0123456789abcdef\n")
    put(TREE / "etc/resolv.conf", "nameserver 127.0.0.1\n")
    put(TREE / "etc/ssl/certs/ca-certificates.crt", authority.read_text())

    put(TREE / "etc/fw_env.config", uboot.fw_env_config("/dev/nvme0n1"))
    put(TREE / "etc/update-engine/engine.conf",
        disks.replace((EXAMPLES / "engine.conf").read_text().partition("[Poll]")[0],
                      "Backend=grub\nPath=/efi/grub/grubenv", f"Backend=uboot\nTries={disks.TRIES}"))
    run("openssl", "genpkey", "-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-256", "-out", FOLDER / "key.pem")
    run("openssl", "pkey", "-in", FOLDER / "key.pem", "-pubout", "-out", TREE / "etc/update-engine/keys/test.pem")
    (TREE / "var").rename(FOLDER / "var")
    (TREE / "var").mkdir()


def make_payloads():
    """A full payload of 2, and a delta from there to 3. The generator is this machine's."""
    run("dpkg-deb", "--extract", next(images.PACKAGES.glob("update-engine-tools_*.deb")), FOLDER / "tools")
    run("mkfs.ext4", "-q", "-b", 4096, "-O", "^has_journal", "-d", TREE, FOLDER / "base.img", f"{images.ROOT_MIB}M")
    for version, commands in (1, []), (2, []), (3, images.BREAK_INIT):
        images.make_version(version, *commands, folder=FOLDER)
    for version, old in (2, []), (3, ["--old", f"root={FOLDER}/2.img"]):
        run(FOLDER / "tools/usr/bin/update-payload", "create", "--fast", "--new", f"root={FOLDER}/{version}.img", *old,
            "--key", FOLDER / "key.pem", "--image-version", version, "-o", FOLDER / f"{version}.bin", timeout=TIMEOUT)


def make_disk():
    """Returns QEMU's arguments for the firmware."""
    disks.partition(FOLDER / "disk")
    script = disks.replace((EXAMPLES / "boot.cmd").read_text(), "panic=10",
                           disks.KERNEL_ARGUMENTS.replace("ttyS0", "ttyAMA0"))
    firmware = uboot.install_arm64(FOLDER, script, BOOT_ORDER="A", BOOT_A_PROVEN=1)
    disks.fill(FOLDER, FOLDER / "1.img")
    return firmware


@pytest.fixture(scope="class")
def device():
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    authority = make_certificate(FOLDER, "authority")
    make_tree(authority[0])
    make_payloads()
    with (contextlib.closing(Server()) as http,
          contextlib.closing(Server(make_certificate(FOLDER, HOST, authority, subject=f"DNS:{HOST}"))) as https,
          Machine(FOLDER, make_disk(), ARM64) as machine):
        forwards = ",".join(f"guestfwd=tcp:{ADDRESS}:{port}-cmd:socat - TCP:127.0.0.1:{server.server_port}"
                            for port, server in ((80, http), (443, https)))
        machine.arguments += ["-netdev", f"user,id=net,restrict=on,{forwards}",
                              "-device", "virtio-net-pci,netdev=net,romfile="]
        machine.http, machine.https = http, https
        yield machine


def apply_through_a_confined_child(vm, server, url, payload):
    """The server stalls, so that the child can be looked at."""
    vm.run("""modprobe --all virtio_pci virtio_net
        busybox ip address add 10.0.2.15/24 dev eth0 && busybox ip link set eth0 up""")
    data = (FOLDER / payload).read_bytes()
    server.publish(data)
    server.hang_at(len(data) - 1)
    vm.run(f"systemd-run --unit=apply --remain-after-exit update-enginectl apply {url}/payload.bin")
    wait_for(lambda: server.hanging.is_set() or vm.status()["last_error_code"], "the download", TIMEOUT)
    assert server.hanging.is_set(), vm.status()

    pid = vm.run("systemctl show --value -p MainPID update-engine")
    daemon, child = (dict(re.findall(r"(\w+):\s+(\S+)", vm.run(f"cat /proc/{process}/status")))
                     for process in (pid, vm.run(f"cat /proc/{pid}/task/{pid}/children").strip()))
    assert child["Uid"] == vm.run("id -u update-engine")
    # The unit has filters too.
    assert int(child["Seccomp_filters"]) == int(daemon["Seccomp_filters"]) + 1

    server.recover()
    status = vm.wait_for(lambda status: status["last_result"] == "need-reboot" or status["last_error_code"])
    assert (status["last_result"], status["last_error_code"]) == ("need-reboot", 0)


class TestBoard:
    def test_the_set_up_passes_the_check(self, vm):
        assert boot(vm, "A", 1)["last_result"] == "not-attempted"
        assert vm.run("uname -m") == "aarch64"
        assert "ok    The network runs as the user update-engine." in vm.run("update-enginectl check")

    def test_full_update_over_http_is_committed(self, vm):
        apply_through_a_confined_child(vm, vm.http, f"http://{ADDRESS}", "2.bin")
        vm.reboot()
        assert boot(vm, "B", 2)["last_result"] == "successful"

    def test_delta_comes_over_https_from_a_host_name(self, vm):
        vm.run(f"dnsmasq --user=root --pid-file= --no-resolv --local=/test/ --host-record={HOST},{ADDRESS}")
        apply_through_a_confined_child(vm, vm.https, f"https://{HOST}", "3.bin")

    def test_system_that_panics_rolls_back(self, vm):
        vm.reboot()
        for _ in range(disks.TRIES):
            assert "Attempted to kill init" in vm.boot_until_it_reboots()
        status = boot(vm, "B", 2)
        assert status["last_result"] == "rolled-back"
        assert "version 3" in status["last_error_message"].lower()
