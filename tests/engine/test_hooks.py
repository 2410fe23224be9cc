"""The application's say before the download, the switch and the reboot."""
import os

import pytest
from jeepney import DBusAddress, new_method_call
from support.bus import NAME, NEED_REBOOT, PATH, BusError
from support.common import KIB, SOURCE, wait_for
from support.hooks import LATER, NO, Hooks
from support.payloads import Payload, full, noise

V2 = Payload(full("root", noise(256 * KIB)), version="2")
NO_HOLD = ("", "", "", "")


@pytest.fixture
def hooks(device):
    device.fit(V2)
    device.set_version("1")
    return Hooks(device)


def written(device):
    return [(path.stat().st_mtime_ns, path.read_bytes()) for path in sorted(device.disk.rglob("*")) if path.is_file()]


def hang(device):
    """Commands for a hook that never answers, and a function that waits for its descendant's process ID."""
    file = device.folder / "pid"

    def started():
        wait_for(file.exists, "the hook")
        pid = int(file.read_text())
        file.unlink()
        return pid

    return f"echo asking the operator; setsid sleep 600 & echo $! >{file}~; mv {file}~ {file}; wait", started


def is_gone(pid):
    return not os.path.exists(f"/proc/{pid}")


def test_each_hook_is_asked_in_order_and_told_the_facts(device, hooks):
    told = device.folder / "told"
    tell = f"echo $(env | grep -e ^UPDATE_ENGINE -e ^SECRET | sort) >>{told}"
    hooks.add("20-b", download=tell, switch=tell, reboot=tell)
    hooks.add("10-a")
    for name in "10-a~", "10-a.dpkg-old", ".hidden":
        hooks.add(name, download=f"exit {NO}")
    hooks.write("README", "Hooks go here.", 0o644)
    (hooks.folder / "masked").symlink_to("/dev/null")
    (hooks.folder / "folder").mkdir()
    device.start(SECRET="1")
    assert device.apply(V2) == 0 and device.client.call("AskBeforeReboot") == ("go", "", "")
    assert hooks.asked() == [f"{name} {stage}" for stage in ("download", "switch", "reboot")
                             for name in ("10-a", "20-b")]
    assert told.read_text().splitlines() == [
        f"UPDATE_ENGINE_RUNNING_VERSION=1 UPDATE_ENGINE_SIZE={len(V2.data)} UPDATE_ENGINE_SLOT=B "
        f"UPDATE_ENGINE_UNATTENDED={unattended} UPDATE_ENGINE_VERSION=2" for unattended in (0, 0, 1)]
    assert hooks.hold() == NO_HOLD and "README is not executable" in device.log()
    device.assert_installed(V2)


@pytest.mark.parametrize("status, code, answer", [(LATER, 36, "later"), (NO, 35, "no")])
def test_a_hold_before_the_download_writes_nothing(device, hooks, server, status, code, answer):
    hooks.add("10-battery", download=f'echo checking; echo "only 5%s \\"left\\"."; echo; exit {status}')
    hooks.add("20-other")
    client, url = device.start(), server.publish(V2)
    before = written(device)
    assert device.apply(url, "IF_NEWER=1") == code
    assert written(device) == before and server.sent() == len(V2.metadata)
    assert hooks.asked() == ["10-battery download"]

    hold, shown = ("10-battery", "download", answer, 'only 5%s "left"'), device.status()
    assert hooks.hold() == hold == tuple(shown[k] for k in ("held_by", "hold_stage", "hold_answer", "hold_reason"))
    assert f"Held by: 10-battery, before the download ({answer}): {hold[3]}\n" in device.ctl("status").stdout
    assert "10-battery" in client["LastErrorMessage"] and hold[3] in client["LastErrorMessage"]

    hooks.add("10-battery")
    assert device.apply(url, "IF_NEWER=1") == 0 and hooks.hold() == NO_HOLD


