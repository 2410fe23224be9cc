"""The D-Bus interface, through other people's clients too."""
import os
import shutil
import signal
import socket
import subprocess
from xml.etree import ElementTree

import pytest
from jeepney import DBusAddress, HeaderFields, new_method_call, new_method_return
from support.bus import CHECKING, DOWNLOADING, FINALIZING, IDLE, NAME, NEED_REBOOT, PATH, VERIFYING, BusError, Client
from support.common import MIB, SOURCE, TIMEOUT, needs_root, program, run, wait_for
from support.payloads import Payload, delta, flipped, full, key, noise

IMAGE = noise(MIB)
PAYLOAD = Payload(full("root", IMAGE), version="2.0")
NOBODY = {"user": "nobody", "group": "nogroup", "extra_groups": [], "cwd": "/"}


def busctl(device, *arguments, **options):
    return run("busctl", f"--address={device.bus.address}", arguments[0], NAME, PATH, NAME, *arguments[1:], **options)


def members(xml):
    interface = ElementTree.fromstring(xml).find(f"interface[@name='{NAME}']")
    return {(m.tag, m.get("name")): (m.attrib, [child.attrib for child in m]) for m in interface}


def test_the_xml_is_the_live_object(device):
    live = device.start().call("Introspect", interface="org.freedesktop.DBus.Introspectable")
    text = (SOURCE / "dbus" / f"{NAME}.xml").read_text()
    assert members(text) == members(live)
    manual = (SOURCE / "man" / f"{NAME}.5.scd").read_text()
    for _, name in members(text):
        assert f"<!-- {name}: " in text and f"*{name}*" in manual


def test_busctl_and_gdbus(device, spawn):
    path = device.save(device.fit(PAYLOAD))
    client = device.start()
    monitor = spawn("gdbus", "monitor", "--session", "--dest", NAME, env=device.env, stdout=subprocess.PIPE, text=True)
    assert any("is owned by" in line for line in monitor.stdout)
    busctl(device, "call", "ApplyPayload", "sxxas", f"file://{path}", 0, 0, 4, *PAYLOAD.properties())
    assert any("PayloadApplicationComplete (0,)" in line for line in monitor.stdout)
    assert busctl(device, "get-property", "Status", "ActiveSlot").stdout == 'i 6\ns "B"\n'

    gdbus = ["gdbus", "call", "--session", "--dest", NAME, "--object-path", PATH, "--method"]
    run(*gdbus, f"{NAME}.ResetStatus", env=device.env)
    assert f"{NAME}.Error.NothingToDo" in run(*gdbus, f"{NAME}.Cancel", env=device.env, check=False).stderr
    assert client["Status"] == IDLE


def test_signals_tell_the_whole_story(device):
    device.fit(PAYLOAD)
    assert device.apply(b"junk") == 21
    known = device.client.properties()
    client = device.begin(PAYLOAD, "MAX_BYTES_PER_SECOND=1M", "NETWORK_ID=7")
    assert client.bodies("StatusUpdate")[0] == (CHECKING, 0) and client["LastErrorCode"] == 0
    assert client.completion() == 0

    updates = client.bodies("StatusUpdate")
    assert updates == sorted(updates) and (DOWNLOADING, 1) in updates and (VERIFYING, 1) in updates
    assert {status for status, _ in updates} == {CHECKING, DOWNLOADING, VERIFYING, FINALIZING, NEED_REBOOT}
    assert any(status == DOWNLOADING and 0 < progress < 1 for status, progress in updates)
    seen = set()
    for _, changes, _ in client.bodies("PropertiesChanged"):
        known |= {name: value for name, (_, value) in changes.items()}
        seen.add((known["Status"], known["Partition"], known["BytesTotal"], known["SecondsLeft"] >= 0))
    assert known == client.properties()
    assert (DOWNLOADING, "root", len(PAYLOAD.data), True) in seen
    assert "unknown header NETWORK_ID" in device.log()


def test_named_errors(device, server):
    url = server.publish(device.fit(PAYLOAD))
    client = device.start()
    for member in "Suspend", "Resume", "Cancel":
        with pytest.raises(BusError, match="NothingToDo"):
            client.call(member)
    for source, offset in ("", 0), ("gopher://127.0.0.1/", 0), ("http://", 0), (url, -1):
        with pytest.raises(BusError, match="InvalidArgument"):
            device.begin(source, offset=offset)
    with pytest.raises(BusError, match="InvalidArgument"):
        client.call("ApplyPayloads", "a(sxxas)", [])

    server.hang_at(0)
    device.begin(url)
    for call in ("ApplyPayload", "sxxas", url, 0, 0, []), ("ResetStatus",), ("Rollback",):
        with pytest.raises(BusError, match="Error.Busy"):
            client.call(*call)
    client.call("MarkBootSuccessful")


