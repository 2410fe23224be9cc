"""What is particular to the efi and efibootguard back ends, and to unified kernel images."""
import errno
import struct
import zlib
from pathlib import Path

import pytest
from support.boot_driver import Driver
from support.bootloaders import SystemdBoot
from support.common import KIB, SOURCE, needs_root, run
from support.powercut import Failure, Recorder
from support.uefi import GLOBAL, Efi, EfiBootGuard

A, B = Efi.A, Efi.B
FOREIGN = [0xC, 0x999, 0]
MARK_BAD, MARK_TRIAL = 1, 2


@pytest.fixture
def make(tmp_path):
    def result(kind, folder=tmp_path, **options):
        boot = Driver(kind(folder / "loader"), **options)
        boot.skip_leak_check()
        return boot
    return result


def cover(boot, path, source):
    boot.prefix = ["unshare", "--mount", "sh", "-c", f'mount --bind {source} {path} && exec "$@"', "sh"]


def update(boot):
    """Ends with B running, and both slots good."""
    boot("activate", "B")
    boot.reboot()
    boot("mark-good")


def boots(loader, count=3):
    return "".join(loader.boot() for _ in range(count))


@pytest.mark.parametrize("kind", [Efi, EfiBootGuard])
def test_a_cut_within_a_rollback_loses_neither_slot_and_skips_no_trial(make, kind):
    boot = make(kind)
    update(boot)
    recorder = Recorder(boot.loader.folder)
    run(*boot.argv("activate", "A"), env=recorder.environment(boot.environment))
    recording, outcomes = recorder.finish(), set()
    for point in 0, *recording.find("sync"):
        recording.crash(point)
        assert boot.loader.candidates() == {"A", "B"}
        if boot.reboot() == "A":
            assert boot.brief() == ("A", "trial", "good")
        outcomes.add(boot.booted + boots(boot.loader, 2))
    assert outcomes == {"BBB", "ABB"}


@pytest.mark.parametrize("kind", [Efi, EfiBootGuard])
def test_a_slot_on_trial_without_a_fallback_goes_on_booting(make, kind):
    boot = make(kind)
    boot("activate", "B")
    boot.reboot()
    recorder = Recorder(boot.loader.folder)
    run(*boot.argv("change", 1, MARK_BAD, MARK_TRIAL), env=recorder.environment(boot.environment))
    assert boot.brief() == ("B", "bad", "trial")
    recording = recorder.finish()
    assert boots(boot.loader) == "BBB"
    for point in recording.find("sync"):
        recording.crash(point)
        assert boot()["A"] == "good" or boots(boot.loader) == "BBB"


@pytest.mark.parametrize("booted, order, pending, before, after", [
    ("A", [A, B], [], ("A", "good", "good"), [A, B]),
    ("A", [A], [B], ("B", "good", "trial"), [A]),
    ("B", [A], [], ("B", "good", "trial"), [B, A]),
    ("B", [A, B], [], ("B", "good", "trial"), [B, A]),
    ("B", [B, A], [], ("B", "good", "good"), [B, A]),
    ("A", [], [], ("A", "trial", "bad"), [A]),
])
def test_efi_takes_over_from_rauc(make, booted, order, pending, before, after):
    boot = make(Efi, booted=booted)
    boot.loader.set(BootOrder=FOREIGN[:1] + order + FOREIGN[1:], BootNext=pending)
    assert boot.brief() == before
    boot("mark-good")
    assert (boot.loader.get("BootOrder"), boot.loader.get("BootNext")) == (after + FOREIGN, pending)


@needs_root
def test_efi_after_rauc_has_installed_over_a_slot_that_we_gave_up(make, tmp_path):
    boot = make(Efi)
    boot("activate", "B")
    boot.reboot()
    boot("mark-bad", "B")
    boot.loader.set(BootNext=[B])
    (tmp_path / "boot_id").write_text("later\n")
    cover(boot, "/proc/sys/kernel/random/boot_id", tmp_path / "boot_id")
    assert boot.reboot() == "B" and boot.brief() == ("B", "good", "trial")
    boot("mark-good")
    assert boots(boot.loader) == "BBB"


