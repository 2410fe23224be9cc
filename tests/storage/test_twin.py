"""A boot partition with one copy, which is replaced through a hidden twin."""
import json

import pytest
from support.common import KIB, MIB, needs_root, run
from support.payloads import Payload, adaptive, delta, ext4, flipped, full, noise
from support.powercut import Recorder

HALF, START = MIB, MIB
V1, V2, V3 = (noise(256 * KIB, seed) for seed in (11, 12, 13))
ROOT = noise(64 * KIB)
LAYOUT = "start=1MiB, size=1MiB, type=U, bootable\nstart=3MiB, size=512KiB"
TABLES = ["gpt", "dos"]


class Disk:
    """Judged by sfdisk."""

    def __init__(self, device, table, layout=LAYOUT, image=V1):
        self.device, self.path = device, device.disk / "disk"
        self.path.write_bytes(noise(START, 5) + image.ljust(HALF, b"\1") + noise(2 * MIB, 6))
        run("sfdisk", "-q", "--wipe=never", self.path, input=f"label: {table}\n{layout}")
        device.partition("root", len(ROOT))
        self.configure()

    def configure(self, path=None, start=START, size=2 * HALF):
        self.device.settings = ""
        self.device.set("Partition boot", Disk=path or self.path, RegionStart=start, RegionSize=size)

    def table(self):
        return json.loads(run("sfdisk", "--json", self.path).stdout)["partitiontable"]

    def visible(self):
        start = self.table()["partitions"][0]["start"] * 512
        return self.path.read_bytes()[start:start + len(V1)]

    def assert_sound(self):
        result = run("sfdisk", "--verify", self.path)
        assert "No errors detected" in result.stdout and not result.stderr


def update(part):
    return Payload(full("root", ROOT), part)


def next_boot(device):
    device.set_boot(Booted="A", Active="A", A="good", B="good", BootId=device.boot()["BootId"] + "1")
    device.lose_state()


@pytest.mark.parametrize("table", TABLES)
def test_the_halves_take_turns_and_nothing_else_changes(device, table):
    disk = Disk(device, table)
    before, expected = disk.path.read_bytes(), disk.table()
    assert device.sideload(update(full("boot", V2))).code == 0
    expected["partitions"][0]["start"] += HALF // 512
    assert disk.table() == expected and disk.visible() == V2 and device.boot()["Active"] == "B"
    disk.assert_sound()
    after = disk.path.read_bytes()
    for start, end in (0, 446), (2 * KIB, START + HALF), (START + 2 * HALF, 4 * MIB - 17 * KIB):
        assert after[start:end] == before[start:end]

    next_boot(device)
    v3 = flipped(V2, 9)
    assert device.sideload(update(delta("boot", V2, v3))).code == 0
    assert disk.visible() == v3 and disk.path.read_bytes()[:START] == before[:START]


def test_the_mbr_is_the_one_that_sfdisk_writes(device, new_device):
    """Cylinders, heads and sectors included; and a smaller partition grows to its half."""
    disk = Disk(device, "dos", "label-id: 0x1\n" + LAYOUT.replace("size=1MiB", "size=512KiB"))
    other = Disk(new_device("other"), "dos", "label-id: 0x1\n" + LAYOUT.replace("start=1MiB", "start=2MiB"))
    assert device.sideload(update(full("boot", V2))).code == 0
    assert disk.path.read_bytes()[:512] == other.path.read_bytes()[:512]


@pytest.mark.parametrize("payload", [
    Payload(full("root", ROOT)), Payload(full("root", ROOT), partial=True), update(full("boot", V1)),
    update(adaptive("boot", V1)), update(delta("boot", V2, V1))], ids="absent partial same adaptive delta".split())
def test_a_partition_that_is_absent_or_unchanged_is_left_alone(device, payload):
    disk = Disk(device, "gpt")
    before = disk.path.read_bytes()
    assert device.sideload(payload).code == 0
    assert disk.path.read_bytes() == before and device.boot()["Active"] == "B"


