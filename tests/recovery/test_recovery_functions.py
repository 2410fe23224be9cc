"""The functions that scripts install with."""
import errno
import os
import stat
import struct
import zipfile

import pytest
from support.common import BLOCK, MIB, needs_root, needs_tool, run
from support.powercut import Failure, Recorder
from support.recovery import machine_fixture  # noqa: F401
from support.recovery import SCRIPT, SYSTEM, bsdiff, imgdiff, sha1


def link_entry(name):
    entry = zipfile.ZipInfo(name)
    entry.external_attr = (stat.S_IFLNK | 0o777) << 16
    return entry


def mode_of(path):
    status = path.lstat()
    return status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)


@needs_root
@needs_tool("mkfs.ext4")
def test_a_file_based_package(machine, mount):
    image = machine.put(SYSTEM, bytes(9 * MIB))
    try:
        machine.install({"system/bin/tool": "tool", "system/etc/a": "a", "system/old/x": "", "systemd": "no",
                         "system/empty/": "", link_entry("system/bin/alias"): "tool", SCRIPT: f"""
            assert(format("ext4", "EMMC", "{SYSTEM}", "-1048576", "/system"), tune2fs("{SYSTEM}", "-L", "label"));
            assert(!is_mounted("/system"), mount("ext4", "EMMC", "{SYSTEM}", "/system"), is_mounted("/system/"));
            assert(!format("ext4", "EMMC", "{SYSTEM}", "0", "/system"));
            package_extract_dir("system", "/system");
            symlink("/system/bin/tool", "/system/xbin/one", "/system/xbin/two");
            rename("/system/etc/a", "/system/etc/new/b");
            rename("/system/etc/a", "/system/etc/new/b");
            assert(delete("/system/xbin/two", "/system/none") == 1, delete_recursive("/system/old") == 1);
            set_metadata_recursive("/system", "uid", 1, "gid", 2, "dmode", 0751, "fmode", 0640, "capabilities", 0x0);
            set_metadata("/system/bin/tool", "gid", 3, "mode", 04755, "capabilities", 0x100000400,
                         "selabel", "u:object_r:system_file:s0");
            set_perm_recursive(4, 5, 0700, 0600, "/system/etc");
            set_perm(6, 7, 0555, "/system/empty");
            assert(unmount("/system"), !unmount("/system"));"""})
    finally:
        run("umount", machine.path("system"), check=False)

    assert image.read_bytes()[1024 + 120:][:6] == b"label\0"
    assert struct.unpack_from("<I", image.read_bytes(), 1024 + 4)[0] == 8 * MIB // BLOCK
    system = mount("-o", "loop,ro", image, machine.folder / "mounted")
    assert {str(path.relative_to(system)) for path in system.rglob("*")} == set(
        "lost+found bin bin/tool bin/alias etc etc/new etc/new/b empty xbin xbin/one".split())
    assert (os.readlink(system / "xbin/one"), os.readlink(system / "bin/alias")) == ("/system/bin/tool", "tool")
    assert [mode_of(system / name) for name in ("bin", "bin/tool", "etc/new", "etc/new/b", "empty")] == [
        (1, 2, 0o751), (1, 3, 0o4755), (4, 5, 0o700), (4, 5, 0o600), (6, 7, 0o555)]
    assert struct.unpack("<5I", os.getxattr(system / "bin/tool", "security.capability"))[1:] == (0x400, 0, 1, 0)


@pytest.mark.parametrize("path", ["/../../outside/file", "../../outside/file", "/absolute/file", "/relative/file",
                                  "/missing/../relative/file", "/direct"])
def test_no_path_leaves_the_root(machine, path):
    outside = machine.folder / "outside"
    outside.mkdir()
    (outside / "file").write_text("key=secret")
    machine.path("absolute").symlink_to(outside)
    machine.path("relative").symlink_to("../../outside")
    machine.path("direct").symlink_to(outside / "file")
    before = (outside / "file").stat()

    assert machine.evaluate(f"""
        read_file("{path}") + wipe_block_device("{path}", 1) + apply_patch_check("{path}")
        + (package_extract_file("new", "{path}"); write_value("key=inside", "{path}");
           set_perm({os.getuid()}, {os.getgid()}, 0700, "{path}"); file_getprop("{path}", key))
        + (rename("{path}", "/moved"); symlink("x", "{path}"); delete("{path}"))
        + (delete_recursive("/absolute/", "/../../outside", "/.."); "")""", {"new": "new"}) == "inside1"
    assert os.listdir(outside) == ["file"] and (outside / "file").stat().st_ctime_ns == before.st_ctime_ns
    assert machine.root.is_dir() and not os.listdir(machine.root)