def test_efi_slot_that_rauc_has_taken_out_is_bad(make):
    boot = make(Efi)
    update(boot)
    boot.loader.set(BootOrder=[B])
    assert boot()["table"] == "A: bad; B: good; first: B"


def test_efi_firmware_that_lists_every_entry_at_each_boot(make):
    boot = make(Efi)

    def reboot():
        order = boot.loader.get("BootOrder")
        boot.loader.set(BootOrder=[0] + [n for n in order if n] + [n for n in (A, B) if n not in order])
        return boot.reboot()

    boot("mark-good")
    reboot()
    assert boot.brief() == ("A", "good", "bad")
    assert "B is bad but back in BootOrder" in boot.warnings() and "Boot0000 is first" in boot.warnings()
    assert "BootOrder" not in str(boot("mark-good")["warnings"]) and boot.loader.candidates() == {"A"}
    boot("activate", "B")
    assert reboot() == "B" and boot.brief() == ("B", "good", "trial")
    boot("mark-good")
    assert reboot() == "B"


def test_efi_entries_that_are_renumbered_or_doubled(make):
    boot = make(Efi)
    update(boot)
    boot.loader.variable(f"Boot{A:04X}").unlink()
    for number in 5, 6:
        boot.loader.add(number, "system0")
    boot.loader.add(1, "system0", active=False)
    boot.loader.set(BootOrder=[B, 6, 1, 5, 6])
    assert "labelled 'system0', and a trial starts Boot0006" in boot.warnings()
    boot("activate", "A")
    assert (boot.loader.get("BootNext"), boot.loader.get("BootOrder")) == ([6], [B, 1])
    boot("mark-bad", "A")
    assert boot.loader.candidates() == {"B"}


def test_efi_entry_that_is_missing(make):
    boot = make(Efi)
    boot.loader.add(B, "system1", active=False)
    assert "B has no active EFI boot entry labelled 'system1'" in boot.warnings()
    assert "efibootmgr" in boot.refuses("activate", "B")
    boot.extra = "Names=left right\n"
    assert "labelled 'left'" in boot.refuses("mark-good")
    for path in boot.loader.files():
        path.unlink()
    assert "holds no EFI variables" in boot.refuses()


def test_efi_entry_that_cannot_be_read(make):
    boot = make(Efi)
    boot.loader.variable("Boot0022").mkdir()
    update(boot)
    assert boot.brief() == ("B", "good", "good")
    boot.loader.variable(f"Boot{A:04X}").unlink()
    boot.loader.variable(f"Boot{A:04X}").mkdir()
    assert "labelled 'system0'" in boot.refuses("mark-bad", "A")


def test_efi_leaves_another_programs_boot_next_until_it_needs_it(make):
    boot = make(Efi)
    boot.loader.set(BootNext=[0xC])
    boot("mark-bad", "B")
    assert boot.loader.get("BootNext") == [0xC]
    assert boot("activate", "B")["active"] == boot.loader.peek() == "B"


def test_efi_without_boot_next(make):
    boot = make(Efi, extra="UseBootNext=no\n")
    assert boot.brief("activate", "B") == ("B", "good", "trial") and "UseBootNext=no" in boot.warnings()
    assert (boot.loader.get("BootOrder"), boot.loader.get("BootNext")) == ([B, A] + FOREIGN, [])
    assert boot.reboot() == "B" and boot.brief() == ("B", "good", "trial")
    boot("mark-bad", "B")
    assert boot.loader.candidates() == {"A"}


def test_efi_firmware_that_keeps_variables_in_memory(make):
    boot = make(Efi)
    (boot.loader.path / "RTStorageVolatile-b2ac5fc9-92b7-4acd-aeac-11e818c3130c").write_bytes(b"\6\0\0\0ubootefi.var\0")
    assert "forgets the EFI variables" in boot.refuses("mark-bad", "B")


@pytest.mark.parametrize("verb", ["activate", "mark-bad"])
def test_efi_write_that_fails_does_not_look_like_a_failed_trial(make, verb):
    boot = make(Efi)
    boot("activate" if verb == "mark-bad" else "mark-bad", "B")
    pattern = "*/BootNext-*" if verb == "activate" else "*/UpdateEngine*"
    recorder = Recorder(boot.loader.folder, fail=Failure("write", 1, errno.EIO, pattern))
    before = boot()["table"]
    assert "Input/output error" in run(*boot.argv(verb, "B"), env=recorder.environment(), check=False).stderr
    assert boot()["table"] == before


