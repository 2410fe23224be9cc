"""LAN sharing: the cache and its server, peers that misbehave, and a site of devices in network namespaces."""
import contextlib
import hashlib
import http.client

import subprocess
import threading

import pytest
from support.bus import DOWNLOADING
from support.common import KIB, MIB, TIMEOUT, needs_root, wait_for
from support.lan import Lan
from support.payloads import Payload, adaptive, flipped, full, key, noise

PAYLOAD = Payload(full("root", noise(2 * MIB)))
DATA = len(PAYLOAD.data) - len(PAYLOAD.metadata)


def path_of(payload):
    return "/payload/" + hashlib.sha256(payload.metadata).hexdigest()


@pytest.fixture
def sharer(new_device, free_port):
    def make(name="sharer", **settings):
        device = new_device(name)
        device.fit(PAYLOAD)
        device.port = free_port()
        device.base = f"http://127.0.0.1:{device.port}"
        return device.set("Sharing", **{"Enabled": "yes", "Listen": f"127.0.0.1:{device.port}", "KeepFree": "1M",
                                        "PeerTimeout": TIMEOUT} | settings)
    return make


def ask(device, path=path_of(PAYLOAD), method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", device.port, timeout=TIMEOUT)
    connection.request(method, path, headers=headers)
    return connection.getresponse()


def wait_until_offered(device, payload=PAYLOAD):
    wait_for(lambda: ask(device, path_of(payload), Range="bytes=-1").status == 206, "the offer")


def cached(device):
    return list((device.state / "cache").glob("*"))


def test_a_payload_is_served_with_ranges_and_nothing_else_is(sharer):
    device = sharer()
    assert device.apply(PAYLOAD) == 0
    wait_until_offered(device)
    device.stop()
    device.start("--exit-idle=1ms")
    for header, piece in [("", slice(None)), ("bytes=5-9", slice(5, 10)), ("bytes=99999-", slice(99999, None)),
                          ("bytes=-7", slice(-7, None)), ("bytes=9-5", slice(None))]:
        same = ask(device, Range=header).read() == PAYLOAD.data[piece]
        assert same, header
    assert ask(device, Range=f"bytes={len(PAYLOAD.data)}-").status == 416
    assert ask(device, method="HEAD").headers["Content-Length"] == str(len(PAYLOAD.data))
    assert ask(device, method="PUT").status == 405
    for path in "/", "/payload/", "/payload/../state", "/payload/%2e%2e/state", "/payload/" + "0" * 64, "/state":
        assert ask(device, path).status == 404
    assert device.daemon.poll() is None, "it stays up while it has something to offer"


def test_it_is_served_while_it_arrives_up_to_a_cap(sharer, server):
    device = sharer(MaxConnections=2)
    server.hang_at(MIB)
    client = device.begin(server.publish(PAYLOAD))
    wait_for(lambda: client["BytesDone"] == MIB)
    early, late = ask(device), ask(device, Range=f"bytes={MIB + 5}-")
    start = early.read(MIB)
    assert ask(device).status == 503
    server.recover()
    same = start + early.read() == PAYLOAD.data and late.read() == PAYLOAD.data[MIB + 5:]
    assert same and client.completion() == 0


def test_stopping_with_a_peer_waiting_keeps_the_verified_part(sharer, server):
    device = sharer()
    server.hang_at(MIB)
    client = device.begin(url := server.publish(PAYLOAD))
    wait_for(lambda: client["BytesDone"] == MIB)
    device.wait_for_checkpoint(15)
    waiting = ask(device)
    device.stop()
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        waiting.read()
    server.recover()
    assert device.apply(url) == 0
    wait_until_offered(device)
    same = ask(device).read() == PAYLOAD.data
    assert same


@pytest.mark.parametrize("payload, code", [(Payload(full("root", noise(MIB)), keys=[key("stranger")]), 26),
                                           (Payload(full("root", noise(MIB))).flip(MIB // 2), 29),
                                           (Payload(full("root", noise(MIB)), keys=[]), 0)],
                         ids=["key", "data", "unsigned"])
def test_what_does_not_verify_is_not_offered(sharer, payload, code):
    device = sharer().set("Engine", AllowUnsigned="yes")
    assert device.apply(payload) == code
    assert ask(device, path_of(payload)).status == 404
    wait_for(lambda: not cached(device))


@pytest.mark.parametrize("allowed", ["no", "yes"])
@pytest.mark.parametrize("query, headers", [("?token=1", []), ("", ["AUTHORIZATION=x"])])
def test_a_payload_fetched_with_credentials(sharer, server, allowed, query, headers):
    device = sharer(ShareAuthenticated=allowed)
    assert device.apply(server.publish(PAYLOAD) + query, *headers) == 0
    assert ask(device).status == (200 if allowed == "yes" else 404)


def test_the_cache_is_bounded_in_size_and_age(sharer):
    device, newer = sharer(MaxSize="3M"), Payload(full("root", noise(2 * MIB, 2)))
    for payload in PAYLOAD, newer:
        assert device.apply(payload, "SWITCH_SLOT_ON_REBOOT=0") == 52
    wait_until_offered(device, newer)
    assert ask(device).status == 404 and len(cached(device)) == 1
    device.stop()
    device.set("Sharing", MaxAge="1s").start("--exit-idle=1s")
    assert device.daemon.wait(TIMEOUT) == 0 and not cached(device)
    device.daemon = None


@needs_root
def test_the_cache_never_takes_the_last_space(sharer, mount):
    device = sharer()
    mount("-t", "tmpfs", "-o", "size=2500k", "tmpfs", device.state)
    assert device.apply(PAYLOAD) == 0
    assert "would leave less" in device.log() and "Resume is off" not in device.log()
    wait_for(lambda: not cached(device))


def test_a_peer_spares_the_origin(sharer, server):
    first = sharer("first")
    assert first.apply(PAYLOAD) == 0
    wait_until_offered(first)
    second = sharer("second", Peers=first.base)
    assert second.apply(server.publish(PAYLOAD), *PAYLOAD.properties()) == 0
    second.assert_installed(PAYLOAD)
    assert server.sent() == len(PAYLOAD.metadata) and second.client["Metrics"]["bytes_from_peers"] == DATA


@pytest.mark.parametrize("fault", ["lies", "lies-at-the-end", "stalls", "vanishes", "redirects", "other-size"])
def test_a_bad_peer_costs_only_time(sharer, server, new_server, free_port, fault):
    peer, edge = new_server(), len(PAYLOAD.metadata) + MIB
    peer.publish({"lies": flipped(PAYLOAD.data, edge), "lies-at-the-end": flipped(PAYLOAD.data, -30),
                  "other-size": PAYLOAD.data[:edge]}.get(fault, PAYLOAD.data), path_of(PAYLOAD))
    peer.always(**{"stalls": {"hang_at": edge}, "vanishes": {"cut_at": edge},
                   "redirects": {"status": 302, "extra": {"Location": server.base + "/trap"}}}.get(fault, {}))
    device = sharer(Peers=f"127.0.0.1:{free_port()} {peer.base}", PeerTimeout="3s" if fault == "stalls" else TIMEOUT,
                    ShareAuthenticated="yes")
    assert device.apply(server.publish(PAYLOAD) + "?secret", "AUTHORIZATION=secret", "USER_AGENT=secret") == 0
    device.assert_installed(PAYLOAD)
    assert peer.requests and not any("secret" in r.path + str(r.headers) for r in peer.requests)
    assert not server.sent("/trap")
    assert server.sent() <= {"lies-at-the-end": 0, "redirects": 2 * MIB}.get(fault, MIB) + 8 * KIB
    wait_until_offered(device)
    same = ask(device).read() == PAYLOAD.data
    assert same


def test_peers_share_what_they_fetched_of_an_adaptive_payload(sharer, server):
    image, piece = PAYLOAD.images["root"], 64 * KIB
    payload = Payload(adaptive("root", image))
    url, signature = server.publish(payload), len(payload.data) - len(payload.metadata) - len(image)

    def install(name, has, peer=None):
        """Returns the device, and the pieces that came from the origin and from the peer."""
        device = sharer(name, **{"Peers": peer.base} if peer else {})
        device.partition("root", len(image), b"".join(image[i * piece:(i + 1) * piece] for i in has))
        server.requests.clear()
        assert device.apply(url) == 0 and "Leaving the peer" not in device.log()
        device.assert_installed(payload)
        wait_until_offered(device, payload)
        return device, server.sent() // piece, device.client["Metrics"]["bytes_from_peers"] // piece

    first, *counts = install("first", [*range(4, 10), *range(20, 24)])
    assert counts == [22, 0]
    first.stop()
    first.start()
    start = len(payload.metadata) + 3 * piece
    assert ask(first, path_of(payload), Range=f"bytes={start}-").read() == payload.data[start:start + piece]
    assert ask(first, path_of(payload), Range=f"bytes={start + piece}-").status == 409
    assert ask(first, path_of(payload)).status == 409
    assert ask(first, path_of(payload), Range=f"bytes=-{signature}").read() == payload.data[-signature:]

    # The first lacks 4 and 5, and 20 to 23. After each detour it is asked again.
    second, *counts = install("second", [*range(6, 10), 24], first)
    assert counts == [6, 21]
    assert install("third", [*range(6, 10), 24], second)[1:] == (0, 27)


@needs_root
@pytest.mark.parametrize("start", ["one-first", "together"])
def test_ten_devices_behind_one_uplink(new_device, new_server, start):
    with Lan(10) as lan:
        origin = lan.call(0, lambda: new_server(None, lan.address(0)))
        url, devices = origin.publish(PAYLOAD), [new_device(f"device{i}") for i in range(1, 11)]
        for i, device in enumerate(devices, 1):
            peers = " ".join(f"{lan.address(j)}:16725" for j in range(1, 11) if j != i)
            device.set("Sharing", Enabled="yes", Peers=peers, KeepFree="1M", PeerTimeout=TIMEOUT).fit(PAYLOAD)
            device.start(prefix=lan.enter(i))

        origin.hang_at(MIB)
        if start == "one-first":
            wait_for(lambda first=devices[0].begin(url): first["BytesDone"] == MIB)
        threads = [threading.Thread(target=device.begin, args=(url,)) for device in devices[start == "one-first":]]
        for step in threading.Thread.start, threading.Thread.join:
            for thread in threads:
                step(thread)
        for device in devices:
            wait_for(lambda: (device.client["Status"], device.client["BytesDone"]) == (DOWNLOADING, MIB))
        origin.recover()
        for device in devices:
            assert device.client.completion() == 0
            device.assert_installed(PAYLOAD)
    print(f"The origin sent {origin.sent() / len(PAYLOAD.data):.3f} payloads.")
    assert origin.sent() <= (1.2 if start == "one-first" else 3.1) * len(PAYLOAD.data)


AVAHI = "[server]\nhost-name={name}\nuse-ipv6=no\n[publish]\npublish-workstation=no\n"


def leave_a_second_link(lan, log):
    lan.ip(1, f"link add extra type veth peer name extra netns {lan.holders[2].pid}")
    for host in 1, 2:
        lan.ip(host, f"address add 198.51.100.{host}/24 dev extra", "link set extra up")
    wait_for(lambda: "Found the peer http://198.51.100.1:" in log(), "the second link")
    lan.ip(1, "link delete extra")
    wait_for(lambda: "Lost the peer" in log(), "the link to go")


def get_a_new_address(lan, log):
    # From another network first, so that the link is never without one and the service stays announced.
    lan.ip(2, "address add 198.51.100.2/24 dev lan")
    lan.ip(0, "address add 198.51.100.9/24 dev lan")
    lan.ip(1, "address add 198.51.100.1/24 dev lan", f"address delete {lan.address(1)}/24 dev lan",
           "route add 192.0.2.0/24 dev lan")
    wait_for(lambda: "Found the peer http://198.51.100.1:" in log(), "the new address")


@needs_root
@pytest.mark.parametrize("change", [leave_a_second_link, get_a_new_address])
def test_peers_are_found_by_mdns(new_device, new_server, change):
    with Lan(2) as lan, contextlib.ExitStack() as stack:
        origin = lan.call(0, lambda: new_server(None, lan.address(0)))
        devices = [new_device("first"), new_device("second")]
        for i, device in enumerate(devices, 1):
            device.set("Sharing", Enabled="yes", Discover="yes", KeepFree="1M", PeerTimeout=TIMEOUT).fit(PAYLOAD)
            # Before Avahi, which it must wait for.
            device.start(prefix=lan.enter(i), UPDATE_ENGINE_LOG_LEVEL="debug")
            config = device.save(AVAHI.format(name=f"device{i}").encode(), "avahi.conf")
            script = f"mount -t tmpfs - /run && exec avahi-daemon --no-drop-root --no-chroot --no-rlimits -f {config}"
            avahi = stack.enter_context(subprocess.Popen([*lan.enter(i), "unshare", "--mount", "sh", "-c", script],
                                                         env=device.env))
            stack.callback(avahi.terminate)
        wait_for(lambda: f"Found the peer http://{lan.address(1)}:16725" in devices[1].log(), "mDNS")
        change(lan, devices[1].log)
        for device in devices:
            assert device.apply(origin.publish(PAYLOAD)) == 0
    assert origin.sent() == len(PAYLOAD.data) + len(PAYLOAD.metadata)
