"""update-enginectl check: each set-up that cannot work draws a line with its cure."""
import json
import re
import time

import pytest
from support.bootloaders import BOOTLOADERS, Exec
from support.common import MIB, SOURCE, needs_root, program, run
from support.payloads import Payload, delta, noise

FREE = re.compile(r"[\d.]+ \w+ free")


def check(device):
    """Returns the sentences of each verdict, having seen that text, JSON and exit status agree."""
    argv = [*device.prefix, program("update-enginectl"), f"--config={device.write_config()}", "check"]
    text, result = run(*argv, check=False), run(*argv, "--json", check=False)
    report = json.loads(result.stdout)
    # Free space changes between the two runs.
    assert [FREE.sub("", line[6:]) for line in text.stdout.splitlines()] == \
        [FREE.sub("", line["message"]) for line in report["checks"]]
    said = {verdict: "\n".join(line["message"] for line in report["checks"] if line["verdict"] == verdict)
            for verdict in ("ok", "warn", "fail")}
    assert text.returncode == result.returncode == (not report["ok"]) == bool(said["fail"])
    assert all("; " in line for line in (said["warn"] + "\n" + said["fail"]).split("\n") if line), "each has a cure"
    return said


def with_loader(device, name, folder=None):
    loader = BOOTLOADERS[name]((folder or device.disk) / "loader")
    device.partition().boot_section, device.prefix = loader.config(booted="A"), loader.prefix
    return loader


@pytest.mark.parametrize("name", BOOTLOADERS)
def test_a_sound_device_passes_and_nothing_is_written(device, name):
    loader = with_loader(device, name)
    before = [path.stat().st_mtime_ns for path in loader.files()]
    assert not check(device)["fail"]
    assert before == [path.stat().st_mtime_ns for path in loader.files()] and not device.state.exists()


def test_a_blank_slot_must_not_be_bootable(device):
    device.partition().slots["root"][1].write_bytes(bytes(MIB))
    assert "its partition root is blank" in check(device)["warn"]
    device.set_boot(B="bad")
    assert "is blank" not in check(device)["warn"]


def test_a_configuration_that_does_not_parse(device):
    assert "unknown key Colour=" in check(device.set("Engine", Colour='"red'))["fail"]


@pytest.mark.parametrize("stamp, verdict, words", [
    ("1797768000000", "fail", "future"), ("20261220120000", "fail", "future"), ("202612201200", "fail", "future"),
    ("20261220", "warn", "before the year 2000"), ("2026-12-20T12:00:00Z", "warn", "no number"), (None, None, None)])
def test_build_times(device, stamp, verdict, words):
    (device.folder / "os-release").write_text(f"BUILD_TIMESTAMP={stamp or int(time.time())}\n")
    said = check(device.partition())
    assert words in said[verdict] if stamp else "BUILD_TIMESTAMP" not in str(said)


@pytest.mark.parametrize("folder, fails", [("by-label", True), ("by-uuid", True), ("by-partlabel", False)])
@pytest.mark.parametrize("through_a_link", [False, True])
def test_slots_named_by_their_file_system(device, folder, fails, through_a_link):
    (link := device.folder / folder / "root").parent.mkdir()
    link.symlink_to(device.partition().slots["root"][0])
    (device.folder / "alias").symlink_to(link)
    device.slots["root"][0] = device.folder / "alias" if through_a_link else link
    assert ("names a file system" in check(device)["fail"]) == fails


@pytest.mark.parametrize("slot, version", [(0, "luks1"), (1, "luks2")])
def test_slots_that_are_luks_containers(device, slot, version):
    run("cryptsetup", "luksFormat", "-q", "--type", version, "--pbkdf", "pbkdf2", "--pbkdf-force-iterations", 1000,
        device.partition("root", 20 * MIB).slots["root"][slot], input="secret")
    assert "LUKS container" in check(device)["fail"]


@needs_root
@pytest.mark.parametrize("name", sorted(set(BOOTLOADERS) - {"exec", "barebox"}))
def test_a_boot_state_that_is_read_only(device, mount, name):
    partition = mount("-t", "tmpfs", "tmpfs", device.folder / "boot")
    with_loader(device, name, partition)
    run("mount", "-o", "remount,ro", partition)
    assert "Read-only file system" in check(device)["fail"]


