"""The device that docs/devices.md builds, and its life: two updates over HTTPS, and a bad one from a stick."""
import re
import shutil
import socket

import pytest
from support.common import run
from support.server import Server

from . import disks, images
from .builder import Builder, code_block
from .images import put
from .machine import Machine

FOLDER = images.FOLDER / "guide"
POLL = "update-engine-poll.service"
STICK = f"if=none,format=raw,readonly=on,file={FOLDER}/stick"
# The address exists only inside QEMU, which hands its connections to the server on loopback and allows no others.
SERVER_NAME, SERVER_ADDRESS = "updates.test", "10.0.2.100"
MODULES = [*images.MODULES, *"ext4 overlay virtio_pci virtio_net xhci_pci usb_storage sd_mod mtdram ubi".split()]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def start_server():
    pair = FOLDER / "server.crt", FOLDER / "server.key"
    run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={SERVER_NAME}",
        "-addext", f"subjectAltName=DNS:{SERVER_NAME}", "-out", pair[0], "-keyout", pair[1])
    return Server(pair)


def adapt(builder):
    """What an integrator adds: an application and its check, a password and a private CA. Then what the tests need."""
    base, files = builder.project / "base", builder.project / "files"
    for unit in images.GUEST / "application.service", builder.project / "health-check.service":
        shutil.copy(unit, files / "etc/systemd/system")
    builder.run("chroot base passwd", input="secret\nsecret\n")
    shutil.copy(FOLDER / "server.crt", base / "usr/local/share/ca-certificates")
    builder.run("chroot base update-ca-certificates")
    put(files / "etc/hosts", f"{SERVER_ADDRESS} {SERVER_NAME}\n")

    shutil.copy(images.GUEST / "agent.service", files / "etc/systemd/system")
    shutil.copy(images.GUEST / "agent", base / "usr/local/bin")
    images.keep_modules(base, MODULES)
    script = builder.project / "grub.cfg"
    script.write_text(disks.replace(script.read_text(), "panic=10", disks.KERNEL_ARGUMENTS))


@pytest.fixture(scope="module")
def device():
    run("rm", "-rf", "--one-file-system", FOLDER)
    FOLDER.mkdir()
    builder = Builder(FOLDER / "builder", disk="/disk", server=SERVER_NAME, www="/srv", device="device")
    run("truncate", "-s", "5G", builder.root / "disk")
    (FOLDER / "disk").symlink_to(builder.root / "disk")
    server, ssh_port = start_server(), free_port()
    put(builder.root / "root/.ssh/config", f"HostName 127.0.0.1\nPort {ssh_port}\nStrictHostKeyChecking accept-new\n")

    with Machine(FOLDER, [
        *disks.uefi(FOLDER), "-device", "qemu-xhci", "-device", "virtio-rng-pci",
        "-device", "virtio-net-pci,netdev=lan,romfile=",
        "-netdev", f"user,id=lan,restrict=on,hostfwd=tcp:127.0.0.1:{ssh_port}-:22,"
                   f"guestfwd=tcp:{SERVER_ADDRESS}:443-cmd:socat - TCP:127.0.0.1:{server.server_port}",
    ]) as machine:
        machine.builder, machine.server = builder, server
        yield machine
    server.close()


def boot(vm, version):
    """Returns the status. The tests decide when to poll."""
    vm.boot()
    assert vm.run("systemctl is-system-running --wait || systemctl --failed") == "running"
    vm.run("systemctl is-active update-engine-poll.timer && systemctl stop update-engine-poll.timer")
    assert vm.run(". /etc/os-release; echo $IMAGE_VERSION") == str(version)
    return vm.status()


def identity(vm):
    """Over SSH, which refuses a host key that has changed."""
    return vm.builder.run("ssh root@device 'cat /etc/machine-id /etc/ssh/*.pub /etc/site.conf /var/lib/data; hostname'")


def publish(vm, heading):
    vm.builder.follow(heading)
    vm.server.files = {f"/{path.name}": path.read_bytes() for path in (vm.builder.root / "srv").iterdir()}
    vm.server.requests.clear()


