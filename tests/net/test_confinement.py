"""What the real network children are, what they cannot do, and that root's credentials work all the same."""
import contextlib
import ctypes
import http.client
import os
import pwd
import re
import select
import shutil
import signal
import socket
import ssl
import subprocess
import tempfile
from pathlib import Path

import pytest
from jeepney import message_bus
from support.bus import NAME, PATH, Bus, Client
from support.common import BUILD, MIB, TIMEOUT, needs_root, program, run, seeing, wait_for
from support.hawkbit_board import FULL, Board
from support.lan import Lan
from support.netchild import USER, StandIn, child, children, has_gnutls
from support.payloads import Payload, full, noise
from support.server import make_certificate

pytestmark = needs_root
PAYLOAD = Payload(full("root", noise(MIB)))
ACCOUNT = pwd.getpwnam(USER)
HAS_LANDLOCK = ctypes.CDLL(None).syscall(444, None, 0, 1) > 0


@pytest.fixture
def folder():
    """One that the user can enter, so that it is not the folder that keeps it out."""
    with tempfile.TemporaryDirectory() as path:
        os.chmod(path, 0o755)
        yield Path(path)


@pytest.fixture
def device(folder, new_device):
    device = new_device(folder / "device")
    device.network_user = USER
    return device


def share(device, port):
    device.set("Sharing", Enabled="yes", Listen=f"127.0.0.1:{port}", Discover="yes", KeepFree="1M")


def status(process):
    return {name: value.strip() for name, value in re.findall(r"(\w+):(.*)", (process / "status").read_text())}


def is_gone(process):
    try:
        return status(process)["State"].startswith("Z")
    except OSError:
        return True


def test_the_user_cannot_read_the_record_though_an_older_engine_left_it_open(device):
    assert device.sideload(device.fit(PAYLOAD), "SWITCH_SLOT_ON_REBOOT=0").code == 0
    for name in "state", "state.spare":
        (device.state / name).chmod(0o644)
    assert device.sideload(PAYLOAD).code == 0
    run("cat", device.config, user=USER)
    for name in "state", "state.spare":
        assert "Permission denied" in run("cat", device.state / name, user=USER, check=False).stderr


