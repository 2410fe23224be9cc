"""Devices that boot through the UEFI boot manager, through EFI Boot Guard, and as signed unified kernel images."""
import re
import shutil
from pathlib import Path

import pytest
from support.common import MIB, run

from . import disks, images, reboots
from .images import EXAMPLES, IMAGES, TREE, put
from .machine import PC, Machine
from .reboots import SERVER, boot

Shared = reboots.TestDevice
VARIABLES = "/sys/firmware/efi/efivars"
SNAKE_OIL = Path("/usr/share/ovmf/PkKek-1-snakeoil")


def begin(name, boot_section):
    images.build()
    disks.begin(folder := images.FOLDER / name)
    disks.configure(folder, boot_section)
    return folder


def script(folder, name):
    """A sample with the tests' kernel arguments."""
    put(path := folder / Path(name).name, disks.sample(name))
    path.chmod(0o755)
    return path


def bring_tool(name):
    """From this side, which is the same Debian, with the libraries that the guest lacks."""
    program = shutil.which(name)
    libraries = [path for path in re.findall(r"=> /(\S+)", run("ldd", program).stdout) if not (TREE / path).exists()]
    return {f"/usr/bin/{name}": program, **{f"/usr/lib/{Path(path).name}": f"/{path}" for path in libraries}}


def add_to_version(folder, version, files, *commands):
    """Makes the device's own copy of that version, and the delta that leads to it."""
    run("cp", "--sparse=always", IMAGES / f"{version}.img", folder)
    writes = [f"cd {Path(target).parent}\nrm {Path(target).name}\nwrite {source} {Path(target).name}"
              for target, source in files.items()]
    run("debugfs", "-w", "-f", "-", folder / f"{version}.img", input="\n".join([*commands, *writes]))
    if version > 1:
        images.make_payload(version, min(version - 1, 2), folder, ["--fast"])


def put_kernel(folder):
    (folder / "boot/slot-a").mkdir()
    shutil.copy(TREE / "vmlinuz", folder / "boot/slot-a")


def make_ukis(folder, *key_and_certificate):
    run(script(folder, "uki/make-ukis"), TREE, *key_and_certificate, cwd=folder)
    return {f"/boot/slot-{slot}.efi": folder / f"slot-{slot}.efi" for slot in "ab"}


def finish(folder, arguments, model=PC):
    disks.fill(folder, folder / "1.img")
    machine = Machine(folder, arguments, model)
    machine.tries = 1
    return machine


def update(vm):
    vm.run(f"update-enginectl apply {SERVER}/1-2.bin")
    assert vm.status()["active_slot"] == "B"
    # The switch is durable once it is reported.
    vm.cut_power()
    assert boot(vm, "B", 2)["last_result"] == "successful"


def assert_no_boot_warning(vm):
    assert not re.search(r"(?m)^warn.*(?i:efi|boot)", vm.run("update-enginectl check"))