def test_no_entry_name_leaves_the_root(machine):
    machine.updater('package_extract_dir("d", "/to")',
                    {"d/../../../up": "1", link_entry("d/link"): str(machine.folder), "d/link/through": "2"})
    assert machine.snapshot() == {machine.path("up"): b"1", machine.path(f"{machine.folder}/through"): b"2"}
    assert not (machine.folder / "up").exists() and not (machine.folder / "through").exists()


def test_a_loop_of_links(machine):
    machine.path("loop").symlink_to("/loop")
    machine.aborts('file_getprop("/loop", a)', "Too many levels", cause=108)


def test_a_partition_keeps_its_size_and_a_file_its_mode(machine):
    partition, file = machine.put(SYSTEM, "01234567"), machine.put("file", "01234567", 0o700)
    machine.updater(f'package_extract_file(a, "{SYSTEM}"); package_extract_file(a, "/file")', {"a": "abc"})
    assert (partition.read_text(), file.read_text(), mode_of(file)[2]) == ("abc34567", "abc", 0o700)
    machine.aborts(f'package_extract_file(a, "{SYSTEM}"); b', "too few for an image of 9", {"a": "x" * 9})
    machine.aborts('package_extract_file(a, "/dev/block/none"); b', "No such file", {"a": ""})
    assert machine.evaluate(f'package_extract_file(none, "{SYSTEM}"); package_extract_file(a, "{SYSTEM}") || refused',
                            {"a": "x" * 9}) == "refused"
    machine.updater(f'write_raw_image(package_extract_file(a), system); wipe_block_device("{SYSTEM}", 1)',
                    {"a": "ABCD"})
    assert partition.read_text() == "\0BCD4567"
    machine.updater(f'write_raw_image("/file", "{SYSTEM}")')
    assert partition.read_text() == "abcD4567"


def test_a_full_disk_keeps_the_old_file(machine):
    file = machine.put("file", "old")
    recorder = Recorder(machine.disk, fail=Failure("write", 1, errno.ENOSPC, "*"))
    result = machine.updater('package_extract_dir("", "/"); a', {"file": "new"},
                             env=recorder.environment(), check=False)
    assert result.returncode == 7 and "No space left" in result.stderr
    assert machine.snapshot() == {file: b"old"}


@pytest.mark.parametrize("script, value", [
    ('getprop("ro.a") + getprop(unset) + add_slot_suffix(boot)', "1=2boot_b"),
    ('file_getprop("/props", key) + file_getprop("/props", "#other")', "a b"),
    ('sha1_check(package_extract_file(blob))', sha1(b"a\0b")),
    (f'sha1_check(a, bad, {sha1(b"b")}) + sha1_check(a, {sha1(b"b")}, {sha1(b"a")})', sha1(b"a")),
    ('apply_patch_space(1) + "," + apply_patch_space(0x7fffffffffffffff)', "t,"),
    ('get_stage(misc) + (set_stage(misc, "2/3"); get_stage(misc))', "2/3"),
    ('run_program("/bin/status", 0) + "," + run_program("/bin/status", 3) + "," + run_program("/bin/sh")', "0,768,256"),
    ('mount(ext4, EMMC, "/none", "/mnt") + block_image_recover(misc, "2,0,1") + range_sha1(misc, "2,0,2")', ""),
])
def test_value(machine, script, value):
    machine.set_properties({"ro.a": "1=2", "ro.boot.slot_suffix": "_b"})
    machine.put("props", "#other=1\r\nimport x\r\n key = a b \r\nkey=second\r\n")
    machine.put("misc", bytes(BLOCK))
    machine.put("bin/status", '#!/bin/sh\ntest -e props && exit "$1"', 0o755)
    assert machine.evaluate(script, {"blob": b"a\0b"}) == value


