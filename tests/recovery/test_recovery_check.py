"""Faults that a script's text alone shows: --check lists them, and they stop an install before its first write."""
from zipfile import ZipFile

import pytest
from support.common import corpus_cases, program, run
from support.recovery import machine_fixture  # noqa: F401
from support.recovery import SCRIPT, sha1

HASH = sha1(b"")
FAULTS = {
    'format("MTD", "system")': "must be at least 3, not 2",
    'format(yaffs2, EMMC, "/dev/a")': "'yaffs2' is not supported",
    'format(ext4, MTD, system)': "MTD partitions are not found by name",
    'format(ext4, EMMC, getprop(device), "1" + G)': "'1G' is not a 64-bit integer",
    'mount(yaffs2, MTD, system, "/system")': "MTD partitions are not found by name",
    'mount(ext4, EMMC, "/dev/a", "")': "argument 4 is empty",
    'map_partition(system)': "dynamic partitions",
    'if getprop(a) then unmap_partition(system) endif': "dynamic partitions",
    'ui_print(sleep(concat(a, b)))': "'ab' is not a 64-bit integer",
    'less_than_int(getprop(a), soon)': "'soon' is not",
    'show_progress(0.5, 1.5)': "'1.5' is not",
    'set_progress(half)': "not a number",
    'set_metadata(getprop(a), mode, 0999)': "not a valid mode",
    'set_metadata("/a", uid, 0, getprop(a))': "argument 4 starts a pair",
    'set_perm(0, 0, "/a", "/b")': "not a valid mode",
    'set_perm_recursive(0, 0, 0755, 0644, "")': "argument 5 is empty",
    'symlink("", "/a")': "argument 1 is empty",
    'write_value(a, "")': "argument 2 is empty",
    'package_extract_dir("/system", getprop(a))': "must be relative",
    'package_extract_dir(system, system)': "must be absolute",
    'range_sha1("/dev/a", "3,1,2")': "not a range set",
    'wipe_block_device("/dev/a", "-1")': "is not between",
    'block_image_update("/dev/a", system.transfer.list, new, patch)': "is no transfer list",
    f'apply_patch("MTD:boot:1:{HASH}", "-", {HASH}, 1, {HASH}, read_file(p))': "MTD partitions are not supported",
    f'apply_patch("/a", "-", {HASH}, big, {HASH}, read_file(p))': "'big' is not a size",
    f'apply_patch("/a", "-", {HASH}, 1, abc, read_file(p))': "not a SHA-1 hash",
    'apply_patch_check("/a", abc)': "not a SHA-1 hash",
    f'patch_partition_check("EMMC:/a:1:{HASH}", "/a")': "not of the form",
    'reboot_now("/misc", "--force")': "not something to boot",
}


def check(machine, script):
    return run(program("updater"), "--config", machine.config, "--check", machine.put("script", script), check=False)


def assert_lists(lines, messages):
    assert len(lines) == len(messages), lines
    for number, (line, words) in enumerate(zip(lines, messages), 2):
        assert f"line {number}, column" in line and words in line


@pytest.mark.parametrize("faults, status", [
    (FAULTS, 7), ({"one()": "unknown function 'one'", "getprop()": "must be 1", "acme.two(a)": "'acme.two'"}, 6),
], ids=["arguments", "functions"])
def test_every_fault_is_listed_before_any_write(machine, faults, status):
    script = ";\n".join(['write_value(x, "/mark")', *faults])
    result = machine.updater(script, check=False)
    assert result.returncode == status and not machine.snapshot()
    assert_lists([line for line in result.status if line.startswith("ui_print")], faults.values())
    machine.refuses({SCRIPT: script}, list(faults.values())[-1])

    result = check(machine, script)
    assert result.returncode == 6
    assert_lists(result.stderr.splitlines(), faults.values())


def test_what_depends_on_the_machine_is_judged_when_it_runs(machine):
    script = """mount(ubifs, MTD, "ubi0:system", "/a") || mount(jffs2, MTD, "/dev/mtdblock3", "/a");
        mount(getprop(type), MTD, "ubi0:system", "/a"); format(getprop(type), EMMC, "/dev/" + getprop(a));
        set_metadata("/a", getprop(key), any); block_image_recover("/a", "2,0,1"); sleep(getprop(a) + 1)"""
    result = check(machine, script)
    assert (result.returncode, result.stderr) == (0, "")
    machine.aborts('write_value(x, "/mark"); format(getprop(type), EMMC, "/a")', "'' is not supported", cause=100)
    assert machine.path("mark").exists()


@pytest.mark.parametrize("case", corpus_cases("recovery"))
def test_androids_scripts_have_no_fault(machine, case):
    with ZipFile(case / "ota.zip") as archive:
        assert check(machine, archive.read(SCRIPT)).returncode == 0


def test_each_script_that_is_named_is_checked(machine):
    result = run(program("updater"), "--check", machine.put("bad", "one()"), "--check", machine.put("good", "a"),
                 check=False)
    assert result.returncode == 6 and "bad: line 1" in result.stderr
