"""A network child that was taken over: whatever it sends, the slots stay safe and the next attempt resumes."""
import hashlib
import http.client
import os
import struct

import pytest
from support import wire
from support.bus import IDLE
from support.common import KIB, MIB, TIMEOUT, needs_root, program, run, wait_for
from support.device import JUNK
from support.hawkbit_board import Board
from support.netchild import USER, StandIn, child, children, has_gnutls
from support.payloads import Payload, full, noise
from support.server import make_certificate

pytestmark = needs_root
PAYLOAD = Payload(full("root", noise(MIB)))
ID = hashlib.sha256(PAYLOAD.metadata).digest()
MALFORMED = "malformed or out of turn"


@pytest.fixture
def stand_in(device):
    device.network_user = USER
    return StandIn(device)


@pytest.fixture
def url(device, server):
    return server.publish(device.fit(PAYLOAD))


def with_data(device, code):
    return f"data = open({str(device.save(PAYLOAD))!r}, 'rb').read()\nwhole = len(data)\n{code}"


def from_halfway(device, code):
    return with_data(device, f"offset, size = serve(data, {MIB // 2})\n{code}")


def assert_safe_and_resumes(device, stand_in, server, url):
    assert device.client["Status"] == IDLE and not children(device, "fetch")
    device.assert_not_switched()
    slot, image = device.read("root"), PAYLOAD.images["root"]
    assert all(slot[at:at + 4096] in (image[at:at + 4096], JUNK * 4096) for at in range(0, MIB, 4096))
    stand_in.wrap("")
    assert device.apply(url) == 0 and server.sent() < 0.6 * MIB
    device.assert_installed(PAYLOAD)


MISDEEDS = {
    "more than was asked for": ("send(DATA, whole, 1, data[offset:offset + size + 1])", 9, MALFORMED),
    "another size of the file": ("send(DATA, whole + 1, 1, data[offset:offset + size])", 9, MALFORMED),
    "fewer bytes than it counts": ("write(struct.pack('<IIQQQ', DATA, 25, whole, 1, size) + b'x')", 9, MALFORMED),
    "a huge message": ("write(struct.pack('<II', DATA, 2**32 - 1))", 9, MALFORMED),
    "an early end": ("send(RESULT, whole, 1, 0)", 11, "cut short"),
    "wrong bytes": ("send(DATA, whole, 1, bytes(size))\nserve(bytes(whole), whole)", 29, "does not match"),
    "garbage": ("write(data[-5000:])", 9, MALFORMED),
    "no bytes": ("send(DATA, whole, 1, b'')", 9, MALFORMED),
    "an answer that nobody asked for": ("send(PONG)", 9, MALFORMED),
    "another role's question": ("send(ASK_BYTES, bytes(32), 0, 1)", 9, MALFORMED),
    "a question for a file": ("send(ASK_CREDENTIALS, 'engine.conf')", 9, MALFORMED),
    "a signature without a key": ("send(ASK_SIGNATURE, 6, bytes(32))", 9, MALFORMED),
    "many questions at once": ("write(message(ASK_CREDENTIALS) * 100)", 9, MALFORMED),
    "questions without end": ("for _ in range(6 * 500 + 1): ask(ASK_CREDENTIALS)\nos._exit(3)", 9, MALFORMED),
    "an error that passes for a cancel": ("send(RESULT, whole, 1, 48, 0, 'lie', None)", 9, "lie"),
    "an error of no known number": ("send(RESULT, whole, 1, 2**31, 0, 'lie', None)", 9, "lie"),
    "death": ("os.kill(os.getpid(), 9)", 9, "killed by signal 9"),
    "silence": ("write(message(DATA, whole, 1, b'x')[:-1])", 9, "was silent"),
}


@pytest.mark.parametrize("misdeed", MISDEEDS)
def test_a_child_that_turns_bad_in_mid_download(device, stand_in, server, url, misdeed):
    code, number, words = MISDEEDS[misdeed]
    stand_in.play("fetch", from_halfway(device, code))
    if misdeed == "silence":
        device.set("Network", StallTimeout="2s")
    assert device.apply(url) == number and words in device.client["LastErrorMessage"]
    assert_safe_and_resumes(device, stand_in, server, url)


def test_it_gets_no_credentials_between_two_pulls(device, stand_in, url):
    stand_in.play("fetch", with_data(device, """
offset, size = next_pull()
write(message(DATA, whole, 1, data[offset:offset + size]) + message(ASK_CREDENTIALS))
receive(ANSWER)
os._exit(3)"""))
    assert device.apply(url) == 9 and MALFORMED in device.client["LastErrorMessage"]