@pytest.mark.parametrize("status, code, by", [(LATER, 36, "apply"), (NO, 35, "activate")])
def test_a_hold_before_the_switch_leaves_the_update_staged(device, hooks, server, status, code, by):
    hooks.add(switch=f"echo mid-job; exit {status}")
    url = server.publish(V2)
    assert device.apply(url, "IF_NEWER=1") == code and hooks.asked() == ["app download", "app switch"]
    assert hooks.hold()[:2] == ("app", "switch")
    device.assert_holds(V2)
    device.assert_not_switched()

    client = device.reboot()
    before = written(device)
    assert device.apply(url, "IF_NEWER=1") == code and hooks.asked() == ["app switch"]
    assert f"Error {code}" in device.ctl("activate", check=False).stderr and written(device) == before

    hooks.add(download=f"exit {NO}")
    server.requests.clear()
    device.ctl(*(["apply", "--if-newer", url] if by == "apply" else ["activate"]))
    assert server.sent() < len(V2.metadata) + KIB and hooks.hold() == NO_HOLD and client["Status"] == NEED_REBOOT
    device.assert_installed(V2)


def test_no_hook_runs_when_there_is_nothing_to_ask(device, hooks, server):
    hooks.add()
    assert device.apply(Payload(full("root", noise(4 * KIB)), version="1"), "IF_NEWER=1") == 53
    assert device.apply(server.base + "/missing", "IF_NEWER=1", "IF_PRESENT=1") == 53
    assert device.apply(Payload(full("root", noise(512 * KIB)))) == 60
    device.ctl("verify", device.save(V2))
    with pytest.raises(BusError, match="NothingToDo"):
        device.client.call("AskBeforeReboot")
    assert hooks.asked() == []
    assert device.apply(V2, "SWITCH_SLOT_ON_REBOOT=0") == 52 and hooks.asked() == ["app download"]
    device.ctl("activate")
    assert set(hooks.asked()) == {"app switch"}
    device.ctl("activate")
    assert device.apply(V2, "IF_NEWER=1") == 53 and hooks.asked() == []


def test_only_a_person_overrules_the_hooks(device, hooks):
    hooks.add(download=f"exit {NO}", switch=f"exit {NO}")
    assert device.apply(V2, "IF_NEWER=1", "FORCE=1") == 35 and hooks.hold()[3] == "it gives no reason"
    assert "Error 35" in device.ctl("apply", device.save(V2), check=False).stderr
    hooks.asked()
    for verbs in ["apply", "--force", device.save(V2)], ["activate", "--force"]:
        device.ctl(*verbs)
        device.assert_installed(V2)
        device.ctl("deactivate")
    device.client.begin("Activate", "sas", "", ["FORCE=1", "IF_NEWER=1"])
    assert device.client.completion() == 35
    assert device.sideload(V2).code == 0 and hooks.asked() == ["app switch"]
    device.assert_installed(V2)


def test_a_broken_hook_is_named_and_puts_the_update_off(device, hooks):
    client = device.start()
    for text, words in [
        ("#!/bin/sh\necho oops >&2; exit 1", "exited with status 1, its last output being 'oops'"),
        ("#!/bin/sh\nkill -SEGV $$", "killed by signal 11"),
        ("#!/bin/sh\nyes", "printing too much"),
        ("#!/nowhere/sh\n", "cannot run it: No such file"),
        (f"#!/bin/sh\nprintf '\\033[2J\\377%9000s' x | tr ' ' y; exit {LATER}", "?[2J?yyy"),
        (f"#!/bin/sh\necho https://me:hunter2@example.com/; exit {LATER}", "***"),
    ]:
        hooks.write("app", text)
        assert device.apply(V2) == 36 and "The hook app" in client["LastErrorMessage"]
        assert words in client["HoldReason"] and len(client["HoldReason"]) < 400
    assert len(device.log()) < 8 * KIB
    device.assert_untouched()


def test_a_hook_that_hangs_is_ended_with_its_descendants(device, hooks):
    commands, started = hang(device)
    hooks.add(download=commands)
    device.set("Engine", HookTimeout="1500ms")
    assert device.apply(V2) == 36 and is_gone(started()) and "no answer in 2" in hooks.hold()[3]
    hooks.add(download="exec cat /dev/zero")
    assert device.apply(V2) == 36 and "no answer in 2" in hooks.hold()[3]
    device.assert_untouched()