@needs_root
def test_a_u_boot_environment_on_a_read_only_device(device, loop_device):
    loader = with_loader(device, "uboot")
    loader.path.write_text("".join(f"{loop_device(copy, '-r')} 0 {loader.size:#x}\n" for copy in loader.copies))
    assert "Read-only file system" in check(device)["fail"]


def test_a_u_boot_configuration_in_yaml(device):
    loader = with_loader(device, "uboot")
    loader.path.write_text(f"uboot:\n  size : {loader.size:#x}\n  lockfile : {device.folder}/lock\n  devices:\n"
                           + "".join(f"    - path : {copy}\n      offset : 0\n" for copy in loader.copies))
    understood = run("fw_printenv", "-c", loader.path, check=False).returncode == 0
    said = check(device)
    assert not said["fail"] and "one copy" not in said["warn"] if understood else "YAML" in said["fail"]


@needs_root
def test_a_boot_partition_that_is_full(device, mount):
    partition = mount("-t", "tmpfs", "-o", "size=64k", "tmpfs", device.folder / "boot")
    with_loader(device, "grub", partition)
    assert "is full" not in check(device)["warn"]
    run("dd", "if=/dev/zero", f"of={partition}/filler", check=False)
    assert "is full" in check(device)["warn"]


def test_a_line_in_grubenv_that_hides_the_next(device):
    loader = with_loader(device, "grub")
    assert "hides" not in check(device)["warn"]
    loader.path.write_text(loader.path.read_text().replace("\nORDER=", "\njunk\nORDER=")[:1024])
    assert "hides the variable" in check(device)["warn"]


def test_an_exec_program_that_calls_everything_good(device):
    loader = with_loader(device, "exec")
    assert "get-state" not in check(device)["warn"]
    loader.path.write_text(Exec.script.replace("\n", "\n[ $1 != get-state ] || exec echo good\n", 1))
    assert "get-state" in check(device)["warn"]


def cover(device, **folders):
    """Runs the check in a mount namespace, with our own folders over the machine's."""
    mounts = "".join(f"mount --bind {source} {target} && " for target, source in folders.items())
    device.prefix = ["unshare", "--mount", "sh", "-c", mounts + 'exec "$@"', "sh"]


@needs_root
@pytest.mark.parametrize("scheme, fails", [("https", True), ("HTTPS", True), ("http", False)])
def test_no_ca_certificates_for_the_poll(device, scheme, fails):
    (empty := device.folder / "empty").mkdir()
    cover(device.partition().set("Poll", FullURL=f"{scheme}://127.0.0.1/full.bin"), **{"/etc/ssl": empty})
    assert ("CA certificate" in check(device)["fail"]) == fails


@needs_root
def test_no_ca_certificates_for_a_fleet_server(device):
    (empty := device.folder / "empty").mkdir()
    device.partition().set("Engine", Version="1.0.0").set("Omaha", URL="https://127.0.0.1/", AppId="os")
    cover(device, **{"/etc/ssl": empty})
    assert "CA certificate" in check(device)["fail"]


@pytest.mark.parametrize("section, settings, words", [
    ("Poll", {"URL": "http://127.0.0.1/{bucket}/{version}"}, ""),
    ("Poll", {"FullURL": "http://127.0.0.1/{serial}"}, "{serial} is unknown"),
    ("Poll", {"URL": "http://127.0.0.1/{compatible}"}, "{compatible} has no value"),
    ("Poll", {"URL": "ftp://127.0.0.1/{version}"}, "'ftp' is not supported"),
    ("Omaha", {"URL": "http://127.0.0.1/"}, "lacks AppId="),
    ("Omaha", {"URL": "/v1/update/", "AppId": "os"}, "not an HTTP URL"),
    ("Omaha", {"URL": "http://127.0.0.1/", "AppId": "os", "Id": "x" * 51}, "limit of 50"),
    ("Omaha", {"URL": "http://127.0.0.1/\n[Poll]\nURL=http://127.0.0.1/"}, "more than one server")])