def let_the_timer_elapse(vm):
    vm.write("/run/systemd/system/update-engine-poll.timer.d/now.conf",
             "[Timer]\nOnActiveSec=1\nAccuracySec=1\nRandomizedDelaySec=0")
    vm.run("systemctl daemon-reload && systemctl start update-engine-poll.timer")


def plug_in_stick(vm):
    vm.monitor(f"drive_add 0 {STICK},id=stick")
    vm.monitor("device_add usb-storage,drive=stick")


def test_ten_commands_make_the_disk(vm):
    commands = code_block("Build the system") + code_block("Make the disk")
    assert len(commands.replace("\\\n", "").splitlines()) <= 10 and not re.search("[;&|]", commands)

    vm.builder.follow("Build the system", folder="/source")
    vm.builder.run("ssh-keygen -q -t ed25519 -N '' -f ~/.ssh/id_ed25519")
    adapt(vm.builder)
    vm.builder.follow("Make the disk")


def test_first_boot_gives_a_usable_device(vm):
    assert boot(vm, 1)["booted_slot"] == "A"
    vm.run("/lib/systemd/systemd-networkd-wait-online")
    vm.builder.follow("Check the device")
    vm.run("touch /tmp/file && ! touch /usr/file")
    assert vm.run("hostname; readlink -f /etc/resolv.conf") == "device\n/run/systemd/resolve/stub-resolv.conf"
    vm.run("systemctl is-active getty@tty1 serial-getty@ttyS0")
    assert vm.run("echo secret | runuser -u nobody -- su -c whoami 2>/dev/null") == "root"

    vm.run("echo colour=red >/etc/site.conf && echo 42 >/var/lib/data && hostnamectl hostname kitchen")
    vm.identity = identity(vm)


def test_timer_installs_a_full_payload(vm):
    put(vm.builder.project / "files/etc/default/application", "new in 2\n")
    put(vm.builder.project / "files/var/lib/application/seed", "new in 2\n")
    vm.builder.run("chroot base dpkg --purge dosfstools")
    vm.run("dpkg --status dosfstools")
    publish(vm, "Publish an update")
    let_the_timer_elapse(vm)
    vm.wait_for_reboot()

    status = boot(vm, 2)
    assert (status["booted_slot"], status["last_result"]) == ("B", "successful")
    assert identity(vm) == vm.identity
    assert "Rebooting into slot B" in vm.run(f"journalctl -b -1 -u {POLL}")
    assert vm.run("cat /etc/default/application /var/lib/application/seed") == "new in 2\nnew in 2"
    vm.run("dpkg --status update-engine >/dev/null && ! dpkg --status dosfstools")


def test_up_to_date_device_logs_no_error(vm):
    vm.server.requests.clear()
    vm.run(f"systemctl start --wait {POLL}")
    assert (vm.server.requests[0].path, vm.server.requests[0].status) == ("/from-2.bin", 404)
    assert len(vm.run(vm.log_of_last_run(POLL)).splitlines()) == 1
    assert vm.run(f"journalctl -b -q -p warning -u update-engine -u {POLL}") == ""
    assert "404" not in vm.run(f"journalctl -b -o cat -u update-engine -u {POLL}")


def test_timer_installs_a_delta(vm):
    publish(vm, "Publish a delta")
    let_the_timer_elapse(vm)
    vm.wait_for_reboot()
    assert {request.path for request in vm.server.requests} == {"/from-2.bin"}
    assert vm.server.sent() < len(vm.server.files["/full.bin"]) / 20

    status = boot(vm, 3)
    assert (status["booted_slot"], status["last_result"]) == ("A", "successful")
    assert identity(vm) == vm.identity