def test_verify_and_allocate(device):
    old = noise(MIB, 2)
    payload = device.fit(Payload(delta("root", old, flipped(old, 5))), root=old)
    client, metadata = device.start(), str(device.save(payload.metadata, "metadata"))
    assert client.call("VerifyPayloadApplicable", "s", metadata) is True
    assert client.call("AllocateSpaceForPayload", "sas", metadata, payload.properties()) == 0
    assert "is applicable" in device.ctl("verify", device.save(payload)).stdout

    large = str(device.save(Payload(full("root", IMAGE * 2))))
    assert client.call("AllocateSpaceForPayload", "sas", large, []) == 2 * MIB
    assert client.call("VerifyPayloadApplicable", "s", large) is False
    for bad in Payload(full("root", IMAGE), keys=[key("stranger")]), "/nonexistent":
        with pytest.raises(BusError, match="Error.Failed"):
            client.call("VerifyPayloadApplicable", "s", device.locate(bad))
    device.assert_untouched()

    device.slots["root"][0].write_bytes(flipped(old, 70000))
    assert client.call("VerifyPayloadApplicable", "s", metadata) is False
    assert "among 16 source blocks (16-31)" in device.ctl("verify", metadata, check=False).stderr.lower()
    assert not client.bodies("StatusUpdate")


def test_bind_sends_the_status_and_holds_off_the_idle_exit(device):
    client, other = device.start("--exit-idle=2s"), Client(device.bus)
    assert client.call("Bind") is True
    assert device.apply(Payload(full("absent", IMAGE))) == 7
    other.call("Bind")
    other.properties()
    assert other.bodies("StatusUpdate")[-1] == (IDLE, 0)
    assert client.call("Unbind") is True and client.call("Unbind") is False
    with pytest.raises(subprocess.TimeoutExpired):
        device.daemon.wait(3)
    other.connection.close()
    assert device.daemon.wait(TIMEOUT) == 0
    device.daemon = None
    assert device.start()["LastErrorCode"] == 7


def test_no_call_is_lost_between_idle_exits(device):
    device.fit(PAYLOAD)
    client = device.connect()
    with open(f"{device.bus.folder}/{NAME}.service", "w") as file:
        file.write(f"[D-BUS Service]\nName={NAME}\nExec=/usr/bin/env DBUS_SESSION_BUS_ADDRESS={device.bus.address} "
                   f"{program('update-engined')} --session --exit-idle=1ms --config={device.write_config()}\n")
    run("busctl", f"--address={device.bus.address}", "call", "org.freedesktop.DBus", "/", "org.freedesktop.DBus",
        "ReloadConfig")
    for i in range(40):
        assert client["BootedSlot"] == "A"
        if i % 4 == 0:
            wait_for(lambda: not client.has_daemon())
    device.ctl("apply", device.save(PAYLOAD))
    wait_for(lambda: not client.has_daemon())
    device.assert_installed(PAYLOAD)


def test_systemd_hears_readiness_status_and_the_watchdog(device):
    device.fit(PAYLOAD)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")
        manager.settimeout(TIMEOUT)
        device.start(NOTIFY_SOCKET="@" + manager.getsockname()[1:].decode(), WATCHDOG_USEC="1000000")
        wanted = {"READY=1", "WATCHDOG=1", "STATUS=Downloading 0%", "STATUS=Waiting for a reboot. "}
        device.begin(PAYLOAD)
        while wanted:
            wanted.discard(manager.recv(4096).decode())
    device.stop()


