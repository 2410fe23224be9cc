"""update-enginectl and update_engine_client."""
import os
import pty
import re
import subprocess

import pytest
from jeepney import DBusAddress, message_bus, new_method_return, new_signal
from support.bus import NAME, PATH
from support.common import BLOCK, MIB, TIMEOUT, program, run, wait_for
from support.payloads import Payload, full, key, noise

PAYLOAD = Payload(full("root", noise(MIB)), version='2.0 "beta"')
PROGRAMS = ["update-engined", "update-enginectl", "update_engine_client", "update_engine_sideload",
            "update-engine-notify"]


@pytest.fixture
def android(device):
    return lambda *flags, **options: run(program("update_engine_client"), "--session", *flags, env=device.env,
                                         **options)


@pytest.mark.parametrize("name", PROGRAMS)
def test_help_version_and_usage_errors(name):
    assert run(program(name), "--help").stdout.startswith(f"Usage: {name}")
    assert re.fullmatch(rf"{name} [\d.]+\n", run(program(name), "--version").stdout)
    for wrong in "--nonsense", "nonsense":
        assert run(program(name), wrong, check=False).returncode == 2


def test_apply_and_status(device):
    device.set("Engine", Version="1.0").fit(PAYLOAD)
    device.start()
    output = device.ctl("apply", device.save(PAYLOAD).name, cwd=device.folder).stdout
    assert "Downloading 100%" in output and "\r" not in output and output.endswith("Reboot to finish.\n")

    status = device.status()
    assert (status["status"], status["last_result"], status["previous_version"]) == (6, "need-reboot", "1.0")
    assert status["slots"] == {"A": {"booted": True, "active": False, "state": "good", "version": "1.0"},
                               "B": {"booted": False, "active": True, "state": "trial", "version": '2.0 "beta"'}}
    assert status["metrics"]["bytes_downloaded"] == len(PAYLOAD.data)
    assert re.search(r"A +good +yes +- +1.0\nB +trial +- +yes +2.0", device.ctl().stdout)
    assert "Reboot to finish" in device.ctl("follow").stdout


def test_a_header_is_sent_or_its_caller_is_told(device, server, android):
    url = server.publish(device.fit(PAYLOAD))
    device.start()
    assert "X-Token is not a header" in device.ctl("apply", url, "-H", "X-Token: a=", check=False).stderr
    result = device.ctl("apply", "--no-switch", url, "-H", "Authorization: Basic dXNlcjpwdw==", "-H", "User-Agent=a:b",
                        "-H", "AUTHORISATION=x", "-H", "c2VjcmV0cw==")
    assert {(r.headers["Authorization"], r.headers["User-Agent"]) for r in server.requests} == {
        ("Basic dXNlcjpwdw==", "a:b")}
    assert "unknown header AUTHORISATION" in result.stderr and "c2Vj" not in result.stderr + device.log()
    assert "unknown header X_TOKEN" in android("--update", f"--payload={url}", "--headers=X_TOKEN=a").stderr


def test_more_files_than_a_message_has_descriptors(device):
    payloads = [device.fit(Payload(full(f"part{i}", noise(BLOCK, i)))) for i in range(17)]
    paths = [device.save(payload, f"{i}.bin").name for i, payload in enumerate(payloads)]
    device.start()
    assert "limit of 64" in device.ctl("apply", *paths * 4, cwd=device.folder, check=False).stderr
    assert "more than 16" in device.ctl("apply", "-", *paths, cwd=device.folder, check=False).stderr
    device.ctl("apply", *paths, cwd=device.folder)
    device.assert_installed(*payloads)


def test_a_terminal_gets_a_bar_with_rate_and_time_left(device, spawn):
    path = device.save(device.fit(PAYLOAD))
    device.start()
    ours, theirs = pty.openpty()
    process = spawn(program("update-enginectl"), "apply", path, "-H", "MAX_BYTES_PER_SECOND=100K", stdout=theirs,
                    env=device.env | {"TERM": "xterm"})
    screen = b""
    while not re.search(rb"\rDownloading +\[#+-+\] +\d+% .*KiB/s, \d+ s left", screen):
        screen += os.read(ours, 4096)
    device.ctl("cancel")
    assert process.wait(TIMEOUT) == 1
    os.close(ours)
    os.close(theirs)


