"""Deltas that do not fit, mended from the full payload."""
import pytest
from support.common import MIB
from support.payloads import Payload, delta, flipped, full, key, noise

OLD = noise(4 * MIB, 2)
NEW = flipped(flipped(OLD, 100), 3 * MIB)
DELTA = Payload(delta("root", OLD, NEW))
FULL = Payload(full("root", NEW, step=64))
CHUNK = 64 * 4096


@pytest.fixture
def urls(server):
    return server.publish(DELTA, "/delta"), "FALLBACK_URL=" + server.publish(FULL, "/full")


def test_a_delta_that_fits_needs_no_fallback(device, server, urls):
    assert device.partition("root", len(NEW), OLD).sideload(*urls).code == 0
    assert server.sent("/full") == 0


def test_only_the_ranges_that_cover_the_damage_are_fetched(device, server, urls):
    device.partition("root", len(NEW), flipped(flipped(OLD, 5), 2 * MIB))
    result = device.sideload(urls[0])
    assert result.code == 20 and "partition root" in result.stderr.lower() and "blocks (0-15)" in result.stderr
    assert device.sideload(*urls, *DELTA.properties(), "AUTHORIZATION=Bearer x").code == 0
    device.assert_installed(FULL)
    assert server.sent("/full") == len(FULL.metadata) + 2 * CHUNK
    assert server.requests[-1].headers["Authorization"] == "Bearer x"


@pytest.mark.parametrize("source", ["other", "smaller", "missing", "unhashed"])
def test_another_version_ends_as_a_full_install(device, server, new_server, source):
    mirror = new_server()
    payload = Payload(delta("root", OLD, NEW, hashed=False), minor=2) if source == "unhashed" else DELTA
    device.partition("root", len(NEW), noise(4 * MIB, 3))
    if source == "smaller":
        device.slots["root"][0].write_bytes(b"x" * 4096)
    elif source == "missing":
        device.slots["root"][0].unlink()
    assert device.sideload(server.publish(payload), f"FALLBACK_URL={mirror.publish(FULL)}", "AUTHORIZATION=x").code == 0
    assert device.read("root") == NEW and mirror.sent() <= len(FULL.data)
    assert not any(r.headers["Authorization"] for r in mirror.requests)


def test_healing_resumes(device, server, urls):
    device.partition("root", len(NEW), noise(4 * MIB, 3))
    server.hook = lambda r: r.path == "/full" and setattr(r, "hang_at", len(FULL.metadata) + 10 * CHUNK)
    device.begin(*urls)
    device.wait_for_checkpoint(10, ".heal_next")
    device.kill()
    server.recover()
    server.requests.clear()
    assert device.apply(*urls) == 0
    device.assert_installed(FULL)
    assert server.sent("/full") == len(FULL.metadata) + 6 * CHUNK and server.sent("/delta") < len(DELTA.metadata) + 99
    updates = device.client.bodies("StatusUpdate")
    assert updates == sorted(updates)


@pytest.mark.parametrize("fallback, code", [
    (Payload(full("root", NEW), keys=[key("stranger")]), 26), (Payload(full("root", OLD)), 20), (DELTA, 20),
    (Payload(full("root", NEW)).flip(9000), 29)], ids=["stranger", "other-version", "delta", "altered"])
def test_the_fallback_is_checked_like_any_payload(device, server, urls, fallback, code):
    device.partition("root", len(NEW), flipped(OLD, 5))
    result = device.sideload(urls[0], f"FALLBACK_URL={device.save(fallback)}")
    assert result.code == code and "FALLBACK_URL failed" in result.stderr
    device.assert_not_switched()
    assert device.sideload(*urls).code == 0
    device.assert_installed(FULL)