def test_a_daemon_that_was_caught_leaving_still_stops_for_systemd(device):
    """systemd sends no SIGTERM after STOPPING=1."""
    client, systemd = device.partition().connect(), Client(device.bus)
    systemd.serve("org.freedesktop.systemd1")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind("")
        manager.settimeout(TIMEOUT)
        device.start("--exit-idle=2s", NOTIFY_SOCKET="@" + manager.getsockname()[1:].decode())
        # The bus holds the call back until the daemon has begun to leave.
        device.bus.process.send_signal(signal.SIGSTOP)
        try:
            client.connection.send(new_method_call(DBusAddress(PATH, NAME, NAME), "Bind"))
            while manager.recv(4096) != b"STOPPING=1":
                pass
        finally:
            device.bus.process.send_signal(signal.SIGCONT)
        for job in "start", "stop":
            for name, value in ("Job", ("(uo)", (7, "/job/7"))), ("JobType", ("s", job)):
                call = systemd.next_call()
                assert call.body[1] == name and client["Status"] == IDLE
                systemd.connection.send(new_method_return(call, "v", (value,)))
        assert device.daemon.wait(TIMEOUT) == 0
        device.daemon = None


def test_an_inhibitor_is_held_over_the_switch_only(device):
    device.fit(PAYLOAD)
    device.start()
    logind = Client(device.bus)
    logind.serve("org.freedesktop.login1")
    client = device.begin(PAYLOAD)
    call = logind.next_call()
    assert call.header.fields[HeaderFields.member] == "Inhibit" and call.body[3] == "delay"
    device.assert_holds(PAYLOAD)
    reader, writer = os.pipe()
    logind.connection.send(new_method_return(call, "h", (writer,)))
    os.close(writer)
    assert client.completion() == 0
    with open(reader, "rb") as lock:
        assert lock.read() == b""


def test_a_second_daemon_is_refused(device):
    device.start()
    result = run(program("update-engined"), "--config", device.config, env=device.env, check=False)
    assert result.returncode == 1 and "already has the name" in result.stderr


@needs_root
def test_without_polkit_only_root_changes_anything(device):
    device.start()
    assert busctl(device, "get-property", "Status", **NOBODY).stdout == "i 0\n"
    assert busctl(device, "call", "Bind", **NOBODY).stdout == "b true\n"
    blank = {"t": [0], "s": [""], "x": ["0"], "as": ["0"], "a(sxxas)": ["0"], "a(hxxas)": ["0"]}
    for (kind, name), (_, arguments) in members((SOURCE / "dbus" / f"{NAME}.xml").read_text()).items():
        types = [a["type"] for a in arguments if a.get("direction") == "in"]
        if kind == "method" and name not in ("Bind", "Unbind") and "h" not in types:
            result = busctl(device, "call", name, "".join(types), *sum((blank[t] for t in types), []), check=False,
                            **NOBODY)
            assert "Access denied" in result.stderr, name


@needs_root
def test_polkit_is_asked_without_blocking_the_daemon(device, spawn):
    client = device.start()
    polkit = Client(device.bus)
    polkit.serve("org.freedesktop.PolicyKit1")
    for consent in False, True:
        caller = spawn(shutil.which("busctl"), f"--address={device.bus.address}", "call", NAME, PATH, NAME, "Rollback",
                       stderr=subprocess.DEVNULL, **NOBODY)
        question = polkit.next_call()
        assert question.body[0][0] == "system-bus-name" and question.body[1] == f"{NAME}.manage-slots"
        assert client["ActiveSlot"] == "A"
        polkit.connection.send(new_method_return(question, "(bba{ss})", ((consent, False, {}),)))
        assert (caller.wait(TIMEOUT) == 0) == consent
    assert client["ActiveSlot"] == "B"


@needs_root
def test_the_journal_gets_message_ids_and_metrics(device):
    device.fit(PAYLOAD)
    device.connect()
    device.log_file.touch()
    stream, folder = device.log_file.stat(), f"{device.bus.folder}/systemd/journal"
    os.makedirs(folder)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as journal:
        journal.bind(f"{folder}/socket")
        journal.settimeout(TIMEOUT)
        device.start(prefix=["unshare", "--mount", "sh", "-c", f'mount --bind {device.bus.folder} /run && exec "$@"',
                             "-"],
                     JOURNAL_STREAM=f"{stream.st_dev}:{stream.st_ino}")
        device.begin(PAYLOAD)
        entry = {}
        while entry.get("MESSAGE_ID") != "b3a91e6c52d7470f8c4e15a7f96d2083":
            entry = dict(line.split("=", 1) for line in journal.recv(65536).decode().splitlines())
    assert entry.items() >= {"PRIORITY": "6", "UPDATE_ERROR_CODE": "0", "UPDATE_VERSION": "2.0", "UPDATE_ATTEMPTS": "1",
                             "UPDATE_BYTES_DOWNLOADED": str(len(PAYLOAD.data))}.items()
    assert device.log() == ""
