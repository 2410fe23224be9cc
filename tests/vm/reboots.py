"""The life of one device under each bootloader."""
import pytest

from . import disks, images

NAME = "org.updateengine.UpdateEngine1"
OBJECT = f"{NAME} /org/updateengine/UpdateEngine1 {NAME}"
SERVER = "http://127.0.0.1"


@pytest.fixture(scope="class", params=disks.SET_UPS)
def device(request):
    with disks.machine(request.param, request.param) as machine:
        yield machine


def boot(vm, slot, version):
    """Boots, sees that the slot gets marked good, and returns the status."""
    vm.boot()
    assert vm.run("systemctl is-system-running --wait || journalctl -b -n 60") == "running"
    assert vm.run("systemctl is-active update-engine-mark-good") == "active"
    assert vm.run(". /etc/os-release; echo $IMAGE_VERSION") == str(version)
    assert vm.run("findmnt -no PARTLABEL /") == f"root_{slot.lower()}"
    vm.run("find /efi -type f -size -9 -exec cat {} + >/dev/null && ! dmesg | grep 'FAT-fs.*error'")
    status = vm.status()
    assert status["booted_slot"] == status["active_slot"] == slot
    return status


class TestDevice:
    def test_busctl_activates_the_daemon_through_systemd(self, vm):
        assert boot(vm, "A", 1)["last_result"] == "not-attempted"
        vm.run("update-enginectl check")
        vm.run("systemctl stop update-engine")
        assert vm.run(f"busctl get-property {OBJECT} BootedSlot") == 's "A"'
        assert vm.run("systemctl is-active update-engine") == "active"
        assert vm.run("systemctl show --value -p StatusText update-engine")
        assert vm.run("systemctl is-enabled update-engine-poll.timer", status=1) == "disabled"

    def test_unprivileged_caller_needs_a_polkit_rule(self, vm):
        def reset(user):
            return f"runuser -u {user} -- busctl --allow-interactive-authorization=no call {OBJECT} ResetStatus"

        assert vm.run(f"runuser -u guest -- busctl get-property {OBJECT} Status") == "i 0"
        assert "needs authentication" in vm.run(reset("operator1"), status=1)
        vm.run("cp /usr/share/update-engine/examples/update-engine.rules /etc/polkit-1/rules.d/")
        vm.run("systemctl restart polkit")
        vm.run(reset("operator1"))
        assert "needs authentication" in vm.run(reset("guest"), status=1)

        vm.run("systemctl mask --runtime --now polkit")
        vm.run(reset("operator1"), status=1)
        vm.run(reset("root"))

    def test_failed_check_on_a_proven_slot_does_not_reboot(self, vm):
        vm.run("systemctl start update-engine-mark-bad", status=1)
        assert vm.run("systemctl show --value -p ExecMainStatus update-engine-mark-bad") == "3"
        assert vm.status()["active_slot"] == "A"

    def test_install_resumes_after_a_power_cut(self, vm):
        size = (images.IMAGES / "var/payloads/2.bin").stat().st_size
        vm.run(f"busctl call {OBJECT} ApplyPayload sxxas {SERVER}/2.bin 0 0 1 MAX_BYTES_PER_SECOND={size // 30}")
        before = vm.wait_for(lambda status: status["progress"] > 0.6 or status["last_error_code"])
        vm.cut_power()
        assert before["status_name"] == "DOWNLOADING" and before["progress"] < 0.95

        kept = boot(vm, "A", 1)["metrics"]["bytes_downloaded"]
        vm.run(f"update-enginectl apply {SERVER}/2.bin")
        status = vm.status()
        assert status["metrics"]["bytes_downloaded"] - kept < size * 3 / 4
        assert (status["last_result"], status["active_slot"]) == ("need-reboot", "B")
        assert (status["metrics"]["attempts"], status["metrics"]["abnormal_ends"]) == (2, 1)
        assert vm.run("cat /var/postinst.log") == "slot 1: IMAGE_VERSION=2"

    def test_new_slot_boots_and_is_marked_good(self, vm):
        vm.reboot()
        assert boot(vm, "B", 2)["last_result"] == "successful"
        if vm.backend == "systemd-boot":
            assert "/efi/loader/entries/slot-b.conf" in vm.run("bootctl list")

    def test_rollback_to_a_slot_that_no_longer_boots_ends_in_the_slot_that_was_left(self, vm):
        vm.run("update-enginectl rollback")
        vm.reboot()
        disks.break_slot_a(vm.folder)
        for _ in range(vm.tries):
            assert "Attempted to kill init" in vm.boot_until_it_reboots()
        status = boot(vm, "B", 2)
        assert (status["last_result"], status["last_error_code"]) == ("successful", 54)
        assert "rollback to slot A failed" in status["last_result_reason"]

    def test_failed_health_check_rolls_back(self, vm):
        vm.run(f"update-enginectl apply {SERVER}/2-3.bin")
        # The switch is durable once it is reported.
        vm.cut_power()
        assert "health-check" in vm.boot_until_it_reboots()
        status = boot(vm, "B", 2)
        assert status["last_result"] == "rolled-back"
        assert "version 3" in status["last_error_message"].lower()
        assert "health-check.service" in status["last_error_message"]
        assert "FORCE=1" in vm.run(f"update-enginectl apply {SERVER}/2-3.bin", status=None)

    def test_system_that_panics_rolls_back(self, vm):
        vm.run(f"update-enginectl apply {SERVER}/2-4.bin")
        vm.reboot()
        for _ in range(vm.tries):
            assert "Attempted to kill init" in vm.boot_until_it_reboots()
        status = boot(vm, "B", 2)
        assert status["last_result"] == "rolled-back"
        assert "version 4" in status["last_error_message"].lower()

    def test_late_panic_without_a_health_check_rolls_back(self, vm):
        vm.run(f"update-enginectl apply {SERVER}/2-5.bin")
        vm.reboot()
        for _ in range(vm.tries):
            assert "sysrq triggered crash" in vm.boot_until_it_reboots()
        status = boot(vm, "B", 2)
        assert status["last_result"] == "rolled-back"
        assert "version 5" in status["last_error_message"].lower()

    def test_running_slot_is_found_through_dm_verity(self, vm):
        """In a root that is slot A behind dm-verity, with neither a command line nor EFI variables to ask."""
        assert "slot B is running" in vm.run("update-enginectl check")
        output = vm.run("""set -e
            slot=/dev/disk/by-partlabel/root_a
            veritysetup format --root-hash-file /tmp/hash $slot /var/tree >/dev/null
            veritysetup open --root-hash-file /tmp/hash $slot verified /var/tree
            mount -o ro /dev/mapper/verified /mnt
            for folder in dev proc sys var run efi; do mount --bind /$folder /mnt/$folder; done
            mount --bind /dev/null /mnt/proc/cmdline
            chroot /mnt update-enginectl check || true""")
        assert "slot A is running" in output