def test_stick_installs_a_version_that_is_rolled_back(vm):
    put(vm.builder.project / "files/etc/broken", "")
    vm.builder.run("""./make-image 4
        update-payload create --new root=root-4.img --old root=root-3.img --key release.key \\
            --image-version 4 --timestamp $(date +%s) -o update.bin""")
    run("mkfs.vfat", "-n", "UPDATE", "-C", FOLDER / "stick", 32768)
    run("mcopy", "-i", FOLDER / "stick", vm.builder.project / "update.bin", "::")
    plug_in_stick(vm)
    vm.wait_for_reboot()
    vm.arguments += ["-drive", f"{STICK},id=left-in", "-device", "usb-storage,drive=left-in"]
    assert "health-check" in vm.boot_until_it_reboots()

    status = boot(vm, 3)
    assert status["last_result"] == "rolled-back" and "version 4" in status["last_error_message"].lower()
    assert identity(vm) == vm.identity


def test_stick_does_nothing_the_second_time(vm):
    """Neither the one that was left in, nor one that is plugged in now."""
    plug_in_stick(vm)
    for unit in "update-from-stick@sda.service", "update-from-stick@sdb.service":
        vm.wait_until(f"journalctl -b -u {unit} | grep -E 'Finished|Failed'")
        assert "was rolled back" in vm.run(vm.log_of_last_run(unit))
        assert vm.run(f"systemctl show --value -p Result {unit}") == "success"
    assert vm.run("awk '{ print $7 }' /sys/class/block/nvme0n1p3/stat") == "0", "sectors were written to slot B"
    assert vm.status()["active_slot"] == "A"
    vm.run("! grep ^/dev/sd /proc/*/mounts 2>/dev/null | grep .")


def test_only_settings_are_kept_apart_from_the_image(vm):
    """Any other file in there would hide that of later versions."""
    changed = vm.run("cd /var/etc/changes && find . ! -type d ! -name 'ssh_host_*' ! -name '.*'")
    assert set(changed.split()) == {"./machine-id", "./hostname", "./site.conf"}


def test_uboot_environment_in_ubi_is_written(vm):
    """Here, because only this device's kernel has UBI."""
    run("mkenvimage", "-r", "-s", 0x4000, "-o", FOLDER / "environment", "-", input="BOOT_ORDER=A B\nBOOT_A_PROVEN=0\n")
    put(FOLDER / "ubi.ini", "".join(
        f"[{n}]\nmode=ubi\nimage={FOLDER}/environment\nvol_id={n}\nvol_name=env{n}\n" for n in (0, 1)))
    run("ubinize", "-p", "32KiB", "-m", 1, "-o", FOLDER / "builder/tmp/ubi", FOLDER / "ubi.ini")
    vm.run("modprobe mtdram total_size=1024 erase_size=32")
    vm.builder.run("ssh root@device 'cat >/dev/mtd0 && modprobe ubi mtd=0' </tmp/ubi")
    vm.write("/etc/fw_env.config", "/dev/ubi0_0 0 0x4000\n/dev/ubi0_1 0 0x4000")
    vm.run("""systemctl stop update-engine
        sed -i 's/^Backend=.*/Backend=uboot/; /^Path=/d' /etc/update-engine/engine.conf""")

    vm.run("update-enginectl mark-good")
    vm.run("cat /dev/ubi0_0 /dev/ubi0_1 | grep -a -q BOOT_A_PROVEN=1")


def follow_with_a_blank_disk(vm, heading):
    vm.cut_power()
    vm.builder.run("rm -rf root-1.img files/etc/broken boot /disk && truncate -s 5G /disk")
    vm.builder.follow(heading)


def test_commands_for_systemd_boot_make_a_disk_that_boots(vm):
    follow_with_a_blank_disk(vm, "systemd-boot")
    vm.arguments = disks.uefi(FOLDER) + ["-device", "virtio-rng-pci"]
    boot(vm, 1)
    assert "systemd-boot: slot A is running" in vm.run("update-enginectl check")


def test_emergency_mode_ends_in_a_reboot(vm):
    vm.send("systemctl emergency")
    vm.wait_for_reboot()


def test_commands_for_uboot_make_its_script(vm):
    follow_with_a_blank_disk(vm, "U-Boot")
    assert "Script" in run("mkimage", "-l", vm.builder.project / "boot/boot.scr").stdout