class TestEfi:
    @pytest.fixture(scope="class")
    def device(self):
        """The firmware starts with no entries, and finds slot A at the path for removable media."""
        folder = begin("efi", "Backend=efi")
        put_kernel(folder)
        ukis = make_ukis(folder)
        shutil.copy(ukis["/boot/slot-a.efi"], folder / "boot/EFI/BOOT/BOOTX64.EFI")
        files = {**ukis, "/usr/local/sbin/efi-fallback": EXAMPLES / "efi-fallback",
                 "/etc/systemd/system/efi-fallback.service": EXAMPLES / "efi-fallback.service",
                 "/postinst": EXAMPLES / "postinst-systemd-boot", **bring_tool("efibootmgr"),
                 "/usr/local/sbin/efi-entries": script(folder, "efi-entries"),
                 "/etc/systemd/system/efi-entries.service": EXAMPLES / "efi-entries.service"}
        for version in 1, 2, 3:
            add_to_version(folder, version, files, "cd /etc/systemd/system/multi-user.target.wants",
                           "symlink efi-entries.service ../efi-entries.service", "cd ..",
                           "mkdir update-engine-mark-good.service.wants", "cd update-engine-mark-good.service.wants",
                           "symlink efi-fallback.service ../efi-fallback.service")
        with finish(folder, disks.uefi(folder)) as machine:
            yield machine

    @staticmethod
    def labels(vm, variable):
        """As efibootmgr has them."""
        listing = vm.run("efibootmgr")
        labels = dict(re.findall(r"(?m)^Boot(\w{4})\* ([^\t\n]*)", listing))
        numbers = re.search(f"(?m)^{variable}: (.*)", listing)[1]
        return [labels[number].strip() for number in numbers.split(",")]

    def test_first_boot_makes_the_entries(self, vm):
        boot(vm, "A", 1)
        first, *others = self.labels(vm, "BootOrder")
        assert first == "system0" and "system1" not in others and self.labels(vm, "BootCurrent")[0] in others
        assert_no_boot_warning(vm)

    def test_update_is_committed(self, vm):
        foreign = self.labels(vm, "BootOrder")[1:]
        update(vm)
        assert self.labels(vm, "BootCurrent") == ["system1"]
        assert self.labels(vm, "BootOrder") == ["system1", "system0", *foreign]
        assert "Immutable" in vm.run(f"lsattr -l {VARIABLES}/UpdateEngineSlots-*")

    def test_switch_is_undone(self, vm):
        vm.run("update-enginectl rollback")
        assert self.labels(vm, "BootNext") == ["system0"]
        vm.run("update-enginectl deactivate")
        assert "BootNext" not in vm.run("efibootmgr")

    def test_variables_that_cannot_be_written(self, vm):
        vm.run(f"mount -o remount,ro {VARIABLES}")
        assert "cannot store variables at run time" in vm.run("update-enginectl check", status=1)
        vm.run(f"mount -o remount,rw {VARIABLES}")

    test_failed_rollback = Shared.test_rollback_to_a_slot_that_no_longer_boots_ends_in_the_slot_that_was_left
    test_failed_health_check_rolls_back = Shared.test_failed_health_check_rolls_back

    def test_firmware_that_has_lost_its_variables_starts_the_good_slot(self, vm):
        vm.reboot()
        disks.uefi(vm.folder)
        boot(vm, "B", 2)
        assert self.labels(vm, "BootOrder")[0] == "system1"


class TestEfiBootGuard:
    @pytest.fixture(scope="class")
    def device(self):
        folder = begin("efibootguard", "Backend=efibootguard")
        put_kernel(folder)
        shutil.copy("/usr/lib/x86_64-linux-gnu/efibootguard/efibootguardx64.efi", folder / "boot/EFI/BOOT/BOOTX64.EFI")
        # The guest's kernel has no driver to feed the watchdog, so it gets nearly the longest time that it can count.
        run(script(folder, "make-bgenv"), 1000, cwd=folder)
        start = disks.DATA_START_MIB + disks.DATA_MIB
        run("truncate", "-s", f"{start + 9}M", folder / "disk")
        run("sfdisk", "-q", "--relocate", "gpt-bak-std", folder / "disk")
        fstab = (TREE / "etc/fstab").read_text()
        for slot, at in ("a", start), ("b", start + 4):
            run("sfdisk", "-q", "--append", folder / "disk",
                input=f"name=env_{slot}, start={at}M, size=4M, type=EBD0A0A2-B9E5-4433-87C0-68B6B72699C7")
            disks.copy_into(folder / "disk", folder / f"env_{slot}.img", at * MIB)
            fstab += f"PARTLABEL=env_{slot} /boot/slot-{slot} vfat umask=077 0 0\n"
        put(folder / "fstab", fstab)
        files = {"/postinst": EXAMPLES / "postinst-systemd-boot", "/etc/fstab": folder / "fstab",
                 **bring_tool("bg_setenv"), **bring_tool("bg_printenv")}
        for version in 1, 2, 3, 4:
            add_to_version(folder, version, files, "mkdir /boot/slot-a", "mkdir /boot/slot-b")
        with finish(folder, [*disks.uefi(folder), "-device", "i6300esb"]) as machine:
            yield machine

    def test_update_is_committed(self, vm):
        boot(vm, "A", 1)
        assert_no_boot_warning(vm)
        vm.run("bg_setenv --part 1 --uservar vendor=kept && sync")
        update(vm)
        current = vm.run("bg_printenv --current")
        assert "0 (OK)" in current and "slot-b" in current and "vendor = kept" in current

    test_failed_health_check_rolls_back = Shared.test_failed_health_check_rolls_back

    def test_watchdog_rolls_back_a_kernel_that_hangs(self, vm):
        vm.run(f"update-enginectl apply {SERVER}/2-4.bin")
        arguments = disks.replace(disks.KERNEL_ARGUMENTS, "panic=-1", "panic=0")
        vm.run(f"bg_setenv --part 0 --watchdog 5 --args 'root=PARTLABEL=root_a {arguments}'")
        vm.reboot()
        assert "watchdog set to 5 seconds" in vm.boot_until_it_reboots()
        status = boot(vm, "B", 2)
        assert status["last_result"] == "rolled-back" and "version 4" in status["last_error_message"].lower()


