"""Deltas that the device compresses again, with a library that agrees and one that does not."""
import pytest
import zstandard
from support.common import KIB, RELEASED, needs_root
from support.generator import info, refused
from support.recompress import ODD_SIZE, Update, other_zstd


@pytest.fixture
def update(device):
    return Update(device)


def test_it_installs_without_the_fallback(device, server, update):
    assert [list(p["operations"]) for p in info(update.delta)["partitions"]].count(["RECOMPRESS"]) >= 1
    assert device.apply(update.delta, "FALLBACK_URL=" + server.publish(update.full, "/full")) == 0
    device.assert_installed(update.full)
    assert server.sent("/full") == 0


def test_another_library_is_refused_before_any_write(device, update):
    made_with = info(update.delta)["recompress"]["compressors"][0]["version"]
    assert made_with == ".".join(map(str, zstandard.ZSTD_VERSION))
    device.env = other_zstd(device.env)
    words = f"libzstd 9.8.7 here does not compress as libzstd {made_with} did"
    result = device.sideload(update.delta)
    assert result.code == 20 and words in result.stderr and "FALLBACK_URL" in result.stderr
    device.start()
    assert words in device.ctl("verify", update.delta, check=False).stderr
    device.assert_untouched()
    assert words in refused("extract", update.delta, "--old", device.folder / "old", "-o", device.folder / "out",
                            env=device.env)


def test_another_version_that_compresses_alike_is_fine(device, update):
    assert device.sideload(update.delta, env=other_zstd(device.env, OTHER_ZSTD_SIZE="0")).code == 0
    device.assert_installed(update.full)


def test_only_that_library_s_parts_come_from_the_fallback(device, server, update):
    result = device.sideload(update.delta, "FALLBACK_URL=" + server.publish(update.full, "/full"),
                             env=other_zstd(device.env))
    assert result.code == 0 and "libzstd 9.8.7 here" in result.stderr
    assert "cannot compress it" in result.stderr and "other bytes" not in result.stderr, "it tried all the same"
    device.assert_installed(update.full)
    assert 0 < server.sent("/full") <= len(update.full.metadata) + len(update.full.images["root"])


def test_a_difference_that_the_sample_misses_is_caught_in_the_output(device, server, update):
    env = other_zstd(device.env, OTHER_ZSTD_SIZE=str(ODD_SIZE % (16 * KIB)))
    result = device.sideload(update.delta, env=env)
    assert result.code == 20 and "libzstd 9.8.7 compressed the data to other bytes" in result.stderr
    device.assert_not_switched()
    assert device.sideload(update.delta, "FALLBACK_URL=" + server.publish(update.full), env=env).code == 0
    device.assert_installed(update.full)


@needs_root
def test_too_little_memory_is_found_before_any_write(device, update):
    little = device.save(b"MemAvailable: 64 kB\n", "meminfo")
    device.prefix = ["unshare", "--mount", "sh", "-c", f'mount --bind {little} /proc/meminfo && exec "$@"', "sh"]
    result = device.sideload(update.delta)
    assert result.code == 20 and "has 64.0 KiB to spare" in result.stderr
    device.assert_untouched()
    assert device.sideload(update.delta, f"FALLBACK_URL={device.save(update.full, 'full.bin')}").code == 0
    device.assert_installed(update.full)


def test_a_damaged_source_reaches_no_decoder(device, update):
    delta, fallback = update.request(damaged=True)
    result = device.sideload(delta, fallback)
    assert result.code == 0 and "differs from the image this delta was made from" in result.stderr
    device.assert_installed(update.full)


@pytest.mark.skipif(not RELEASED, reason="the released commit is not in this clone")
def test_the_released_engine_refuses_it_before_any_write(device, server, update):
    device.programs = RELEASED
    result = device.sideload(update.delta, "FALLBACK_URL=" + server.publish(update.full))
    assert result.code == 28 and "type 10030 is unknown" in result.stderr
    device.assert_untouched()