@needs_root
def test_efi_boot_current_names_the_running_slot(make, tmp_path):
    boot = make(Efi, booted=None)
    (tmp_path / "cmdline").write_text("quiet\n")
    cover(boot, "/proc/cmdline", tmp_path / "cmdline")
    for number, slot in (B, "B"), (A, "A"), (0xC, ""):
        boot.loader.set(BootCurrent=[number])
        assert boot()["booted"] == slot


def tear(path):
    """As a cut within the bootloader's own write."""
    data = path.read_bytes()
    path.write_bytes(data[:1021] + b"\2" + data[1022:])


@pytest.mark.parametrize("slot, damage", [("A", tear), ("A", Path.unlink), ("B", lambda path: path.write_bytes(b""))])
def test_efibootguard_restores_a_damaged_file(make, damage, slot):
    boot = make(EfiBootGuard)
    update(boot)
    foreign = boot.loader.foreign()
    damage(boot.loader.environment(slot))
    assert "BGENV.DAT is damaged" in (boot.warnings() if slot == "A" else boot.refuses("mark-bad", "A"))
    assert boot.brief("mark-good") == ("B", "bad" if slot == "A" else "good", "good")
    assert boot.loader.foreign() == foreign and boots(boot.loader) == "BBB"


def test_efibootguard_readies_the_fallback_before_the_try_and_writes_nothing_in_place(make):
    boot = make(EfiBootGuard)
    boot("activate", "B")
    boot.reboot()
    recorder = Recorder(boot.loader.folder)
    run(*boot.argv("change", 0, MARK_TRIAL, MARK_TRIAL), env=recorder.environment(boot.environment))
    recording, outcomes = recorder.finish(), []
    for point in recording.find("sync", "*/slot-?"):
        recording.crash(point)
        outcomes.append(boots(boot.loader))
    assert outcomes == ["AAA", "AAA", "ABB"] and not recording.find("write", "*/BGENV.DAT")


def test_efibootguard_backup_follows_the_settings(make):
    boot = make(EfiBootGuard)
    boot("mark-good")
    boot.loader.set("B", kernel="other.efi")
    boot("activate", "B")
    tear(boot.loader.environment("B"))
    boot("mark-good")
    assert "other.efi" in boot.loader.show("B") and boot.loader.candidates() == {"A"}


def test_efibootguard_file_that_cannot_be_restored(make):
    boot = make(EfiBootGuard)
    tear(boot.loader.environment("B"))
    assert boot.brief("mark-good") == ("A", "good", "bad")
    assert "make a new one with bg_setenv" in boot.refuses("activate", "B")
    boot.loader.environment("B").unlink()
    assert "mount each slot's" in boot.refuses("mark-bad", "B")


@pytest.mark.parametrize("settings, message", [
    ({"args": "rauc.slot=A"}, "is for slot B, but boots with rauc.slot=A"),
    ({"args": "update_engine.slot=A", "kernel": "C:BOOTA:linux.efi"}, "starts the same system"),
    ({"kernel": ""}, "names no kernel"),
])
def test_efibootguard_does_not_switch_to_the_wrong_system(make, settings, message):
    boot = make(EfiBootGuard)
    boot.loader.set("B", **settings)
    assert message in boot.warnings() and message in boot.refuses("activate", "B")


def test_efibootguard_partitions_that_are_swapped(make):
    boot = make(EfiBootGuard, extra="Names=slot-b slot-a\n")
    assert "is for slot A, but boots with update_engine.slot=B" in boot.refuses("mark-bad", "B")


@pytest.mark.parametrize("a, b, state", [
    ({"revision": 5}, {"revision": 6, "in_progress": 1}, ("A", "good", "bad")),
    ({"revision": 5}, {"revision": 5}, ("A", "good", "good")),
    ({"revision": 5}, {"revision": 6, "ustate": "INSTALLED"}, ("B", "good", "trial")),
])
def test_efibootguard_takes_over_from_its_tools(make, a, b, state):
    boot = make(EfiBootGuard)
    boot.loader.set("A", **a)
    boot.loader.set("B", **b)
    assert boot.brief() == boot.brief("mark-good") == state
    assert boot.loader.get("A")[0] != boot.loader.get("B")[0] and boot.loader.peek() == state[0]
    boot("activate", "B")
    assert boots(boot.loader) == "BAA"