def test_the_table_changes_only_with_the_switch(device):
    disk, payload = Disk(device, "gpt"), update(full("boot", V2))
    assert device.apply(Payload(full("boot", V2), full("root", ROOT)).flip(-1000)) == 29
    assert device.apply(payload, "SWITCH_SLOT_ON_REBOOT=0") == 52
    assert disk.visible() == V1
    device.client.begin("SetShouldSwitchSlotOnReboot", "s", str(device.save(payload)))
    assert device.client.completion() == 0 and disk.visible() == V2

    # Nothing takes it back, and a second switch does not move it again.
    device.client.call("ResetShouldSwitchSlotOnReboot")
    assert disk.visible() == V2
    device.client.begin("SetShouldSwitchSlotOnReboot", "s", str(device.save(payload)))
    assert device.client.completion() == 0 and disk.visible() == V2


def test_a_twin_that_was_damaged_while_it_waited_is_not_used(device):
    disk, payload = Disk(device, "dos"), update(full("boot", V2))
    assert device.apply(payload, "SWITCH_SLOT_ON_REBOOT=0") == 52
    disk.path.write_bytes(flipped(disk.path.read_bytes(), START + HALF + 99))
    device.client.begin("SetShouldSwitchSlotOnReboot", "s", str(device.save(payload)))
    assert device.client.completion() == 15 and disk.visible() == V1


@pytest.mark.parametrize("table", TABLES)
def test_a_power_cut_leaves_a_whole_partition_and_the_next_attempt_ends_right(device, table):
    disk, new = Disk(device, table), flipped(V1, 9)
    payload = device.save(update(delta("boot", V1, new)))
    device.env["ASAN_OPTIONS"] = "detect_leaks=0"
    recorder = Recorder(device.disk)
    assert device.sideload(payload, env=recorder.environment()).code == 0
    recording = recorder.finish()
    last_writes = recording.find("write", disk.path.resolve().as_posix())[-4:]
    for point in [*last_writes, *(point + 1 for point in last_writes), None]:
        for _ in [recording.crash(point)] if point else recording.crashes(8):
            switched = device.boot()["Active"] == "B"
            assert disk.visible() in ([new] if switched else [V1, new])
            assert switched or device.sideload(payload).code == 0
            assert disk.visible() == new
            disk.assert_sound()


def test_a_healed_twin_that_is_in_use_is_not_healed_again(device):
    """The power fails between the table and the switch, and the checkpoint still lists the damage."""
    disk = Disk(device, "dos", image=V3)
    fallback = device.save(update(full("boot", V2)), "full.bin")
    request = device.save(update(delta("boot", V1, V2))), f"FALLBACK_URL={fallback}"
    assert device.sideload(*request[:1], "FALLBACK_URL=/nowhere").code != 0
    state = (device.state / "state").read_bytes()
    assert device.saved(".damaged") and device.sideload(*request).code == 0 and not device.saved(".damaged")

    device.set_boot(Active="A", B="bad")
    (device.state / "state").write_bytes(state)
    assert device.sideload(*request).code == 0 and disk.visible() == V2


def test_check_warns_of_a_gpt_that_a_power_cut_could_lose(device):
    disk = Disk(device, "gpt")
    assert "add 'gpt' to the kernel" in device.ctl("check", check=False).stdout
    run("truncate", "-s", "+1M", disk.path)
    device.settings, device.boot_section = "", f"[Boot]\nBackend=gpt\nPath={disk.path}\nNames=1 2\nBooted=A\n"
    assert "is not at the end of the disk, where" in device.ctl("check", check=False).stdout


def test_a_backup_table_that_is_ahead_is_mended_before_its_half_is_written(device):
    disk = Disk(device, "gpt")
    primary = disk.path.read_bytes()[:START]
    assert device.sideload(update(full("boot", V2))).code == 0
    disk.path.write_bytes(primary + disk.path.read_bytes()[START:])
    next_boot(device)
    assert device.sideload(update(full("boot", V3)).flip(-1000)).code == 29
    disk.path.write_bytes(flipped(disk.path.read_bytes(), 600))
    assert disk.visible() == V1


