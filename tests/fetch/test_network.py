"""Links and servers that misbehave."""
import base64
import gzip
import re
import socket
import time

import pytest
from support.bus import DOWNLOADING, IDLE
from support.common import KIB, MIB, TIMEOUT, needs_root, run, seeing, wait_for
from support.lan import Lan
from support.payloads import REPLACE, Payload, full, noise
from support.server import make_certificate

PAYLOAD = Payload(full("root", noise(MIB)))


@pytest.fixture
def url(device, server):
    return server.publish(device.fit(PAYLOAD))


@pytest.fixture
def ca(tmp_path, device):
    authority = make_certificate(tmp_path, "ca")
    device.set("Network", CABundle=authority[0])
    return authority


def test_a_link_that_drops_a_hundred_times(device, server):
    payload = device.fit(Payload(full("root", noise(MIB) * 100, step=400, types=[REPLACE])))
    server.hook = lambda r: setattr(r, "cut_at", r.start + 1_000_000)
    result = device.set("Network", Retries=0, RetryDelay="1h").sideload(server.publish(payload))
    assert result.code == 0 and len(server.requests) > 100 and server.sent() == len(payload.data)
    device.assert_installed(payload)


def test_a_silent_server_times_out_and_the_next_request_resumes(device, server, url):
    server.hang_at(MIB // 2)
    device.set("Network", StallTimeout="500ms", Retries=2)
    assert device.apply(url) == 9
    assert "stalled" in device.client["LastErrorMessage"] and device.client["Status"] == IDLE
    assert sum(r.start == MIB // 2 for r in server.requests) == 3
    server.recover()
    server.requests.clear()
    assert device.apply(url) == 0
    assert server.sent() < 0.6 * MIB
    device.assert_installed(PAYLOAD)


def test_404_is_final(device, server, url):
    result = device.sideload(url + "x")
    assert result.code == 9 and "404" in result.stderr and len(server.requests) == 1


@pytest.mark.parametrize("status", [429, 503])
def test_a_busy_server_is_given_its_time(device, server, url, status):
    server.hook = lambda r: len(server.requests) == 1 and vars(r).update(status=status, extra={"Retry-After": "1"})
    assert device.sideload(url).code == 0
    assert server.requests[1].time - server.requests[0].time >= 1


def test_back_off_grows_is_bounded_and_can_be_cancelled(device, server, url):
    server.always(status=503)
    result = device.set("Network", Retries=4, RetryDelay="40ms").sideload(url)
    times = [r.time for r in server.requests]
    assert result.code == 9 and len(times) == 5 and times[4] - times[3] >= 0.16

    server.always(status=503, extra={"Retry-After": "3000"})
    client = device.begin(url)
    wait_for(lambda: "Retrying in 3000" in device.log())
    client.call("Cancel")
    assert client.completion() == 48


@pytest.mark.parametrize("with_length", [True, False])
def test_a_server_without_ranges(device, server, url, with_length):
    def hook(r):
        r.whole()
        r.with_length, r.cut_at = with_length, MIB // 2 if len(server.requests) == 1 else None

    server.hook = hook
    result = device.sideload(url)
    assert result.code == 0 and "ignores range requests" in result.stderr and len(server.requests) == 2
    device.assert_installed(PAYLOAD)


@pytest.mark.parametrize("size", [512 * KIB, 4 * MIB])
def test_a_resume_without_ranges_warns_and_keeps_to_the_rate_limit(device, server, size):
    payload = device.fit(Payload(full("root", noise(size), types=[REPLACE])))
    url, rate = server.publish(payload), size
    server.always(cut_at=size * 3 // 4)
    assert device.set("Network", Retries=0).sideload(url).code == 9
    server.hook = lambda r: r.whole()
    client = device.start()
    start = time.monotonic()
    assert device.apply(url, f"MAX_BYTES_PER_SECOND={rate}") == 0
    assert time.monotonic() - start > 0.9 * size / rate and client["Metrics"]["attempts"] == 2
    assert "Resuming at" in device.log() and device.log().count("ignores range requests") == 1
    device.assert_installed(payload)


PAGE = b"\n<!DOCTYPE html><title>Sign in</title>"


@pytest.mark.parametrize("page, extra, with_length", [
    (PAGE, {}, True), (PAGE, {}, False), (b"", {"Content-Type": "text/html"}, True),
    (b"Sign in first", {"Content-Type": "text/plain"}, False),
    (gzip.compress(PAGE, mtime=0), {"Content-Type": "text/html", "Content-Encoding": "gzip"}, True)])
def test_a_captive_portal_in_mid_download(device, server, url, page, extra, with_length):
    def hook(r):
        r.cut_at = MIB // 2
        if r.start >= MIB // 2:
            r.data, r.extra, r.with_length = page, extra, with_length
            r.whole()

    server.hook = hook
    result = device.set("Network", Retries=1).sideload(url)
    assert result.code == 9 and "A web page came from" in result.stderr and "captive portal" in result.stderr
    server.recover()
    server.requests.clear()
    assert device.sideload(url).code == 0 and server.sent() < 0.6 * MIB


def test_wrong_labels_on_a_payload_do_no_harm(device, server, url):
    def hook(r):
        r.whole()
        r.extra = {"Content-Type": "text/html", "Content-Encoding": "aws-chunked"}
        r.with_length, r.cut_at = False, MIB // 2 if len(server.requests) == 1 else None

    server.hook = hook
    assert device.sideload(url).code == 0


def test_a_compressed_response_is_not_asked_for_and_is_named(device, server, url):
    server.hook = lambda r: (vars(r).update(data=gzip.compress(r.data), extra={"Content-Encoding": "gzip"}), r.whole())
    result = device.sideload(url)
    assert result.code == 9 and "Content-Encoding: gzip" in result.stderr
    assert [r.headers["Accept-Encoding"] for r in server.requests] == ["identity"]


def test_a_short_file_without_a_length_is_an_error(device, server, url):
    server.hook = lambda r: (r.whole(), setattr(r, "with_length", False))
    assert device.sideload(server.publish(PAYLOAD.data[:MIB // 2]), *PAYLOAD.properties()).code == 9


def test_a_server_that_shortens_ranges(device, server, url):
    server.hook = lambda r: setattr(r, "end", min(r.end, r.start + 100_000))
    assert device.sideload(url).code == 0
    device.assert_installed(PAYLOAD)


def test_a_wrong_range_is_not_applied(device, server, url):
    server.hook = lambda r: r.start >= len(PAYLOAD.metadata) and setattr(r, "start", r.start + 100)
    result = device.sideload(url)
    assert result.code == 9 and "another range" in result.stderr
    assert not device.read("root").strip(b"\xa5")


def test_a_redirect_keeps_the_range_and_drops_the_authorization(device, server, new_server, url):
    mirror = new_server(None, "127.0.0.2")
    server.always(status=302, extra={"Location": mirror.publish(PAYLOAD)})
    assert device.sideload(url, "AUTHORIZATION=Bearer token", "USER_AGENT=fleet/1").code == 0
    assert {r.headers["Authorization"] for r in server.requests} == {"Bearer token"}
    assert {(r.headers["Authorization"], r.headers["User-Agent"]) for r in mirror.requests} == {(None, "fleet/1")}
    assert mirror.sent() == len(PAYLOAD.data)


@pytest.mark.parametrize("chain", ["http file", "https http", "http https http"])
def test_redirects_to_something_less_safe(device, server, new_server, url, tmp_path, ca, chain):
    *hops, last = chain.split()
    location = url if last == "http" else f"file://{device.save(PAYLOAD)}"
    for scheme in reversed(hops):
        hop = new_server(make_certificate(tmp_path, "hop", ca) if scheme == "https" else None)
        hop.always(status=302, extra={"Location": location})
        location = hop.base + "/"
    result = device.sideload(location)
    assert result.code == 9 and "less safe" in result.stderr and not server.requests


def test_a_signed_url_expires_and_a_new_one_goes_on(device, server, url):
    edge = int(0.6 * MIB)
    server.hook = lambda r: "old" in r.path and vars(r).update({"status": 403} if r.start >= edge else {"cut_at": edge})
    assert device.apply(url + "?token=old-secret") == 9
    assert "expired" in device.client["LastErrorMessage"]
    assert device.apply(server.publish(PAYLOAD, "/elsewhere") + "?token=new-secret") == 0
    assert server.sent("/elsewhere") < 0.47 * MIB and "secret" not in device.log()


@pytest.mark.parametrize("size", [MIB, 2 * MIB])
def test_the_file_is_replaced_between_two_connections(device, server, url, size):
    other = Payload(full("root", b"\x77" * size))
    server.hook = lambda r: vars(r).update({"data": other.data} if r.start >= MIB // 2 else {"cut_at": MIB // 2})
    result = device.sideload(url)
    assert result.code in (9, 29) and "changed" in result.stderr
    assert b"\x77" * 64 not in device.read("root")
    device.assert_not_switched()


def test_each_kind_of_failure_has_its_own_message(device, server, new_server, url, tmp_path):
    device.set("Network", Retries=0)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert "cannot connect" in device.sideload(f"http://127.0.0.1:{closed.getsockname()[1]}/").stderr.lower()
    # A label this long fails before any query is sent.
    assert "DNS" in device.sideload(f"http://{'x' * 70}.invalid/").stderr
    assert "not trusted" in device.sideload(new_server(make_certificate(tmp_path, "self")).base).stderr
    assert "TLS handshake" in device.sideload(url.replace("http:", "https:")).stderr
    server.always(status=500)
    assert "HTTP 500" in device.sideload(url).stderr


def last_line(result):
    assert result.code == 9 and "secret" not in result.stderr
    return result.stderr.splitlines()[-1]


def test_the_target_of_a_redirect_is_named(device, server, new_server, url, free_port):
    device.set("Network", Retries=0)
    for target, words in (f"http://127.0.0.1:{free_port()}", "Cannot connect"), (new_server().base, "HTTP 404"):
        server.always(status=302, extra={"Location": target + "/?secret"})
        line = last_line(device.sideload(url))
        assert f"{target}/ (the target of a redirect)" in line and words in line and server.base not in line


@pytest.mark.parametrize("variable, exempt, proxied", [
    ("http_proxy", "", True), ("ALL_PROXY", "example.com,127.0.1.0/24", True), ("https_proxy", "", False),
    ("http_proxy", "example.com, 127.0.0.0/8", False), ("http_proxy", "*", False)])
def test_a_proxy_that_is_down_is_named_if_it_was_used(device, free_port, variable, exempt, proxied):
    proxy, origin = (f"127.0.0.1:{free_port()}" for _ in range(2))
    env = device.env | {variable: f"http://user:secret@{proxy}", "no_proxy": exempt}
    line = last_line(device.partition().set("Network", Retries=0).sideload(f"http://{origin}/", env=env))
    assert (f"Cannot connect to the proxy {proxy}" in line, origin in line) == (proxied, not proxied)


def test_a_proxy_that_refuses_is_named(device, server, url):
    proxy = server.base.removeprefix("http://")
    server.always(status=502)
    device.set("Network", Retries=0, Proxy=proxy)
    assert f"through the proxy {proxy} answered HTTP 502" in last_line(device.sideload("http://127.0.0.3:9/"))
    assert f"The proxy {proxy} answered HTTP 501" in last_line(device.sideload("https://127.0.0.3:9/"))


@needs_root
def test_cancel_does_not_wait_for_dns(device):
    settings = device.save(b"nameserver 127.0.0.1\noptions timeout:30 attempts:5\n", "resolv.conf")
    with Lan(0) as lan, lan.call(0, lambda: socket.socket(type=socket.SOCK_DGRAM)) as silent:
        silent.bind(("127.0.0.1", 53))
        silent.settimeout(TIMEOUT)
        device.partition().start(prefix=[*lan.enter(0), *seeing(settings, "/etc/resolv.conf")])
        client = device.begin("http://updates.example/")
        silent.recv(512)
        client.call("Cancel")
        assert client.completion() == 48


@needs_root
def test_missing_authorities_are_named_and_a_bundle_is_exclusive(device, new_server, tmp_path):
    ca, other = make_certificate(tmp_path, "ca"), make_certificate(tmp_path, "other")
    url = new_server(make_certificate(tmp_path, "server", ca)).publish(device.fit(PAYLOAD))
    (system := tmp_path / "system").mkdir()
    prefix = seeing(system, "/etc/ssl/certs")
    for _ in "no file", "an empty one":
        line = last_line(device.sideload(url, prefix=prefix))
        assert "no CA certificates" in line and "package ca-certificates" in line
        (system / "ca-certificates.crt").touch()

    for name in "ca-certificates.crt", run("openssl", "x509", "-hash", "-noout", "-in", ca[0]).stdout.strip() + ".0":
        (system / name).write_bytes(ca[0].read_bytes())
    assert device.sideload(url, "SWITCH_SLOT_ON_REBOOT=0", prefix=prefix).code == 0
    assert "not trusted" in last_line(device.set("Network", CABundle=other[0]).sideload(url, prefix=prefix))
    line = last_line(device.set("Network", CABundle=other[1]).sideload(url, prefix=prefix))
    assert "no CA certificates" in line and "mend CABundle=" in line


def test_https_names_a_wrong_clock(device, new_server, tmp_path, ca, faked_clock):
    device.network_user = "root"  # a child would not inherit the faked clock
    secure = new_server(make_certificate(tmp_path, "server", ca))
    url = secure.publish(device.fit(PAYLOAD))
    for date, words in ("1970-01-02", "not valid yet"), ("2025-02-01", "not valid yet"), ("2099-01-01", "expired"):
        result = device.sideload(url, env=device.env | faked_clock(date))
        assert result.code == 9 and f"clock, which says {date}" in result.stderr and not secure.requests
        assert words in result.stderr


def test_a_changed_certificate_is_logged(device, new_server, tmp_path, ca):
    secure = new_server(make_certificate(tmp_path, "first", ca))
    url = secure.publish(device.fit(PAYLOAD))
    for changed in False, False, True:
        if changed:
            secure.context.load_cert_chain(*make_certificate(tmp_path, "second", ca))
        result = device.sideload(url, "SWITCH_SLOT_ON_REBOOT=0")
        assert result.code == 0 and ("certificate of https://127.0.0.1" in result.stderr) == changed
    device.assert_holds(PAYLOAD)


@pytest.mark.parametrize("source", ["environment", "header", "configuration"])
def test_proxy(device, server, url, source):
    proxy = server.base.replace("//", "//user:secret@")
    if source == "configuration":
        device.set("Network", Proxy=proxy)
    device.start(**{"http_proxy": proxy} if source == "environment" else {})
    headers = [f"NETWORK_PROXY={proxy}"] if source == "header" else []
    for path, code in ("missing", 9), ("payload.bin", 0):
        assert device.apply(f"http://me:secret@127.0.0.3:9/{path}?secret", *headers) == code
        assert "secret" not in device.log() + str(device.client.properties()) + (device.state / "state").read_text()
    assert server.requests[0].path.startswith("http://")
    assert server.requests[0].headers["Proxy-Authorization"] == "Basic " + base64.b64encode(b"user:secret").decode()


def test_a_malformed_proxy_keeps_its_password(device, url):
    result = device.sideload(url, "NETWORK_PROXY=nonsense://user:secret@127.0.0.1:9")
    assert result.code == 9 and "secret" not in result.stderr


def test_the_rate_limit_is_not_exceeded(device, url):
    """That it is also reached is for scripts/bench."""
    device.start()
    start = time.monotonic()
    assert device.apply(url, "MAX_BYTES_PER_SECOND=1000000") == 0
    assert time.monotonic() - start > 0.9 * len(PAYLOAD.data) / 1000000


def test_the_rate_limit_of_a_running_update_can_be_changed(device, url):
    client = device.set("Network", MaxBytesPerSecond="10K").start()
    assert "No update is in progress" in device.ctl("limit", "1M", check=False).stderr
    assert device.ctl("limit", "fast", check=False).returncode == 2
    device.begin(url)
    wait_for(lambda: (client["Status"], client["MaxBytesPerSecond"]) == (DOWNLOADING, 10 * KIB))
    device.ctl("limit", "1")
    assert "Rate limit: 1 B/s" in device.ctl("status").stdout
    client.signals.clear()
    wait_for(lambda: client.properties() and len(client.bodies("StatusUpdate")) >= 2)
    before = device.status()["bytes_done"]
    wait_for(lambda: client.properties() and len(client.bodies("StatusUpdate")) >= 6)
    assert client["BytesDone"] - before < KIB
    device.ctl("limit", "0")
    assert client.completion() == 0 and client["MaxBytesPerSecond"] == 0
    device.assert_installed(PAYLOAD)

    device.ctl("reset")
    device.begin(url)
    wait_for(lambda: client["MaxBytesPerSecond"] == 10 * KIB)


def test_status_shows_why_a_download_waits_and_for_how_long(device, server, url):
    busy = {"status": 503, "extra": {"Retry-After": "1800"}}
    server.hook = lambda r: vars(r).update(busy if r.start >= MIB // 2 else {"cut_at": MIB // 2})
    client = device.begin(url)
    wait_for(lambda: client["RetryReason"])
    status, text = device.status(), device.ctl("status").stdout
    assert "HTTP 503" in status["retry_reason"] and 1700 < status["retry_seconds"] <= 1801
    assert status["seconds_left"] == -1 and " left" not in text
    assert re.search(r"Retrying: in (29|30) min \d+ s\. .* HTTP 503\.\n", text)
    client.call("Suspend")
    assert (client["RetryReason"], client["RetrySeconds"]) == ("", 0)


def test_resume_reconnects_after_the_server_has_hung_up(device, server, url):
    server.hang_at(MIB // 2)
    client = device.begin(url)
    wait_for(lambda: (client["Status"], client["BytesDone"]) == (DOWNLOADING, MIB // 2))
    client.call("Suspend")
    server.recover()
    client.call("Resume")
    assert client.completion() == 0
    assert server.requests[-1].start == MIB // 2
    device.assert_installed(PAYLOAD)


NGINX = """daemon off; master_process off; pid nginx.pid; error_log error.log; events {{}}
http {{ access_log off; client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .;
scgi_temp_path .; server {{ listen 127.0.0.1:{port} ssl; root .; ssl_certificate server.crt;
ssl_certificate_key server.key; ssl_client_certificate ca.crt; ssl_verify_client on; }} }}"""


@pytest.mark.parametrize("token", [False, True])
def test_nginx_with_a_client_certificate(device, tmp_path, ca, spawn, free_port, token):
    make_certificate(tmp_path, "server", ca)
    certificate, private = make_certificate(tmp_path, "client", ca)
    (tmp_path / "payload.bin").write_bytes(device.fit(PAYLOAD).data)
    (tmp_path / "nginx.conf").write_text(NGINX.format(port=(port := free_port())))
    spawn("nginx", "-p", tmp_path, "-e", "error.log", "-c", "nginx.conf")
    wait_for((tmp_path / "nginx.pid").exists)
    url = f"https://127.0.0.1:{port}/payload.bin"
    assert device.sideload(url).code == 9

    if token:
        (tmp_path / "softhsm.conf").write_text(f"directories.tokendir = {tmp_path}/tokens\n")
        (tmp_path / "tokens").mkdir()
        device.env["SOFTHSM2_CONF"] = str(tmp_path / "softhsm.conf")
        run("softhsm2-util", "--init-token", "--free", "--label=device", "--pin=4711", "--so-pin=1234", env=device.env)
        run("softhsm2-util", "--import", private, "--token=device", "--label=tls", "--id=01", "--pin=4711",
            env=device.env)
        private = "pkcs11:token=device;object=tls;type=private?pin-value=4711"
    result = device.set("Network", ClientCertificate=certificate, ClientKey=private).sideload(url)
    assert result.code == 0, result.stderr
    device.assert_installed(PAYLOAD)