def test_efibootguard_at_the_last_revision(make):
    boot = make(EfiBootGuard)
    data = bytearray(boot.loader.environment("A").read_bytes()[:-4])
    data[1024:1028] = b"\xff" * 4
    boot.loader.environment("A").write_bytes(data + struct.pack("<I", zlib.crc32(data)))
    boot("activate", "B")
    assert boots(boot.loader) == "BAA"


def test_efibootguard_without_a_watchdog(make):
    boot = make(EfiBootGuard)
    assert "watchdog" not in boot.warnings() and "does not see" in boot.warnings()
    boot.loader.set("B", watchdog=0)
    assert "slot-b/BGENV.DAT turns the watchdog off" in boot.warnings()


@needs_root
def test_efibootguard_on_a_small_partition(make, tmp_path, mount):
    partition = mount("-t", "tmpfs", "-o", "size=500k", "tmpfs", tmp_path / "boot")
    boot = make(EfiBootGuard, partition)
    assert "no room" not in "".join(boot("mark-good")["warnings"])
    assert not list(partition.rglob("*.BAK"))
    (partition / "filler").write_bytes(bytes(200 * KIB))
    assert "no room for a second copy" in boot.warnings()
    update(boot)
    assert boots(boot.loader) == "BBB"


@pytest.fixture(scope="module")
def ukis(tmp_path_factory):
    """The sample's images, of a system whose sort key comes before ours."""
    folder = tmp_path_factory.mktemp("ukis")
    (folder / "usr/lib").mkdir(parents=True)
    (folder / "usr/lib/os-release").write_text('ID=debian\nIMAGE_ID="0-first"\n')
    (folder / "vmlinuz").write_text("kernel")
    run(SOURCE / "docs/examples/uki/make-ukis", folder, cwd=folder)
    return {slot: (folder / f"slot-{slot}.efi").read_bytes() for slot in "ab"}


def test_uki_for_the_other_slot_is_refused(make, ukis):
    boot = make(SystemdBoot)
    (boot.loader.entries / "slot-b.inactive").write_text("efi /linux-b\n")
    (boot.loader.path / "linux-b").write_bytes(ukis["a"])
    assert "linux-b is for slot B, but boots with update_engine.slot=a" in boot.refuses("activate", "B")
    (boot.loader.path / "linux-b").write_bytes(ukis["b"])
    assert boot.brief("activate", "B") == ("B", "good", "trial")


@needs_root
@pytest.mark.parametrize("secure", [False, True])
def test_uki_takes_the_entrys_options_only_without_secure_boot(make, ukis, tmp_path, secure):
    boot = make(SystemdBoot)
    (tmp_path / "firmware/efi/efivars").mkdir(parents=True)
    (tmp_path / f"firmware/efi/efivars/SecureBoot-{GLOBAL}").write_bytes(struct.pack("<IB", 6, secure))
    cover(boot, "/sys/firmware", tmp_path / "firmware")
    (boot.loader.path / "linux-b").write_bytes(ukis["a"])
    assert run(*boot.argv("activate", "B"), check=False).returncode == secure


def test_ukis_in_efi_linux(make, ukis):
    boot = make(SystemdBoot)
    (folder := boot.loader.path / "EFI/Linux").mkdir(parents=True)
    later = ukis["b"].replace(b"IMAGE_ID", b"#MAGE_ID")
    for name, data in ("first+3.efi", ukis["a"]), ("later.efi", later), ("used.efi", later), ("junk.efi", b"MZ"):
        (folder / name).write_bytes(data)
    (boot.loader.entries / "slot-b.inactive").write_text("efi \\EFI\\Linux\\used.efi\n")
    first, used = boot()["warnings"][1:]
    assert "first+3.efi may be booted instead" in first and "used.efi stays in the menu" in used
    (boot.loader.path / "loader/loader.conf").write_text("default slot-*\n")
    assert boot()["warnings"][1:] == [used]
