"""What is particular to each boot back end: its format, its damage and its warnings."""
import os

import pytest
from support.boot_driver import Driver
from support.bootloaders import AndroidMisc, Exec, File, Gpt, Grub, SystemdBoot, UBoot
from support.common import MIB, needs_root, run, wait_for
from support.powercut import Recorder


@pytest.fixture
def make(tmp_path):
    return lambda kind, **options: Driver(kind(tmp_path / "loader"), **options)


def patch(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


@pytest.mark.parametrize("extra, message", [
    ("Backend=lilo\n", "no boot back end 'lilo'"),
    ("Backend=gpt\nPath=\n", "needs Path="),
    ("Names=one\n", "two different words"),
    ("Names=a=1 b\n", "two different words"),
])
def test_bad_configuration(make, extra, message):
    assert message in make(Grub, extra=extra).refuses("mark-good")


def test_file_that_is_missing_or_wrong(make):
    boot = make(File, booted=None)
    boot.loader.path.unlink()
    assert (boot()["booted"], *boot.brief()) == ("A", "A", "good", "bad")
    boot.loader.path.write_text("Booted=B\nBootId=second\nB=good\n")
    assert (boot("mark-good")["booted"], boot()["boot_id"]) == ("B", "second")
    boot.loader.path.write_text("A=fine\n")
    assert "invalid line 'A=fine'" in boot.refuses("mark-good")


def test_uboot_writes_no_defaults_over_a_bad_crc(make):
    boot = make(UBoot)
    for copy in boot.loader.copies:
        patch(copy, 100, b"x")
    for verb in (), ("mark-good",), ("activate", "B"):
        assert "bad CRC" in boot.refuses(*verb)


@pytest.mark.parametrize("damaged", [0, 1])
def test_uboot_uses_the_good_copy_and_leaves_it_alone(make, damaged):
    boot = make(UBoot)
    patch(boot.loader.copies[damaged], 100, b"x")
    good = boot.loader.copies[1 - damaged].read_bytes()
    assert boot.brief("activate", "B") == ("B", "good", "trial")
    assert boot.loader.copies[1 - damaged].read_bytes() == good
    assert "one copy" not in boot.warnings()
    boot.loader.path.write_text(f"{boot.loader.copies[0]} 0 0x2000\n")
    run("mkenvimage", "-s", 0x2000, "-o", boot.loader.copies[0], "-", input="BOOT_ORDER=A\n")
    assert "one copy" in boot.warnings()


def test_rauc_names_and_other_slots_are_kept(make):
    boot = make(UBoot, extra="Names=system0 system1\nTries=5\n")
    boot.loader.set(BOOT_ORDER="system0 rescue", BOOT_system0_LEFT="a")
    assert boot.brief() == ("A", "good", "bad")
    boot("activate", "B")
    assert boot.loader.get().items() >= {"BOOT_ORDER": "system1 system0 rescue", "BOOT_system1_LEFT": "5"}.items()


@pytest.mark.parametrize("damage, message", [
    (lambda data: None, "No such file"),
    (lambda data: b"", "is empty"),
    (lambda data: data[:10], "cut short, at 10 of 1024"),
    (lambda data: data[:data.index(b"A_OK=") + 5], "cut short"),
    (lambda data: bytes(1024), "damaged header"),
    (lambda data: data[:40].ljust(1024, b"\0"), "damaged line"),
])
@pytest.mark.parametrize("booted", "AB")
def test_grubenv_is_repaired_for_the_running_slot(make, damage, message, booted):
    boot = make(Grub, booted=booted)
    boot.skip_leak_check()
    data = damage(boot.loader.path.read_bytes())
    boot.loader.path.unlink()
    if data is not None:
        boot.loader.path.write_bytes(data)
    assert message in boot.refuses("activate", "B")
    boot("mark-good")
    assert boot.loader.candidates() == {booted} and boot.loader.peek() == booted
    assert boot.loader.path.stat().st_size == 1024


def test_grubenv_repair_keeps_whole_lines(make):
    boot = make(Grub)
    foreign = boot.loader.foreign()
    boot("activate", "B")
    boot.loader.path.write_bytes(boot.loader.path.read_bytes()[:512])
    assert boot.brief("mark-good") == ("B", "good", "trial")
    assert boot.loader.foreign() == foreign


def test_other_file_is_not_taken_for_a_damaged_grubenv(make):
    boot = make(Grub)
    boot.loader.path.write_text("menuentry Linux {}\n")
    assert "not a GRUB environment block" in boot.refuses("mark-good")


def test_full_grubenv_grows(make):
    boot = make(Grub)
    filler = "x" * (1000 - len(boot.loader.path.read_bytes().rstrip(b"#")))
    boot.loader.set(filler=filler)
    boot("activate", "B")
    assert boot.reboot() == "B" and boot.loader.get()["filler"] == filler


@needs_root
def test_grubenv_that_must_grow_on_a_full_boot_partition(tmp_path, mount):
    partition = mount("-t", "tmpfs", "-o", "size=64k", "tmpfs", tmp_path / "boot")
    boot = Driver(Grub(partition / "loader"))
    boot.loader.path.write_bytes((boot.loader.path.read_bytes().rstrip(b"#") + b"filler=").ljust(4094, b"x") + b"\n#")
    argv, before = boot.argv("activate", "B"), boot.snapshot()
    run("dd", "if=/dev/zero", f"of={partition}/filler", check=False)
    assert "No space left on device" in run(*argv, check=False).stderr
    assert boot.snapshot() == before


@needs_root
def test_grub_sees_a_switch_without_replaying_the_journal(tmp_path, mount):
    image = tmp_path / "boot.img"
    run("mkfs.ext4", "-q", image, "8M")
    boot = Driver(Grub(mount("-o", "loop", image, tmp_path / "boot") / "grub"))
    boot("activate", "B")
    assert "\nORDER=B A\n" in run("grub-fstest", image, "cat", "/grub/grubenv").stdout
    assert "root file system" not in boot.warnings()


def test_android_reference_block(make):
    boot = make(AndroidMisc, extra="Tries=6\n")
    patch(boot.loader.path, 2048, bytes(32))
    assert "holds no boot control block" in boot.refuses()
    boot("mark-good")
    boot("activate", "B")
    assert boot.loader.path.read_bytes()[2048:2080] == bytes.fromhex(
        "5f610000 42434142 01020000 9e006f00 00000000 00000000 00000000 a922799f")


def test_android_damage(make):
    boot = make(AndroidMisc, booted="B")
    patch(boot.loader.path, 2060, b"\xff")
    assert "bad CRC" in boot.refuses("mark-bad", "A")
    assert boot.brief("mark-good") == ("B", "bad", "good")
    patch(boot.loader.path, 2048, b"some file system")
    assert "check Path=" in boot.refuses("mark-good")


@pytest.mark.parametrize("sector", [1, 2, -33, -1])
def test_gpt_repairs_either_copy(make, sector):
    boot = make(Gpt)
    disk = boot.loader.path
    intact = disk.read_bytes()
    patch(disk, sector * 512 % len(intact) + 56, b"torn")
    assert "is damaged" in boot.warnings()
    assert boot.brief("mark-good") == ("A", "good", "bad")
    assert disk.read_bytes() == intact


def test_gpt_survives_a_power_cut_while_one_copy_is_damaged(make):
    boot = make(Gpt)
    boot.skip_leak_check()
    patch(boot.loader.path, 1024 + 56, b"torn")
    recorder = Recorder(boot.loader.folder)
    run(*boot.argv("activate", "B"), env=recorder.environment())
    assert {boot.loader.peek() for _ in recorder.finish().crashes(30)} == {"A", "B"}


@needs_root
@pytest.mark.parametrize("sector_size", [512, 4096])
def test_gpt_on_a_large_disk_that_is_in_use(make, tmp_path, loop_device, sector_size):
    image = tmp_path / "disk"
    run("truncate", "-s", "5G", image)
    disk = loop_device(image, "--sector-size", sector_size)
    run("sfdisk", "-q", "--no-tell-kernel", disk, input='label: gpt\n,1M\nname=one, size=1M\nname=two, attrs="GUID:60"')
    boot = make(Gpt, extra=f"Path={disk}\n")
    assert "Names=" in boot.refuses()
    boot.extra += "Names=one 3\n"
    with open(disk, "rb", opener=lambda path, flags: os.open(path, flags | os.O_EXCL)):
        assert boot.brief("activate", "B") == ("B", "good", "trial")
    assert run("sfdisk", "--part-attrs", disk, 3).stdout == "GUID:49,52,53,60\n"
    assert "No problems found" in run("sgdisk", "--verify", disk).stdout
    boot.extra += f"Path={image}\n"
    assert boot.brief() == ("B", "good", "trial")


def test_gpt_that_is_none(make):
    boot = make(Gpt)
    boot.loader.path.write_bytes(bytes(MIB))
    assert "no valid GUID partition table" in boot.refuses("mark-good")


@pytest.mark.parametrize("default, pinned", [("slot-a.conf", True), ("@saved", True), ("slot-*", False)])
def test_systemd_boot_default(make, default, pinned):
    boot = make(SystemdBoot)
    settings = boot.loader.path / "loader/loader.conf"
    settings.write_text(f"timeout 0\r\ndefault\t{default}\r\n")
    boot("activate", "B")
    assert ("pins the default entry" in boot.warnings()) == pinned
    assert settings.read_bytes() == f"timeout 0\r\ndefault\t{default}\r\n".encode()


def test_systemd_boot_entry_and_kernel_must_exist(make):
    boot = make(SystemdBoot)
    (boot.loader.path / "linux-b").unlink()
    assert "linux-b, which is missing" in boot.refuses("activate", "B")
    (boot.loader.entries / "slot-b.inactive").unlink()
    (boot.loader.entries / "other.conf").write_text("sort-key 0\n")
    assert "Slot B has no boot entry" in boot.warnings() and "other.conf may be booted" in boot.warnings()
    boot("mark-bad", "B")
    assert "B has no boot entry" in boot.refuses("activate", "B")


def test_systemd_boot_syncs_a_kernel_before_an_entry_points_to_it(make):
    boot = make(SystemdBoot)
    boot.skip_leak_check()
    recorder = Recorder(boot.loader.folder)
    run("sh", "-c", f"echo new >{boot.loader.path}/linux-b", env=recorder.environment())
    run(*boot.argv("activate", "B"), env=recorder.environment())
    outcomes = {(boot.loader.peek(), (boot.loader.path / "linux-b").read_text()) for _ in recorder.finish().crashes(60)}
    assert {kernel for slot, kernel in outcomes if slot == "B"} == {"new\n"}


def test_systemd_boot_takes_the_entry_that_postinstall_wrote(make):
    boot = make(SystemdBoot)
    entries = boot.loader.entries
    boot("activate", "B")
    boot("prefer", "B")
    (entries / "slot-b.inactive").write_text("linux /linux-b\noptions new\n")
    running = (entries / "slot-a.conf").stat()
    boot("activate", "B")
    assert sorted(path.name for path in entries.iterdir()) == ["slot-a.conf", "slot-b+3.conf"]
    assert "options new\n" in (entries / "slot-b+3.conf").read_text() and boot.loader.peek() == "B"
    assert (entries / "slot-a.conf").stat().st_ino == running.st_ino


def program(boot, prologue):
    boot.loader.path.write_text(Exec.script.replace("\n", f"\n{prologue}\n", 1))


@pytest.mark.parametrize("prologue, message", [
    ("echo no such board >&2; exit 4", "exited with status 4: no such board"),
    ("echo C; exit", "answered 'C', not A or B"),
    ("[ $1 != get-state ] || exec echo fine", "answered 'fine', not good or bad"),
    ("[ $1 != get-state ] || exec echo bad", "get-state A' answers bad"),
    ("kill -USR1 $$", "killed by signal 10"),
    ("kill -PIPE $$", "killed by signal 13"),
])
def test_exec_failures(make, prologue, message):
    boot = make(Exec)
    program(boot, prologue)
    assert message in run(*boot.argv("activate", "B"), check=False).stderr


@pytest.mark.parametrize("ending", [">&2; exit 1", "; exit 0"])
def test_exec_does_not_repeat_a_password(make, ending):
    boot = make(Exec)
    boot.environment["https_proxy"] = "user:zqzqzqzq@127.0.0.1:9"
    program(boot, f"printf '%s%364s %s' $https_proxy . $https_proxy {ending}")
    assert "user:***@127" in boot.refuses() and "zq" not in boot.refuses()


def test_exec_that_floods_and_hangs_is_killed_with_its_children(make, tmp_path):
    boot = make(Exec, extra="Timeout=500ms\n")
    lock = tmp_path / "lock"
    program(boot, f"flock {lock} sh -c 'head -c {4 * MIB} /dev/zero; sleep 600'")
    assert "timed out" in boot.refuses()
    wait_for(lambda: run("flock", "--nonblock", lock, "true", check=False).returncode == 0)


def test_exec_marks_good_a_running_slot_that_reads_as_bad(make):
    boot = make(Exec, booted="B")
    (boot.loader.folder / "state").write_text("B 3 0 vendor\n")
    assert boot.brief("mark-good") == ("B", "good", "good")