@pytest.mark.parametrize("table, layout, region, words", [
    ("gpt", "start=1MiB, size=1MiB\nstart=2560KiB, size=1MiB", {}, "partition 2 in the GPT"),
    ("dos", "start=1MiB, size=1MiB\nstart=2MiB, size=1MiB", {}, "partition 2 in the MBR"),
    ("dos", "start=1MiB, size=2MiB", {}, "has 2.0 MiB, and a half of the region only 1.0 MiB"),
    ("dos", "start=1MiB, size=1MiB, type=E", {}, "partition 1 in the MBR"),
    ("gpt", "start=3MiB, size=512KiB", {}, "no partition in the region"),
    ("gpt", "start=1MiB, size=1MiB", {"size": 3 * MIB}, "beyond the room"),
    ("dos", "start=1MiB, size=1MiB", {"size": 4 * MIB}, "beyond the room"),
    ("dos", LAYOUT, {"size": 2 * MIB - KIB}, "multiples of"),
    ("hybrid", LAYOUT, {}, "hybrid MBR"),
    ("grown", LAYOUT, {}, "not at the end of the disk"),
    ("none", LAYOUT, {}, "no valid GUID partition table"),
    ("slot", LAYOUT, {}, "region of partition boot overlaps partition root"),
])
def test_a_region_that_does_not_fit_the_table_is_refused(device, table, layout, region, words):
    disk = Disk(device, table if table in TABLES else "gpt", layout)
    disk.configure(**region)
    if table == "hybrid":
        run("sgdisk", "--hybrid=1", disk.path)
    elif table == "grown":
        run("truncate", "-s", "+1M", disk.path)
    elif table == "none":
        disk.path.write_bytes(bytes(4 * MIB))
    elif table == "slot":
        disk.configure(device.slots["root"][1], 8 * KIB, 16 * KIB)
    before = disk.path.read_bytes()
    result = device.sideload(update(full("boot", V2)))
    assert result.code == 7 and words in result.stderr
    assert words in device.ctl("check", check=False).stdout
    assert disk.path.read_bytes() == before
    device.assert_untouched()


def test_an_image_must_fit_one_half(device):
    Disk(device, "dos")
    result = device.sideload(update(full("boot", bytes(HALF + 4 * KIB))))
    assert result.code == 60 and "the second half of the region" in result.stderr
    device.assert_untouched()


@pytest.mark.parametrize("lines, words", [
    ("Disk=d", "needs all of"), ("A=a\nB=b\nRegionSize=2M", "needs all of"), ("Disk=d\nDevice=e", "both Device="),
    ("Disk=d\nRegionStart=1M\nRegionSize=2M\nA=a", "both Disk= and A="), ("RegionStart=x", "takes a size")])
def test_half_a_configuration_is_refused(device, lines, words):
    device.settings = f"[Partition boot]\n{lines}\n"
    result = device.ctl("check", check=False)
    assert result.returncode != 0 and words in result.stdout + result.stderr


@needs_root
def test_mounts_and_postinstall_on_a_real_disk(device, loop_device, mount, tmp_path):
    v1, v2, v3 = (ext4(tmp_path, {"postinst": f"#!/bin/sh\necho version {n}\n"}, "1M") for n in (1, 2, 3))
    disk = Disk(device, "gpt", image=v1)
    loop = loop_device(disk.path)
    disk.configure(loop)
    folder = mount(loop_device(loop, "--offset", START, "--sizelimit", HALF), tmp_path / "efi")
    result = device.sideload(update(full("boot", v2)))
    assert result.code == 7 and f"mounted writable on {folder}" in result.stderr
    assert "mounted writable" in device.ctl("check", check=False).stdout

    run("mount", "-o", "remount,ro", folder)
    assert "Nothing falls back" in device.ctl("check", check=False).stdout
    result = device.sideload(update(full("boot", v2, postinstall="postinst")))
    assert result.code == 0 and "postinstall boot: version 2" in result.stderr
    assert disk.visible() == v2[:len(V1)] and "version 1" in (folder / "postinst").read_text()

    next_boot(device)
    result = device.sideload(update(full("boot", v3)))
    assert result.code == 7 and f"still mounted on {folder}" in result.stderr
