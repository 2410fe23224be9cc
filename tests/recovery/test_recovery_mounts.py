"""What a package mounts does not outlast it, and a mount that fails does not go unnoticed."""
import os

import pytest
from support.common import MIB, needs_root, needs_tool, run
from support.recovery import machine_fixture  # noqa: F401
from support.recovery import BINARY, SCRIPT, SYSTEM

pytestmark = [needs_root, needs_tool("mkfs.ext4")]

MOUNT = f'mount(ext4, EMMC, "{SYSTEM}", "/system")'
FORMAT = f'format(ext4, EMMC, "{SYSTEM}")'


def mounted(machine):
    points = (line.split()[1] for line in open("/proc/self/mounts"))
    return [point.removeprefix(str(machine.root)) for point in points if point.startswith(f"{machine.root}/")]


def mount(machine, point, *source):
    machine.path(point).mkdir(exist_ok=True)
    run("mount", *source, machine.path(point))
    return machine.path(point)


@pytest.fixture(autouse=True)
def partition(machine):
    run("mkfs.ext4", "-q", machine.put(SYSTEM, bytes(9 * MIB)))
    machine.put("bin/run", '#!/bin/sh\neval "$1"', 0o755)
    yield
    for point in reversed(mounted(machine)):
        run("umount", "--lazy", machine.path(point))


@pytest.mark.parametrize("mounts", [
    MOUNT,
    f'{MOUNT}; mount(tmpfs, EMMC, none, "/system/tmp"); mount(tmpfs, EMMC, none, "/system")',
    f'run_program("/bin/run", "mkdir -p system; mount .{SYSTEM} system")',
], ids=["mount", "nested", "program"])
def test_a_script_that_aborted_can_run_again(machine, mounts):
    script = f'{FORMAT}; {mounts}; assert(is_mounted("/system")); getprop(mended) || abort(broken)'
    assert "broken" in machine.install({SCRIPT: script}, check=False).stderr
    assert mounted(machine) == []
    machine.set_properties({"mended": "yes"})
    machine.install()
    assert mounted(machine) == [] and not (machine.state / "mounts").exists()


def test_after_a_kill(machine):
    script = f'{FORMAT}; {MOUNT}; getprop(mended) || run_program("/bin/run", "kill -9 $PPID")'
    assert machine.install({SCRIPT: script}, check=False).returncode == 1
    assert mounted(machine) == []

    assert machine.updater(script, check=False).returncode == -9
    assert mounted(machine) == ["/system"]
    machine.set_properties({"mended": "yes"})
    machine.updater(script)
    assert mounted(machine) == []


def test_a_list_from_an_earlier_boot_is_void(machine):
    point = mount(machine, "data", "-t", "tmpfs", "none")
    machine.state.mkdir(parents=True)
    (machine.state / "mounts").write_text(f"{'0' * 36}\n{point}\0")
    machine.updater("a")
    assert mounted(machine) == ["/data"]


def test_a_packages_own_program(machine):
    program = f'#!/bin/sh\ncd "$UPDATE_ENGINE_ROOT" && mkdir system && mount .{SYSTEM} system && exit 7'
    assert "status 7" in machine.install({BINARY: program}, check=False).stderr
    assert mounted(machine) == []


def test_what_was_mounted_before_stays(machine):
    system = mount(machine, "system", machine.path(SYSTEM))
    machine.updater(f"""{MOUNT}; package_extract_file(a, "/system/a");
        mount(tmpfs, EMMC, none, "/system"); unmount("/system");
        mount(tmpfs, EMMC, none, "/system"); run_program("/bin/run", "umount system")""", {"a": "new"})
    assert mounted(machine) == ["/system"] and (system / "a").read_text() == "new"


def test_a_cache_that_the_script_mounted_is_wiped(machine):
    machine.install({SCRIPT: f'mount(ext4, EMMC, "{SYSTEM}", "/cache"); write_value(x, "/cache/a"); wipe_cache()'})
    assert mounted(machine) == []
    assert os.listdir(mount(machine, "cache", machine.path(SYSTEM))) == []


def test_a_failed_mount_aborts(machine):
    machine.put(SYSTEM, bytes(MIB))
    machine.refuses({SCRIPT: f'{MOUNT}; package_extract_dir(system, "/system")', "system/a": ""}, "cannot mount")


def test_another_file_system_in_its_place_is_no_excuse(machine):
    mount(machine, "system", "-t", "tmpfs", "none")
    machine.put(SYSTEM, bytes(MIB))
    machine.aborts(f"{MOUNT}; a", "cannot mount")


@pytest.mark.parametrize("write", ['package_extract_dir(system, "/system")', 'symlink(a, "/system/b")',
                                   'write_value(a, "/system/b")', 'rename("/bin/run", "/system/b")'])
def test_a_script_that_goes_on_cannot_write_there(machine, write):
    failed = f'mount(squashfs, EMMC, "{SYSTEM}", "/system")'
    machine.aborts(f'{failed} || ui_print(failed); {write}', "because mount() failed", {"system/a": ""})
    assert os.listdir(machine.path("system")) == []
    if "rename" not in write:
        machine.updater(f'{failed} || {MOUNT}; {write}', {"system/a": ""})
