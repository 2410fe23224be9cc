"""update-engine-notify, and the examples for front-end authors."""
import os
import re
import subprocess

import pytest
from jeepney import DBusAddress, HeaderFields, new_method_return, new_signal
from support.bus import Client
from support.common import MIB, SOURCE, TIMEOUT, program, run, wait_for
from support.payloads import Payload, full, noise

SERVER = "org.freedesktop.Notifications"
PAYLOAD = Payload(full("root", noise(MIB)), version="<b>2</b>")


class Desktop(Client):
    """Plays the notification server and logind."""

    def __init__(self, bus):
        super().__init__(bus)
        self.serve(SERVER)
        self.serve("org.freedesktop.login1")
        self.shown = []

    def until(self, member, text=""):
        while True:
            call = self.next_call()
            name = call.header.fields[HeaderFields.member]
            reply = {"Notify": ("u", (7,)), "GetCapabilities": ("as", (["body-markup"],))}.get(name, ())
            self.connection.send(new_method_return(call, *reply))
            if name == "Notify":
                self.shown.append(call.body)
            if name == member and text in str(call.body):
                return call.body

    def press(self, key):
        self.connection.send(new_signal(DBusAddress("/org/freedesktop/Notifications", interface=SERVER),
                                        "ActionInvoked", "us", (7, key)))


@pytest.fixture
def notify(device, spawn):
    def start():
        process = spawn(program("update-engine-notify"), stderr=subprocess.PIPE, text=True,
                        env=device.env | {"XDG_STATE_HOME": str(device.folder / "home")})
        return process
    return start


def listening(process):
    assert "Watching" in process.stderr.readline()
    return process


def test_one_notification_from_start_to_restart(device, server, notify):
    url = server.publish(device.fit(PAYLOAD))
    client, desktop = device.start(), Desktop(device.bus)
    listening(notify())
    server.hang_at(MIB // 2)
    device.begin(url)
    shown = desktop.until("Notify", "Downloading, 49%")
    assert shown[5] == ["pause", "Pause", "cancel", "Cancel"] and shown[6]["value"] == ("i", 49)
    desktop.press("pause")
    desktop.until("Notify", "paused")
    assert client["Suspended"]
    server.recover()
    desktop.press("resume")
    assert desktop.until("Notify", "Restart to finish")[4] == "Version &lt;b&gt;2&lt;/b&gt; is ready."
    assert [body[1] for body in desktop.shown] == [0] + [7] * (len(desktop.shown) - 1)
    for before, body in zip([[None] * 4, *desktop.shown], desktop.shown):
        assert body[6]["urgency"] == ("y", int(body[3] != before[3])), "only news may raise a banner"
    desktop.press("restart")
    desktop.until("Reboot")


def test_cancel_failure_and_a_rollback_that_is_told_once(device, server, notify):
    url = server.publish(device.fit(PAYLOAD))
    client, desktop = device.start(), Desktop(device.bus)
    process = listening(notify())
    server.hang_at(MIB // 2)
    device.begin(url)
    desktop.until("Notify", "Downloading")
    desktop.press("cancel")
    desktop.until("CloseNotification")
    assert client.completion() == 48
    assert device.apply(b"<html>") == 21
    desktop.until("Notify", "looks like an HTML page")

    device.begin(PAYLOAD)
    desktop.until("Notify", "Restart to finish")
    device.reboot(Booted="A", Active="A", B="bad")
    desktop.until("Notify", "was rolled back")
    wait_for((device.folder / "home/update-engine-notify").exists)
    process.terminate()
    assert process.wait(TIMEOUT) == 0
    listening(notify())
    desktop.has_daemon()
    assert not desktop.calls


def test_it_does_not_keep_the_daemon_alive(device, notify):
    device.start("--exit-idle=2s")
    process = listening(notify())
    assert device.daemon.wait(TIMEOUT) == 0 and process.poll() is None
    device.daemon = None


def test_dunst_shows_it(device, server, spawn, notify):
    url = server.publish(device.fit(PAYLOAD))
    device.start()
    reader, writer = os.pipe()
    spawn("Xvfb", "-displayfd", writer, "-nolisten", "tcp", "-screen", "0", "640x240x24", pass_fds=[writer])
    with open(reader) as numbers:
        os.close(writer)
        display = ":" + numbers.readline().strip()
    dunst = spawn("stdbuf", "-oL", "dunst", "-print", stdout=subprocess.PIPE, text=True,
                  env=device.env | {"DISPLAY": display})
    run("gdbus", "wait", "--session", SERVER, env=device.env)
    listening(notify())
    server.hang_at(MIB // 2)
    device.begin(url)
    assert any("body: 'Downloading" in line for line in dunst.stdout)
    server.recover()
    assert any("summary: 'Restart to finish'" in line for line in dunst.stdout)


def examples(language):
    return re.findall(rf"^```{language}\n(.*?)^```", (SOURCE / "docs/front-ends.md").read_text(), re.M | re.S)


def test_the_gio_example(device):
    path = device.save(device.fit(PAYLOAD))
    device.start()
    script = device.save(examples("python")[0].encode(), "example.py")
    failure = run("/usr/bin/python3", script, device.config, env=device.env, check=False)
    assert failure.returncode == 1 and "not a payload" in failure.stderr
    assert "Downloading 100%" in run("/usr/bin/python3", script, path, env=device.env).stdout
    device.assert_installed(PAYLOAD)


def test_the_shell_examples(device, server):
    url = server.publish(device.fit(PAYLOAD))
    device.start()
    server.hang_at(MIB // 2)
    for example in examples("sh"):
        output = run("sh", "-ec", example, env=device.env | {"URL": url}).stdout
        assert "i 0" in output or "<0>" in output
        wait_for(lambda: device.client["LastErrorCode"] == 48)