class TestSecureBoot:
    @pytest.fixture(scope="class")
    def device(self):
        """Version 3 is version 2 with images that nobody has signed."""
        folder = begin("secure-boot", "Backend=systemd-boot\nPath=/efi\nTries=1")
        key, certificate = folder / "key.pem", SNAKE_OIL.with_suffix(".pem")
        run("openssl", "rsa", "-in", SNAKE_OIL.with_suffix(".key"), "-passin", "pass:snakeoil", "-out", key)
        run("sbsign", "--key", key, "--cert", certificate, "--output", folder / "boot/EFI/BOOT/BOOTX64.EFI",
            "/usr/lib/systemd/boot/efi/systemd-bootx64.efi")
        for name in "slot-a.conf", "slot-b.inactive":
            # Anyone can edit an entry, so its options must not count.
            put(folder / "boot/loader/entries" / name, (EXAMPLES / "uki" / name).read_text() + "options tampered\n")

        files = {"/postinst": EXAMPLES / "uki/postinst", **bring_tool("efibootmgr")}
        add_to_version(folder, 1, files)
        add_to_version(folder, 2, files | make_ukis(folder, key, certificate))
        (folder / "boot/slot-a").mkdir()
        shutil.copy(folder / "slot-a.efi", folder / "boot/slot-a/linux.efi")
        add_to_version(folder, 3, files | make_ukis(folder), "rm /etc/broken")

        shutil.copy("/usr/share/OVMF/OVMF_VARS_4M.snakeoil.fd", folder / "variables")
        firmware = ["-global", "driver=cfi.pflash01,property=secure,value=on",
                    "-drive", "if=pflash,format=raw,readonly=on,file=/usr/share/OVMF/OVMF_CODE_4M.secboot.fd",
                    "-drive", f"if=pflash,format=raw,file={folder}/variables"]
        with finish(folder, firmware, ["q35,smm=on" if word == "pc" else word for word in PC]) as machine:
            yield machine

    def test_update_is_committed(self, vm):
        boot(vm, "A", 1)
        assert_no_boot_warning(vm)
        update(vm)
        assert "Secure Boot: enabled" in vm.run("bootctl status")
        command_line = vm.run("cat /proc/cmdline")
        assert "update_engine.slot=b" in command_line and "tampered" not in command_line

    def test_unsigned_image_rolls_back(self, vm):
        # This systemd-boot gives up when an image is refused, and the firmware's next entry starts it again.
        vm.run(r"efibootmgr --create --disk /dev/nvme0n1 --part 1 --label again --loader '\EFI\BOOT\BOOTX64.EFI'")
        vm.run(f"update-enginectl apply {SERVER}/2-3.bin")
        vm.reboot()
        start = (vm.folder / "console.log").stat().st_size
        status = boot(vm, "B", 2)
        assert rb"\slot-a\linux.efi: Access Denied" in (vm.folder / "console.log").read_bytes()[start:]
        assert status["last_result"] == "rolled-back" and "version 3" in status["last_error_message"].lower()
        assert "FORCE=1" in vm.run(f"update-enginectl apply {SERVER}/2-3.bin", status=None)