@pytest.mark.parametrize("stage", ["download", "switch"])
def test_suspend_and_cancel_work_while_a_hook_runs(device, hooks, stage):
    commands, started = hang(device)
    hooks.add("a")
    hooks.add("b", **{stage: commands})
    client = device.begin(V2)
    pid = started()
    wait_for(lambda: hooks.hold() == ("b", stage, "pending", "asking the operator"), "the hold")
    hooks.asked()
    client.call("Suspend")
    wait_for(lambda: is_gone(pid), "the hook to end")
    assert client["Suspended"] and hooks.hold() == NO_HOLD and hooks.asked() == []
    client.call("Resume")
    pid = started()
    assert hooks.asked() == [f"a {stage}", f"b {stage}"]
    client.call("Cancel")
    assert client.completion() == 48 and is_gone(pid) and hooks.hold() == NO_HOLD
    (device.assert_untouched if stage == "download" else device.assert_not_switched)()


def test_a_hold_outlives_an_idle_exit_until_it_is_over(device, hooks, tmp_path):
    def restart():
        device.stop()
        return device.start(RUNTIME_DIRECTORY=str(tmp_path))

    hooks.add(download=f"echo flat; exit {LATER}")
    client = restart()
    assert device.apply(V2) == 36 and restart() and hooks.hold() == ("app", "download", "later", "flat")
    hooks.add(reboot=f"echo busy; exit {NO}")
    assert device.apply(V2) == 0 and client.call("AskBeforeReboot") == ("no", "app", "busy")
    assert device.apply(V2, "IF_NEWER=1") == 53 and restart() and hooks.hold() == ("app", "reboot", "no", "busy")
    client.call("ResetStatus")
    assert hooks.hold() == NO_HOLD and restart() and hooks.hold() == NO_HOLD


def test_the_daemon_stops_while_a_hook_holds_the_reboot(device, hooks):
    commands, started = hang(device)
    hooks.add(reboot=commands)
    assert device.apply(V2) == 0
    device.client.connection.send(new_method_call(DBusAddress(PATH, NAME, NAME), "AskBeforeReboot"))
    pid = started()
    with pytest.raises(BusError, match="Busy"):
        device.client.call("AskBeforeReboot")
    device.stop()
    assert is_gone(pid)


def test_the_example(device, hooks):
    job = device.save(b"print job 7\n", "job")
    hooks.write("busy", (SOURCE / "docs/examples/hook-busy").read_text().replace("/run/application/job", str(job)))
    assert device.apply(V2) == 36 and hooks.hold() == ("busy", "switch", "later", "version 2 must wait for print job 7")
    job.unlink()
    assert device.apply(V2) == 0


def test_check_finds_hooks_that_cannot_run(device, hooks):
    faults = {"crlf": ("#!/bin/sh\r\n", "CR LF"), "bare": ("exit 0\n", "#!/bin/sh"), "empty": ("", "neither"),
              "lost": ("#! /nowhere/sh -e\n", "'/nowhere/sh'"), "env": ("#!/usr/bin/env nosuch\n", "'nosuch'")}
    for name, (text, _) in faults.items():
        hooks.write(name, text)
    hooks.write("mode", "#!/bin/sh\n", 0o644)
    hooks.write("good", "#!/usr/bin/env sh\n")
    (hooks.folder / "link").symlink_to("nowhere")
    (hooks.folder / "true").symlink_to("/bin/true")
    result = device.ctl("check", check=False)
    expected = {name: ("FAIL", words) for name, (_, words) in faults.items()} | {
        "mode": ("FAIL", "chmod +x"), "link": ("FAIL", "No such file"), "good": ("ok", ""), "true": ("ok", "")}
    for name, (verdict, words) in expected.items():
        line, = (line for line in result.stdout.splitlines() if f"{hooks.folder}/{name} " in line)
        assert line.startswith(verdict) and words in line
    assert result.returncode == 1
    assert "mend Hooks=" in device.set("Engine", Hooks="nowhere").ctl("check", check=False).stdout
