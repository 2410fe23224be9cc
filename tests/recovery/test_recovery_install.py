"""update-recovery: signatures, metadata, the update-binary and the status pipe."""
import io
import os
import pty
import signal
import struct
import subprocess
import zipfile
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from support.common import BLOCK, corpus_cases, needs_root, needs_tool, program, run, wait_for
from support.generator import tool
from support.recovery import machine_fixture  # noqa: F401
from support.recovery import (BINARY, METADATA, SCRIPT, SYSTEM, CorpusCase, lines, make_zip, sign, signer,
                              without_leak_check)

MARK = {SCRIPT: 'write_value("done", "/mark")'}


def shell(text):
    return {BINARY: '#!/bin/sh\ncd "$UPDATE_ENGINE_ROOT"\n' + text}


def flip(data, offset):
    return data[:offset] + bytes([data[offset] ^ 1]) + data[offset + 1:]


@pytest.mark.parametrize("folder", corpus_cases("recovery"))
def test_corpus(machine, folder):
    case = CorpusCase(machine, folder)
    machine.refuses(flip(case.zip, len(case.zip) // 2), "matches no trusted key", env=without_leak_check())
    machine.set_properties({**case.facts["props"], "ro.product.device": "other", "ro.build.product": "other"})
    machine.refuses(case.zip, "but this is other", env=without_leak_check())
    machine.set_properties(case.facts["props"])

    if (folder / "old").exists():
        commands = zipfile.ZipFile(io.BytesIO(case.zip)).read("system.transfer.list").decode().splitlines()
        last = [words for words in map(str.split, commands) if words[0] == "bsdiff" and len(words) == 8][-1]
        old = machine.path(SYSTEM).read_bytes()
        machine.put(SYSTEM, flip(old, int(last[7].split(",")[1]) * BLOCK))
        machine.refuses(case.zip, "E100")
        machine.put(SYSTEM, old)

    for environment in os.environ, without_leak_check():
        assert "Installing 100%" in machine.install(case.zip, env=environment).stdout
        case.assert_installed()
        assert machine.record()[1] == "1" and not (machine.state / "stash").exists()


@pytest.mark.parametrize("key", ["trusted", "rsa", "p384"])
def test_only_a_trusted_key_will_do(machine, key):
    machine.trust(key)
    machine.refuses(sign(make_zip(MARK), "stranger"), "matches no trusted key")
    machine.install(sign(make_zip(MARK), key))
    assert machine.path("mark").read_text() == "done"


@pytest.mark.parametrize("damage, message", [
    (lambda data: b"", "no whole-file signature"),
    (lambda data: data[:-1], "no whole-file signature"),
    (lambda data: make_zip(MARK), "no whole-file signature"),
    (lambda data: flip(data, 0), "no trusted key"),
    (lambda data: flip(data, len(make_zip(MARK)) - 3), "no trusted key"),
    (lambda data: flip(data, len(make_zip(MARK)) - 2), "disagrees"),
    (lambda data: flip(data, len(data) - 7), "no trusted key"),
    (lambda data: flip(data, len(data) - 6), "not PKCS#7"),
    (lambda data: data[:-6] + b"\xff\xff" + data[-4:], "points outside"),
    (lambda data: data[:-2] + b"\xff\xff", "points outside"),
    (lambda data: sign(make_zip(MARK), text=make_zip({SCRIPT: "other"})), "second end record"),
    (lambda data: sign(make_zip(MARK), attributes=True), "signed attributes"),
    (lambda data: sign(make_zip({"file": ""})), "no updater-script, and its update-binary is missing"),
])
def test_bad_package(machine, damage, message):
    machine.refuses(damage(sign(make_zip(MARK))), message)


def test_allow_unsigned_does_not_excuse_a_wrong_signature(machine):
    machine.configure("AllowUnsigned=yes\n")
    machine.refuses(sign(make_zip(MARK), "stranger"), "no trusted key")
    assert "without a signature check" in machine.install(make_zip(MARK)).stderr


@needs_tool("openssl")
def test_sha1_only_with_a_sha1_certificate(machine):
    def openssl(command, *arguments):
        return subprocess.run(["openssl", *command.split(), *arguments], cwd=machine.folder, check=True,
                              capture_output=True).stdout

    data = make_zip(MARK)
    (machine.folder / "body").write_bytes(data[:-2])
    openssl("req -x509 -newkey rsa:2048 -nodes -keyout private.pem -out key.pem -sha256 -subj /CN=a")
    der = openssl("cms -sign -binary -noattr -md sha1 -outform DER -in body -signer key.pem -inkey private.pem")
    size = len(der) + 6
    comment = der + struct.pack("<3H", size, 0xffff, size)
    machine.refuses(data[:-2] + struct.pack("<H", size) + comment, "no trusted key")
    openssl("req -x509 -key private.pem -out key.pem -sha1 -subj /CN=a")
    machine.install()


@pytest.mark.parametrize("metadata, refusal", [
    ({"pre-device": "other|gateway", "serialno": "1|42", "pre-build": "x|v1", "post-timestamp": 100}, None),
    ({"pre-device": "gate"}, "for device gate, but this is gateway"),
    ({"serialno": "4|2"}, "serial number"),
    ({"pre-build": "v0", "post-build": "v2"}, "for build v0, but this is v1"),
    ({"pre-build": "v0", "post-build": "v1"}, None),
    ({"pre-build": "v0", "post-build": "v1", "ota-type": "AB"}, "for build v0"),
    ({"pre-build-incremental": "6"}, "for version 6"),
    ({"post-timestamp": 99}, "Error 51"),
    ({"post-timestamp": 99, "ota-downgrade": "yes"}, "Error 51"),
    ({"post-timestamp": 99, "ota-downgrade": "yes", "pre-build": "v1"}, None),
    ({"ota-type": "BRICK"}, "wipes a device"),
])
def test_metadata(machine, metadata, refusal):
    machine.set_properties({"ro.product.device": "gateway", "ro.serialno": 42, "ro.build.fingerprint": "v1",
                            "ro.build.version.incremental": 7, "ro.build.date.utc": 100})
    package = {**MARK, METADATA: lines(metadata)}
    if refusal:
        machine.refuses(package, refusal)
    else:
        machine.install(package)
    assert machine.path("mark").exists() == (not refusal)


def test_a_device_without_properties_is_told_so(machine):
    machine.refuses({**MARK, METADATA: "pre-device=a"}, "ro.product.device is not set")


def test_shell_update_binary_and_the_status_pipe(machine):
    machine.put("cache/old/file", "")
    result = machine.install({METADATA: "pre-build=\npost-build=v2\n", **shell(r"""
        echo "$1 $# $(umask)" > arguments
        cat "$3" > seen.zip
        echo to the log http://user:secret@proxy
        printf '%s\n' 'ui_print   hello  ' ui_print 'progress 0.5 0' 'set_progress 0.5' 'progress 0.4 0' \
            'set_progress 1' 'set_progress nan' 'progress 1' bogus clear_display enable_reboot wipe_cache \
            'log answer: 42' "ui_print $(printf '%02000d' 0)wipe" > /proc/self/fd/$2
        printf 'ui_print \033[2Jlast' >&3""")})
    assert result.stdout.splitlines() == ["hello", "", "Installing 0%", "Installing 25%", "Installing 50%",
                                          "Installing 90%", "0" * 2000 + "wipe", "?[2Jlast", "Installing 100%"]
    assert result.stderr.count("Ignoring the status line") == 3 and "safe to reboot" in result.stderr
    assert machine.path("arguments").read_text() == "3 3 0022\n"
    assert machine.path("seen.zip").read_bytes() == machine.package.read_bytes()
    assert not list(machine.path("cache").iterdir())
    assert machine.record()[:2] == [str(machine.package), "1"]
    assert {"retry: 0", "target_build: v2", "answer: 42"} < set(machine.record())
    assert (machine.state / "last_log").read_text() == "to the log http://user:***@proxy\n"
    assert not (machine.state / "update-binary").exists()


def test_the_bar_moves_with_the_clock_on_a_terminal(machine, spawn):
    machine.package.write_bytes(sign(make_zip(shell("echo progress 0.5 1 >&3; exec sleep 600"))))
    terminal, other_end = pty.openpty()
    spawn(program("update-recovery"), "--config", machine.config, machine.package, stdout=other_end,
          env={**os.environ, "TERM": "xterm"})
    os.close(other_end)
    os.set_blocking(terminal, False)
    with open(terminal, "rb") as screen:
        wait_for(lambda: b"[##########----------]  50%" in (screen.read() or b""), "half a bar")


@pytest.mark.parametrize("ending, message", [("exit 3", "status 3, after saying \"why\""), ("kill -9 $$", "signal 9")])
def test_failure_keeps_the_cache(machine, ending, message):
    machine.put("cache/file", "")
    machine.refuses(shell(f"echo wipe_cache >&3; echo ui_print why >&3; {ending}"), message)


def test_wipe_cache_spares_the_state_directory(machine):
    machine.configure("StateDirectory=disk/root/cache/engine\n")
    kept, wiped = machine.put("cache/engine/state", ""), machine.put("cache/file", "")
    machine.install({SCRIPT: "wipe_cache()"})
    assert kept.exists() and not wiped.exists()


@pytest.mark.parametrize("requests, status", [(2, 0), (99, 1)])
def test_retries_are_bounded(machine, requests, status):
    package = shell(f'echo "[$4$5]" >> runs; [ $(wc -l < runs) -gt {requests} ] || echo retry_update >&3')
    assert machine.install(package, check=False).returncode == status
    assert machine.path("runs").read_text().split() == ["[]"] + ["[retry]"] * min(requests, 4)
    assert f"retry: {min(requests, 4)}" in machine.record()


@pytest.mark.parametrize("change, reason", [
    (lambda elf: elf[:18] + b"\x02\x00" + elf[20:], "another processor"),
    (lambda elf: elf + b"/dev/__properties__", "built for Android"),
    (lambda elf: elf.replace(b"/ld-", b"/no-"), "interpreter"),
    (lambda elf: b"#!/sbin/no-such-sh\n", "interpreter"),
    (lambda elf: elf[:70], "not a program"),
    (lambda elf: b"", "not a program"),
])
def test_a_foreign_update_binary_gives_way_to_our_updater(machine, change, reason):
    assert reason in machine.install({**MARK, BINARY: change(Path("/bin/false").read_bytes())}).stderr
    assert machine.path("mark").exists()


def test_a_native_update_binary_runs(machine):
    machine.refuses({**MARK, BINARY: Path("/bin/false").read_bytes()}, "update-binary exited with status 1")


@pytest.fixture
def start_waiting(machine, spawn):
    """Starts an install that, once the file "go" exists, copies its package."""
    entries = shell('touch up; until [ -e go ]; do sleep 0.02; done; cat "$3" > seen')
    machine.package.write_bytes(sign(make_zip(entries)))

    def start():
        process = spawn(program("update-recovery"), "--config", machine.config, machine.package,
                        stderr=subprocess.PIPE, text=True)
        wait_for(machine.path("up").exists)
        return process

    return start


def test_one_install_at_a_time_and_interruption(machine, start_waiting):
    process = start_waiting()
    assert "Another package is being installed" in machine.install(check=False).stderr
    assert machine.record()[1] == "0"
    process.send_signal(signal.SIGINT)
    assert "run it again to resume" in process.communicate()[1] and process.returncode == 1


@pytest.mark.parametrize("how", ["replaced", "open already"])
def test_the_verified_file_is_the_one_installed(machine, start_waiting, how):
    verified = machine.package.read_bytes()
    with open(machine.package, "rb" if how == "replaced" else "r+b", buffering=0) as held:
        process = start_waiting()
        if how == "replaced":
            machine.put("other", "other").rename(machine.package)
        else:
            held.write(b"other")
    machine.put("go", "")
    process.communicate()
    assert process.returncode == 0 and machine.path("seen").read_bytes() == verified


def test_writing_to_the_package_stops_the_install(machine, start_waiting):
    process = start_waiting()
    machine.package.write_bytes(b"other")
    machine.put("go", "")
    assert "opened the package for writing" in process.communicate()[1] and process.returncode == 1
    assert not machine.path("seen").exists()


@needs_root
def test_the_record_has_the_temperatures(machine):
    zone, chip = machine.put("class/thermal/thermal_zone0/temp", "40000\n"), "class/hwmon/hwmon0/temp1_input"
    machine.put(chip, "-5000\n")
    machine.package.write_bytes(sign(make_zip(shell(f"echo 61500 > {chip}"))))
    run("unshare", "--mount", "sh", "-ec", 'mount --bind "$0" /sys/class; exec "$@"', zone.parents[2],
        program("update-recovery"), "--config", machine.config, machine.package)
    assert machine.record()[-3:] == ["temperature_start: 40000", "temperature_end: 61500", "temperature_max: 61500"]


@pytest.fixture
def ab_entries(machine):
    """Gives the machine two slots, and returns the entries of an A/B package that fills one with "n"."""
    machine.configure("[Boot]\nPath=disk/boot\n[Partition root]\nA=disk/root/a\nB=disk/root/b\n")
    machine.put("a", bytes(4 * BLOCK))
    machine.put("b", bytes(4 * BLOCK))
    image, key, payload = (machine.folder / name for name in ("image", "private.pem", "payload"))
    image.write_bytes(b"n" * 4 * BLOCK)
    key.write_bytes(signer("trusted")[0].private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    tool("create", "--new", f"root={image}", "--key", key, "-o", payload)
    return {METADATA: "ota-type=AB\n", "payload_properties.txt": tool("properties", payload).stdout,
            "payload.bin": payload.read_bytes()}


def test_an_ab_package_goes_to_sideload(machine, ab_entries):
    machine.refuses({**ab_entries, "payload_properties.txt": "METADATA_SIZE=30\n"}, "METADATA_SIZE is 30")
    machine.refuses({METADATA: "ota-type=AB\n"}, "has no payload.bin")
    assert "Installing 70%" in machine.install(ab_entries).stdout
    assert machine.snapshot() == {machine.path("a"): bytes(4 * BLOCK), machine.path("b"): b"n" * 4 * BLOCK}
    assert "Active=B" in (machine.disk / "boot").read_text() and machine.record()[1] == "1"