def test_suspend_resume_and_a_daemon_that_dies(device, server, spawn):
    url = server.publish(device.fit(PAYLOAD))
    server.hang_at(MIB // 2)
    device.start()
    device.ctl("apply", "--no-follow", url)
    device.ctl("suspend")
    assert device.status()["suspended"] is True
    device.ctl("resume")
    follower = spawn(program("update-enginectl"), "follow", env=device.env, stdout=subprocess.PIPE,
                     stderr=subprocess.PIPE)
    assert follower.stdout.readline().startswith(b"Downloading")
    device.kill()
    assert b"went away" in follower.communicate(timeout=TIMEOUT)[1] and follower.returncode == 1
    assert "not on the bus" in device.ctl("status", check=False).stderr


def test_android_flags(device, android, server):
    path = device.save(device.fit(PAYLOAD))
    device.start()
    headers = "--headers=" + "\r\n".join([*PAYLOAD.properties(), "SWITCH_SLOT_ON_REBOOT=0"])
    assert "is applicable" in android("--verify", f"--metadata={path}").stdout
    assert "Successfully" in android("--allocate", f"--metadata={path}", headers).stdout
    failure = android("--update", "--follow", f"--payload=file://{path}", "--offset=1", check=False)
    assert failure.returncode == 1 and "kDownloadInvalidMetadataMagicString (21)" in failure.stdout

    output = android("--update", "--follow", f"--payload={path}", f"--size={len(PAYLOAD.data)}", headers).stdout
    assert "UPDATE_STATUS_DOWNLOADING (3), 1)" in output and "kUpdatedButNotActive (52)" in output
    android("--switch_slot=true", f"--metadata={path}", "--follow")
    device.assert_installed(PAYLOAD)
    android("--switch_slot=false")
    device.assert_not_switched()
    android("--reset_status")
    assert "kSuccess (0)" in android("--merge").stdout

    server.hang_at(0)
    android("--update", f"--payload={server.publish(PAYLOAD)}")
    for flag, suspended in ("--suspend", True), ("--resume", False):
        android(flag)
        assert device.client["Suspended"] == suspended
    android("--cancel")
    wait_for(lambda: device.client["LastErrorCode"] == 48)


def test_check_says_what_to_mend(device):
    device.partition()
    output = device.ctl("check").stdout
    assert key().fingerprint in output and "FAIL" not in output and "warn  No bootloader reads" in output

    device.slots["root"][1].unlink()
    (device.keys / "trusted.pem").unlink()
    device.set_boot(Active="C")
    result = device.ctl("check", check=False)
    failures = [line for line in result.stdout.splitlines() if line.startswith("FAIL")]
    assert result.returncode == 1 and len(failures) == 3 and all("; " in line for line in failures)


def test_a_client_stays_with_a_daemon_that_takes_its_name_back(device, spawn):
    """As one does that is called just when it leaves for being idle."""
    daemon = device.connect()
    daemon.serve(NAME)
    follower = spawn(program("update-enginectl"), "follow", env=device.env, stdout=subprocess.PIPE)
    daemon.connection.send(new_method_return(daemon.next_call(), "b", (True,)))
    daemon.connection.send(new_method_return(daemon.next_call(), "a{sv}", ({"Status": ("i", 3)},)))
    assert follower.stdout.readline().startswith(b"Downloading")
    daemon.send(message_bus.ReleaseName(NAME))
    daemon.serve(NAME)
    daemon.connection.send(new_signal(DBusAddress(PATH, interface=NAME), "PayloadApplicationComplete", "i", (0,)))
    assert follower.wait(TIMEOUT) == 0