def test_what_proc_shows_and_that_they_die_with_the_daemon(device, server, free_port):
    share(device, free_port())
    server.hang_at(MIB // 2)
    inherited = ["sh", "-c", f'exec 7<{device.write_config()} setpriv --groups=0,6 --inh-caps=+sys_admin "$@"', "-"]
    device.fit(PAYLOAD)
    device.start(prefix=inherited, GNUTLS_PIN="secret")
    client = device.begin(server.publish(PAYLOAD))
    wait_for(lambda: client["BytesDone"] == MIB // 2)

    processes = [child(device, role) for role in ("fetch", "serve", "discover")]
    for process in processes:
        wait_for(lambda: status(process)["Seccomp"] == "2")
        # So that it holds still, and later cannot notice the end of its input.
        os.kill(int(process.name), signal.SIGSTOP)
        wait_for(lambda: all(status(thread)["State"].startswith("T") for thread in (process / "task").iterdir()))
        for thread in map(status, (process / "task").iterdir()):
            assert {*thread["Uid"].split()} == {str(ACCOUNT.pw_uid)} and {*thread["Gid"].split()} == {
                str(ACCOUNT.pw_gid)}
            assert (thread["Groups"], thread["NoNewPrivs"], thread["Seccomp"]) == ("", "1", "2")
            assert not any(int(thread[f"Cap{name}"], 16) for name in ("Inh", "Prm", "Eff", "Bnd", "Amb"))
        assert (process / "mem").stat().st_uid == 0, "the user's other processes cannot look into it"
        limits = dict(re.findall(r"Max (.*?)  +\S+ +(\S+)", (process / "limits").read_text()))
        assert int(limits["processes"]) <= 1024 and limits["file size"] == str(32 * MIB)
        assert limits["data size"] == str(256 * MIB) or b"__asan_init" in (process / "exe").read_bytes()
        assert (process / "oom_score_adj").read_text() == "1000\n"
        assert (process / "exe").resolve() == program("update-engine-network")
        assert b"secret" not in (process / "environ").read_bytes()
        assert not any(str(device.folder) in os.readlink(fd) for fd in (process / "fd").iterdir())
    daemons = {os.readlink(fd) for fd in Path(f"/proc/{device.daemon.pid}/fd").iterdir()}
    connections = [line.split()[9] for line in Path("/proc/net/tcp").read_text().splitlines()
                   if line.split()[2].endswith(f":{server.server_port:04X}")]
    assert connections and not any(f"socket:[{inode}]" in daemons for inode in connections)

    device.kill()
    wait_for(lambda: all(map(is_gone, processes)), "the children to die")


def test_what_each_child_can_do(device, hawkbit, free_port):
    stand_in = StandIn(device)
    share(device, free_port())
    board = Board(device, hawkbit)
    board.assign()
    board.poll()
    device.ctl("reset")
    device.stop()
    # Not even these modes let it write.
    for path in device.state, device.state / "state", device.disk, device.boot_file, device.slots["root"][1]:
        path.chmod(0o777)
    for path in device.slots["root"][0], device.save(b"key", "device.key"):
        path.chmod(0o600)

    stand_in.wrap(f"DEVICE={device.folder} ROLE=$2 LD_PRELOAD={BUILD}/tests/libattempts.so "
                  "ASAN_OPTIONS=verify_asan_link_order=0")
    device.start()
    board.assign()
    poll = run(*device.prefix, program("update-enginectl"), f"--config={device.config}", "poll", env=device.env)
    wait_for(lambda: "Network: serve:" in device.log() and "Network: discover:" in device.log())
    lines = set(re.findall(r"Network: (\w+):(.*)\.", device.log() + poll.stderr))
    online = f" read-public{'' if HAS_LANDLOCK else ' create-socket'} local-socket internet"
    assert {line for line in lines if line[0] != "root"} == {
        ("fetch", online), ("request", online), ("discover", " read-public local-socket"), ("serve", ""), ("parse", "")}
    everything = re.findall(r'ATTEMPT\("(.*?)"', Path(__file__).with_name("attempts.c").read_text())
    assert [names.split() for role, names in lines if role == "root"] == [everything]
    device.assert_installed(FULL)


def test_the_user_has_no_say_whatever_polkit_would_answer(device):
    device.connect(with_policy=False)
    device.partition().start()
    polkit = Client(device.bus)
    polkit.serve("org.freedesktop.PolicyKit1")
    result = run(shutil.which("busctl"), f"--address={device.bus.address}", "call", NAME, PATH, NAME, "Rollback",
                 user=ACCOUNT.pw_uid, group=ACCOUNT.pw_gid, check=False)
    assert "Access denied" in result.stderr and polkit.has_daemon() and not polkit.calls
    device.assert_untouched()


@pytest.mark.parametrize("policy_for", [USER, "no-such-user"])
def test_the_bus_lets_the_user_reach_only_avahi_and_the_resolver(policy_for):
    calls = [("login1", "login1.Manager", "SetUserLinger"), ("systemd1", "systemd1.Manager", "StartTransientUnit"),
             ("Avahi", "Avahi.Server", "SetHostName"), ("Avahi", "Avahi.Server", "GetState"),
             ("resolve1", "resolve1.Manager", "ResolveHostname")]
    with contextlib.closing(Bus(policy_for)) as bus:
        arrived = []
        for name, interface, member in calls:
            # A connection of its own, since a rule for one name covers all of its owner's.
            service = Client(bus)
            with service.connection:
                service.serve(f"org.freedesktop.{name}")
                argv = ["dbus-send", f"--bus={bus.address}", "--print-reply", f"--dest=org.freedesktop.{name}", "/",
                        f"org.freedesktop.{interface}.{member}"]
                with subprocess.Popen(argv, user=ACCOUNT.pw_uid, group=ACCOUNT.pw_gid, stderr=subprocess.PIPE) as call:
                    wait_for(lambda: service.has_daemon() or service.calls or call.poll() is not None)
                    if service.calls:
                        arrived.append(member)
                        call.kill()
                    else:
                        assert b"AccessDenied" in call.stderr.read()
                service.send(message_bus.ReleaseName(f"org.freedesktop.{name}"))
    assert arrived == [member for _, _, member in (calls[3:] if policy_for == USER else calls)]


def test_the_real_child_is_killed_and_the_next_attempt_resumes(device, server):
    server.hang_at(MIB // 2)
    client = device.begin(url := server.publish(device.fit(PAYLOAD)))
    wait_for(lambda: client["BytesDone"] == MIB // 2)
    os.kill(int(child(device, "fetch").name), signal.SIGKILL)
    assert client.completion() == 9 and "killed by signal 9" in client["LastErrorMessage"]
    server.recover()
    assert device.apply(url) == 0 and server.requests[-1].start > 0.4 * MIB and not children(device, "fetch")
    device.assert_installed(PAYLOAD)


def test_a_server_that_falls_silent_is_replaced_at_the_next_update(device, server, free_port):
    device.set("Sharing", Enabled="yes", Listen=f"127.0.0.1:{(port := free_port())}", PeerTimeout="1s")
    device.fit(PAYLOAD)
    device.start()
    os.kill(int((first := child(device, "serve")).name), signal.SIGSTOP)
    assert device.apply(server.publish(PAYLOAD)) == 0
    wait_for(lambda: set(children(device, "serve")) - {first})
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=TIMEOUT)
    connection.request("GET", "/")
    assert connection.getresponse().status == 404 and "was silent" in device.log()


def test_an_update_of_several_payloads_has_one_child(device, server):
    payloads = [device.fit(Payload(full(name, noise(MIB // 4)))) for name in ("boot", "root", "usr")]
    server.hang_at(MIB // 8)
    client = device.start()
    client.begin("ApplyPayloads", "a(sxxas)", [(server.publish(p, f"/{i}"), 0, 0, []) for i, p in enumerate(payloads)])
    assert server.hanging.wait(TIMEOUT) and len(children(device, "fetch")) == 1
    server.recover()
    assert client.completion() == 0
    device.assert_installed(*payloads)


def test_a_name_is_resolved_by_dns(device, new_server):
    settings = device.save(b"nameserver 127.0.0.1\n", "resolv.conf")
    with Lan(0) as lan, lan.call(0, lambda: socket.socket(type=socket.SOCK_DGRAM)) as dns:
        dns.bind(("127.0.0.1", 53))
        dns.settimeout(TIMEOUT)
        url = lan.call(0, new_server).publish(device.fit(PAYLOAD)).replace("127.0.0.1", "updates.example")
        device.start(prefix=[*lan.enter(0), *seeing(settings, "/etc/resolv.conf")])
        client = device.begin(url)
        address = b""
        while not address or select.select([dns], [], [], 1)[0]:
            query, sender = dns.recvfrom(512)
            record = b"\xc0\x0c\0\1\0\1\0\0\0\x3c\0\4\x7f\0\0\1" if query.endswith(b"\0\1\0\1") else b""
            dns.sendto(query[:2] + b"\x81\x80\0\1\0" + bytes([bool(record), 0, 0, 0, 0]) + query[12:] + record, sender)
            address = address or record
        assert client.completion() == 0


@pytest.fixture
def authority(tmp_path):
    return make_certificate(tmp_path, "ca")


@pytest.fixture
def secure(new_server, tmp_path, authority):
    """A server that wants a client certificate. tmp_path is root's alone."""
    server = new_server(make_certificate(tmp_path, "server", authority))
    server.context.verify_mode = ssl.CERT_REQUIRED
    server.context.load_verify_locations(authority[0])
    assert subprocess.run(["test", "-r", authority[0]], user=ACCOUNT.pw_uid, group=ACCOUNT.pw_gid).returncode == 1
    return server


@pytest.mark.parametrize("kind, version, signature", [
    ("rsa:2048", ssl.TLSVersion.TLSv1_3, "PSS"), ("rsa:2048", ssl.TLSVersion.TLSv1_2, "PKCS#1"),
    ("ed25519", ssl.TLSVersion.TLSv1_3, "EdDSA")])
def test_kinds_of_client_key(device, secure, authority, tmp_path, kind, version, signature):
    run("openssl", "req", "-x509", "-newkey", kind, "-nodes", "-subj", "/CN=x", "-CA", authority[0], "-CAkey",
        authority[1], "-keyout", both := tmp_path / "both.pem", "-out", both)
    secure.context.maximum_version = version
    if signature == "PKCS#1":
        device.env["GNUTLS_SYSTEM_PRIORITY_FILE"] = str(device.save(
            "".join(["[overrides]\n", *(f"insecure-sig = rsa-pss-rsae-sha{n}\n" for n in (256, 384, 512))]).encode(),
            "gnutls.conf"))
    device.set("Network", CABundle=authority[0], ClientCertificate=both)
    assert device.sideload(secure.publish(device.fit(PAYLOAD))).code == 0


FORMS = {
    "joined without a newline": lambda first, second: first.rstrip() + second.rstrip(),
    "CRLF after a BOM": lambda first, second: b"\xef\xbb\xbf" + (first + second).replace(b"\n", b"\r\n"),
    "among text and zeros": lambda first, second: b"Bag Attributes\n\0\n" + first + b"\0\n" + second + b"the end",
    "trusted": lambda first, second: (first + second).replace(b" CERTIFICATE-", b" TRUSTED CERTIFICATE-"),
    "DER": lambda first, second: ssl.PEM_cert_to_DER_cert(second.decode()) if b"CERT" in second else second,
}


@pytest.mark.parametrize("form", FORMS)
def test_files_that_work_for_root_work_for_the_child(device, secure, authority, tmp_path, form):
    certificate, private = (path.read_bytes() for path in make_certificate(tmp_path, "client", authority))
    device.set("Network", CABundle=device.save(FORMS[form](certificate, authority[0].read_bytes()), "bundle"),
               ClientCertificate=device.save(FORMS[form](private, certificate), "both"), Retries=0)
    url = secure.publish(device.fit(PAYLOAD))
    code = device.sideload(url).code
    if code != 0:
        assert form in ("trusted", "DER") or not has_gnutls()
        assert device.set("Network", User="root").sideload(url).code == code


def test_credentials_that_are_replaced_in_mid_download(device, secure, authority, tmp_path):
    (new := tmp_path / "new").mkdir()
    files = [shutil.copy(authority[0], tmp_path / "bundle"), *make_certificate(tmp_path, "client", authority)]
    other = make_certificate(new, "other")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*make_certificate(new, "server", other))
    context.load_verify_locations(other[0])
    replacements = [other[0], *make_certificate(new, "client", other)]

    secure.hang_at(MIB // 2)
    device.set("Network", CABundle=files[0], ClientCertificate=files[1], ClientKey=files[2], Retries=0)
    client = device.begin(secure.publish(device.fit(PAYLOAD)))
    assert secure.hanging.wait(TIMEOUT)
    for replacement, file in zip(replacements, files):
        replacement.rename(file)
    secure.context.sni_callback = lambda connection, *_: setattr(connection, "context", context)
    secure.recover()
    assert client.completion() == 0
    wait_for(lambda: "certificate of https://127.0.0.1" in device.log())

    device.ctl("reset")
    files[2].unlink()
    assert device.apply(secure.base + "/payload.bin") == 9 and str(files[2]) in client["LastErrorMessage"]


def test_all_in_a_token_of_root_with_a_pin_file(device, secure, authority, tmp_path):
    certificate, private = make_certificate(tmp_path, "client", authority)
    (tmp_path / "softhsm.conf").write_text(f"directories.tokendir = {tmp_path}/tokens\n")
    (tmp_path / "tokens").mkdir()
    (tmp_path / "pin").write_text("4711")
    device.env["SOFTHSM2_CONF"] = str(tmp_path / "softhsm.conf")
    run("softhsm2-util", "--init-token", "--free", "--label=device", "--pin=4711", "--so-pin=1234", env=device.env)
    run("softhsm2-util", "--import", private, "--token=device", "--label=tls", "--id=01", "--pin=4711", env=device.env)
    for flags in ([certificate, "--label=tls", "--login", "--set-pin=4711"],
                  [authority[0], "--label=ca", "--mark-trusted", "--mark-ca", "--so-login", "--set-so-pin=1234"]):
        run("p11tool", "--write", "--no-mark-private", "--load-certificate", *flags, "pkcs11:token=device",
            env=device.env)
    device.set("Network", CABundle="pkcs11:token=device;object=ca;type=cert",
               ClientCertificate="pkcs11:token=device;object=tls;type=cert",
               ClientKey=f"pkcs11:token=device;object=tls;type=private?pin-source={tmp_path}/pin")
    result = device.sideload(secure.publish(device.fit(PAYLOAD)))
    checked = device.ctl("check", check=False)
    assert (result.code, checked.returncode) == ((0, 0) if has_gnutls() else (9, 1))
    assert has_gnutls() or ("set User=root" in result.stderr and "set User=root" in checked.stdout)


def test_one_key_for_tls_and_for_decryption_never_reaches_the_child(device, secure, authority, tmp_path):
    certificate, private = make_certificate(tmp_path, "client", authority)
    device.set("Network", CABundle=authority[0], ClientCertificate=certificate, ClientKey=private)
    result = device.set("Engine", DecryptionKey=private).sideload(secure.publish(device.fit(PAYLOAD)))
    assert (result.code, "also DecryptionKey=" in result.stderr) == ((0, False) if has_gnutls() else (9, True))


def test_check_asks_a_real_child(device):
    device.partition().slots["root"][1].chmod(0o600)
    said = device.ctl("check").stdout
    assert f"runs as the user {USER}" in said and "filter" not in said
    assert f"can read {device.slots['root'][0]};" in said and f"can read {device.slots['root'][1]};" not in said

    (hosts := device.save(b"", "hosts")).chmod(0o600)
    result = run(*seeing(hosts, "/etc/hosts"), program("update-enginectl"), f"--config={device.config}", "check")
    assert "cannot read /etc/hosts" in result.stdout


@pytest.mark.parametrize("user, prefix, words", [
    ("no-such-user", [], "does not exist; create it"),
    (USER, ["setpriv", "--bounding-set=-setuid"], "cannot give up its privileges; leave the service CAP_SETUID")])
def test_a_user_that_was_asked_for_is_never_replaced_by_root(device, server, user, prefix, words):
    device.network_user = user
    result = device.sideload(server.publish(device.fit(PAYLOAD)), prefix=prefix)
    assert result.code == 9 and words in result.stderr and not server.requests
    assert words in run(*prefix, program("update-enginectl"), f"--config={device.config}", "check", check=False).stdout
    assert device.set("Network", User="root").sideload(server.base + "/payload.bin", prefix=prefix).code == 0


@pytest.mark.parametrize("obstacle, words", [
    (None, None), ("no program", "cannot start"), ("no setgroups", "cannot give up its privileges"),
    ("a filter that kills", f"killed by signal {signal.SIGSYS.value}"), ("/etc/resolv.conf", "cannot read /etc/resolv"),
    ("/etc/ssl/certs", "cannot read /etc/ssl/certs")])
def test_the_default_user_gives_way_to_root_where_it_cannot_work(device, server, obstacle, words):
    device.programs = device.folder / "build"
    sideload, network = (program(name, device.programs) for name in ("update_engine_sideload", "update-engine-network"))
    sideload.parent.mkdir(parents=True)
    shutil.copy(BUILD / "tests/sideload-with-default-user", sideload)
    job = "kill -SYS $$" if obstacle == "a filter that kills" else f'exec {program(network.name)} "$@"'
    network.write_text(f'#!/bin/sh\necho "$2 $3" >>{device.folder}/jobs\n{job}\n')
    network.chmod(0o644 if obstacle == "no program" else 0o755)
    (private := device.folder / "private").mkdir(0o700)
    (private / "file").touch(0o600)
    prefix = {"no setgroups": ["unshare", "--map-root-user"], "/etc/resolv.conf": seeing(private / "file", obstacle),
              "/etc/ssl/certs": seeing(private, obstacle)}.get(obstacle, [])

    jobs = device.save(b"", "jobs")
    result = device.sideload(server.publish(device.fit(PAYLOAD)), prefix=prefix)
    assert result.code == 0
    if obstacle:
        assert result.stderr.count("network runs as root") == 1 and words in result.stderr
        assert "fetch" not in jobs.read_text()
    else:
        assert "as root" not in result.stderr
        assert jobs.read_text() == f"probe {ACCOUNT.pw_uid}\nfetch {ACCOUNT.pw_uid}\n"