@pytest.mark.parametrize("script, message, cause", [
    ("map_partition(system)", "map_partition(): Android's dynamic partitions", None),
    ("update_dynamic_partitions(package_extract_file(none))", "update_dynamic_partitions():", None),
    ("package_extract_file(none)", "the package has no none", 114),
    ("delete(package_extract_file(blob))", "binary data", 100),
    ('delete_recursive(""); rename("/none", "/other")', "cannot rename", 109),
    ('symlink(a, "/")', "cannot create the link", 110),
    ('set_metadata("/none", mode, 0)', "cannot change", 111),
    ('set_metadata("/", mode, 0999)', "not a valid mode", 100),
    ("format(yaffs2, MTD, system)", "'yaffs2' is not supported", 100),
    ("set_progress(inf)", "not a number", 100),
    ('range_sha1(file, "2,1,1")', "not a range set", 100),
    ('apply_patch_check("EMMC:/file:12")', "not a SHA-1 hash", 100),
    ('reboot_now("/none", "")', "cannot open", 113),
])
def test_abort(machine, script, message, cause):
    file = machine.put("file", "")
    machine.aborts(script, message, {"blob": b"file\0b"}, cause)
    assert file.exists()


def test_check_first_block(machine):
    machine.put(SYSTEM, bytes(0x42c) + struct.pack("<IIHHH", 86400, 0, 3, 0, 0xef53) + bytes(BLOCK))
    assert machine.updater(f'check_first_block("{SYSTEM}")').status[:2] == [
        "ui_print Device was remounted R/W 3 times", "ui_print Last remount happened on 1970-01-02 00:00:00 UTC"]


def test_reboot_now_runs_the_roots_own_reboot(machine):
    misc = machine.put("misc", b"x" * BLOCK)
    machine.put("sbin/reboot", '#!/bin/sh\necho "$@" > rebooted; kill $PPID', 0o755)
    assert machine.updater('reboot_now("/misc", recovery); delete("/misc")', check=False).returncode < 0
    assert machine.path("rebooted").read_text() == "recovery\n" and misc.read_bytes()[:33] == bytes(32) + b"x"


def test_a_devices_own_functions(machine):
    (machine.folder / "functions").mkdir()
    for name, text in {"acme.flash": 'echo "ui_print $1" >&$UPDATE_ENGINE_STATUS_FD; wc -c < "$2"',
                       "acme.fail": "exit 2", "map_partition": 'echo "/dev/mapper/$1"'}.items():
        machine.put("f", f"#!/bin/bash\n{text}", 0o755).rename(machine.folder / "functions" / name)
    result = machine.updater('acme.flash("$(a) b", package_extract_file(blob)) + map_partition(x)', {"blob": b"a\0b"})
    assert result.status == ["ui_print $(a) b", "ui_print script succeeded: result was [3/dev/mapper/x]"]
    machine.aborts("acme.fail()", "exited with status 2", cause=200)
    assert machine.updater("../functions/acme.fail()", check=False).returncode == 6


@pytest.mark.parametrize("kind", ["bsdiff", "imgdiff"])
def test_apply_patch_to_a_file(machine, kind):
    old, new, patch = imgdiff((b"head", b"old text" * 9000, b"tail"), (b"Head!", b"new text" * 9001, b"end"), level=9)
    entries = {"p": patch if kind == "imgdiff" else bsdiff(old, new)}
    file = machine.put("file", old, 0o750)

    def apply(target, wanted=new):
        return (f'apply_patch("/file", "{target}", {sha1(wanted)}, {len(new)}, {sha1(b"other")}, unused, '
                f'{sha1(old)}, package_extract_file(p))')

    assert "retry_update" in machine.aborts(apply("-", b"wrong"), "does not have the hash", entries, 115).status
    check = f'apply_patch_check("/file", {sha1(old)})'
    assert machine.evaluate(f'{check} + {apply("/copy")} + {apply("-")} + {apply("-")} + !{check}', entries) == "t" * 5
    assert [(path.read_bytes(), mode_of(path)[2]) for path in (file, machine.path("copy"))] == [(new, 0o750)] * 2
    file.write_text("damaged")
    machine.aborts(apply("-"), "damaged or of another build", entries)