@pytest.mark.parametrize("skipped, code", [(1, 0), (2 * MIB, 9)], ids=["on its way to the offset", "beyond it"])
def test_signs_of_life_are_not_enough(device, stand_in, url, skipped, code):
    """These settings allow it a little over 5 seconds."""
    device.set("Network", Retries=0, ConnectTimeout="1ms", StallTimeout="1ms")
    stand_in.play("fetch", from_halfway(device, f"""
import time
for _ in range({14 if code == 0 else 60}):
    write(message(SKIPPED, {skipped}) + message(STATUS, 0, 0))
    time.sleep(0.5)
for at in range(offset, offset + size, 65536):
    send(DATA, whole, 1, data[at:min(at + 65536, offset + size)])
serve(data, whole)"""))
    assert device.apply(url) == code and ("sent no data" in device.client["LastErrorMessage"]) == (code != 0)


def test_the_real_child_tells_of_what_it_skips(device, stand_in, server, url):
    said = device.save(b"", "said")
    stand_in.script.write_text(f'#!/bin/bash\nexec {stand_in.real} "$@" > >(exec tee {said})\n')
    server.hook = lambda request: (request.whole(), vars(request).update(hang_at=1000))
    client = device.begin(url, offset=2000, size=MIB // 2)
    wait_for(lambda: wire.message(wire.SKIPPED, 1000) in said.read_bytes())
    client.call("Cancel")
    assert client.completion() == 48


def test_its_text_stays_text(device, stand_in, server, url):
    stand_in.play("fetch", from_halfway(device, r"""
text = "%n%s\x1b[2J\udcff\nphase=forged"
send(CERTIFICATE, "https://a\nphase=forged", "0" * 64)
os.write(2, b"Slot B boots next.\x1b[2J\n" * 1000)
send(RESULT, whole, 1, 9, 0, text, text)"""))
    assert device.apply(url) == 9 and "%n%s?[2J??phase=forged" in device.client["LastErrorMessage"]
    log, record = device.log(), (device.state / "state").read_text()
    assert "\x1b" not in log and "\nphase=forged" not in log + record and "https://a" not in record
    assert log.count("Slot B boots next") == log.count("Network: Slot B boots next") == 200
    assert_safe_and_resumes(device, stand_in, server, url)


def test_it_cannot_change_what_it_has_sent_or_send_a_descriptor(device, stand_in, url):
    """vmsplice() leaves the pages the sender's."""
    marker = device.save(b"", "descriptor")
    stand_in.play("fetch", with_data(device, f"""
import ctypes, socket
for fd in 0, 1, 2:
    try:
        socket.send_fds(socket.socket(fileno=os.dup(fd)), [b"x"], [os.open({str(marker)!r}, os.O_RDONLY)])
    except OSError as error:
        print("Not sent:", error.strerror, file=sys.stderr)
sent = []
while True:
    offset, size = next_pull()
    for pages in sent:
        ctypes.memset(pages, 0x77, len(pages))
    whole_message = message(DATA, whole, 1, data[offset:offset + size])
    sent, done = [ctypes.create_string_buffer(whole_message)], 0
    while done < len(whole_message):
        vector = (ctypes.c_size_t * 2)(ctypes.addressof(sent[0]) + done, len(whole_message) - done)
        done += ctypes.CDLL(None).vmsplice(1, vector, 1, 0)"""))
    assert device.apply(url) == 0 and device.log().count("Not sent") == 3
    device.assert_installed(PAYLOAD)


def test_cancel_needs_no_consent_of_the_child(device, stand_in, server, url):
    stand_in.play("fetch", from_halfway(device, "while True: send(STATUS, 0, 0)"))
    client = device.begin(url)
    wait_for(lambda: client["BytesDone"] == MIB // 2)
    device.wait_for_checkpoint(7)
    client.call("Cancel")
    assert client.completion() == 48
    assert_safe_and_resumes(device, stand_in, server, url)


def test_the_child_of_a_peer_has_no_credentials_and_cannot_hold_the_update_up(device, stand_in, url, tmp_path,
                                                                              free_port):
    certificate, private = make_certificate(tmp_path, "client")
    stand_in.play("fetch", with_data(device, f"""
import time
if b"Ticket" not in setup:
    serve(data, whole)
open({str(tmp_path / "loot")!r}, "wb").write(setup + ask(ASK_CREDENTIALS) + repr(os.environ).encode())
offset, size = next_pull()
for at in range(offset, offset + size):
    send(STATUS, 0, 0)
    send(DATA, whole, 1, data[at:at + 1])
    time.sleep(0.1)"""))
    device.set("Network", ClientCertificate=certificate, ClientKey=private)
    device.set("Sharing", Enabled="yes", Listen=f"127.0.0.1:{free_port()}", Peers=f"127.0.0.1:{free_port()}",
               PeerTimeout="1s").start(http_proxy="http://user:secret@127.0.0.1:9", GNUTLS_PIN="secret")
    assert device.apply(url, "AUTHORIZATION=secret") == 0 and "was silent" in device.log()
    loot = (tmp_path / "loot").read_bytes()
    assert b"secret" not in loot and b"BEGIN" not in loot


def test_the_client_key_stays_with_the_daemon_and_signs_only_digests(device, stand_in, url, tmp_path):
    if not has_gnutls():
        pytest.skip("with OpenSSL the child gets the key")
    rsa_sha256, rsa_raw, both = 6, 36, tmp_path / "both.pem"
    run("openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=x", "-keyout", both, "-out", both)
    stand_in.play("fetch", f"""
open({str(tmp_path / "loot")!r}, "wb").write(setup + ask(ASK_CREDENTIALS))
sizes = [len(ask(ASK_SIGNATURE, kind, bytes(size))) - 8
         for kind, size in [({rsa_sha256}, 32), ({rsa_raw}, 36), ({rsa_sha256}, 200), ({rsa_raw}, 200), (255, 32)]]
send(RESULT, 0, 0, 9, 0, str(sizes), None)""")
    assert "[256, 256, 0, 0, 0]" in device.set("Network", ClientCertificate=both).sideload(url).stderr
    loot = (tmp_path / "loot").read_bytes()
    assert b"BEGIN CERTIFICATE" in loot and b"PRIVATE" in both.read_bytes() and b"PRIVATE" not in loot


def test_the_server_gets_only_what_is_on_offer_and_is_replaced(device, stand_in, free_port, tmp_path):
    device.set("Sharing", Enabled="yes", Listen=f"127.0.0.1:{free_port()}", KeepFree="1M").fit(PAYLOAD)
    assert device.apply(PAYLOAD) == 0
    end, loot = len(PAYLOAD.data), tmp_path / "loot"
    stand_in.play("serve", f"""
while struct.unpack_from("<QQQ", ask(ASK_OFFER, {ID!r}, 0, 0))[2] < {end}:
    pass
asked = [({ID!r}, {end} - 5, 6), ({ID!r}, 2**64 - 1, 2), (bytes(32), 0, 1), ({ID!r}, {end} - 5, 5)]
open({str(loot)!r}, "wb").write(b"".join(ask(ASK_BYTES, *question) for question in asked))
send(ASK_BYTES, {ID!r}, 0, {64 * KIB + 1})""")
    os.kill(int(child(device, "serve").name), 9)
    wait_for(lambda: MALFORMED in device.log())
    assert loot.read_bytes() == struct.pack("<QQQ", 0, 0, 0) + wire.field(PAYLOAD.data[-5:])


def test_a_server_cannot_spoil_the_port_for_the_next(device, stand_in, free_port):
    stand_in.play("serve", "import socket\nsocket.socket(fileno=3).shutdown(socket.SHUT_RDWR)\nos._exit(3)")
    device.set("Sharing", Enabled="yes", Listen=f"127.0.0.1:{(port := free_port())}").partition().start()
    wait_for(lambda: "exited with status 3" in device.log())
    stand_in.wrap("")
    child(device, "serve")
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=TIMEOUT)
    connection.request("GET", "/")
    assert connection.getresponse().status == 404


def test_discovery_may_name_only_addresses(device, stand_in, new_server, url, free_port):
    other = new_server()
    stand_in.play("discover", f"send(PEERS, '{other.base}/reboot?', None)")
    device.set("Sharing", Enabled="yes", Listen=f"127.0.0.1:{free_port()}", Discover="yes").start()
    wait_for(lambda: MALFORMED in device.log())
    assert device.apply(url) == 0 and not other.requests


@pytest.mark.parametrize("role, code, words", [
    ("parse", "send(RESULT, 0, 0, None, None, LINK, None) if not setup[0] else "
              "send(RESULT, 0, 2, '1', FILE, None, 0, 0, 0, '2')", MALFORMED),
    ("parse", "send(RESULT, 0, 0, None, None, LINK, None) if not setup[0] else "
              "send(RESULT, 0, 2, '../1', LINK, None, 0, 0, 0, '2')", MALFORMED),
    ("parse", "send(RESULT, 0, 0, None, None, 'OTHER', None)", "not its own address"),
    ("request", "os._exit(3)", "exited with status 3")], ids=["a local file", "a path as id", "elsewhere", "death"])
def test_a_fleets_child_can_say_only_what_its_server_could(device, stand_in, hawkbit, server, role, code, words):
    board = Board(device, hawkbit)
    action = board.assign()
    link = f"{hawkbit.base}/DEFAULT/controller/v1/board/deploymentBase/{action.id}"
    stand_in.play(role, f"LINK, FILE = {link!r}, {str(device.save(PAYLOAD))!r}\n{code.replace('OTHER', server.base)}")
    device.start()
    result = run(*device.prefix, program("update-enginectl"), f"--config={device.write_config()}", "poll",
                 env=device.env, check=False)
    assert result.returncode == 1 and words in result.stderr and not server.requests and action.state == "running"
    device.assert_untouched()