def test_a_server_that_cannot_be_polled(device, section, settings, words):
    failures = check(device.partition().set("Engine", Version="1.0.0").set(section, **settings))["fail"]
    assert words in failures and bool(failures) == bool(words) and not device.state.exists()


def test_nebraska_needs_semver(device):
    device.partition().set("Omaha", URL="http://127.0.0.1/", AppId="os")
    good = ["0.0.0", "10.2.33-rc.1.0a+001.x-y", "1.2.3+0", "1.2.3--"]
    for version in good + ["", "1", "1.2", "1.2.3.4", "v1.2.3", "2024.01.5", "1.2.3-01", "1.2.3-", "1.2.3+a..b",
                           "1.2.3~rc1", f"1.2.{2 ** 64}"]:
        device.set_version(version)
        assert ("Nebraska needs" in device.ctl("check", check=False).stdout) == (version not in good), version


@needs_root
@pytest.mark.parametrize("cure", ["drop-in", "mask"])
def test_units_that_defeat_the_trial(device, cure):
    with_loader(device, "systemd-boot")
    ours, vendor = (device.folder / name for name in ("etc", "lib"))
    for folder in ours / "multi-user.target.wants", vendor / "systemd-bless-boot.service.d":
        folder.mkdir(parents=True)
    for unit in "systemd-bless-boot.service", "update-engine-mark-good.service":
        (vendor / unit).write_text("[Unit]\n")
    cover(device, **{"/etc/systemd/system": ours, "/lib/systemd/system": vendor})
    warnings = check(device)["warn"]
    assert "systemctl enable update-engine-mark-good" in warnings and "systemd-bless-boot" in warnings

    (ours / "multi-user.target.wants/update-engine-mark-good.service").symlink_to(vendor / unit)
    if cure == "mask":
        (ours / "systemd-bless-boot.service").symlink_to("/dev/null")
    else:
        (vendor / "systemd-bless-boot.service.d/update-engine.conf").symlink_to(SOURCE / "units/bless-boot.conf")
    warnings = check(device)["warn"]
    assert "mark-good" not in warnings and "systemd-bless-boot" not in warnings


def test_one_copy_on_files_passes(device):
    said = check(device.one_copy())
    assert not said["fail"] and "has one copy" in said["ok"] and "marker" in said["warn"]


@needs_root
def test_the_marker_must_outlive_a_wipe(device, state_disk, mount):
    with_loader(device, "grub")
    device.one_copy("usr").stores = state_disk / "stores"
    said = check(device)
    assert "outlives a wipe" in said["ok"] and "usr is not mapped" in said["fail"]
    for marker, words in [(state_disk / "marker", "on the data partition"), (device.stores / "x", "mend Marker="),
                          (mount("-t", "tmpfs", "tmpfs", device.folder / "run") / "marker", "a reboot empties")]:
        assert words in check(device.set("Snapshot", Marker=marker))["fail"]


@pytest.mark.parametrize("text, words", [
    ("[Partition x]\nDevice=x\nA=a\n", "both Device= and A="), ("[Partition x]\nDevice=x\n", "needs Directory="),
    ("[Partition x]\nDevice=x\n[Snapshot]\nDirectory=d\n[Boot]\nBackend=gpt\n", "needs Marker=")])
def test_one_copy_needs_its_settings(device, text, words):
    device.settings = text
    assert words in check(device)["fail"]


def test_a_beginners_mistakes_are_answered_with_the_cure(device, tmp_path):
    payload = device.save(device.fit(Payload(delta("root", bytes(4096), noise(4096)))))
    assert "make it again with --timestamp" in device.set("Engine", BuildTime=1).sideload(payload).stderr
    assert "installed with apply" in device.ctl("install", payload, check=False).stderr
    assert "is no folder that could hold root.img" in run(
        program("update-payload"), "extract", payload, "--old", payload, "-o", tmp_path, check=False).stderr
    assert "'raspberrypi', only android-misc, barebox" in check(device.set("Boot", Backend="raspberrypi"))["fail"]
