"""Payloads that must not install, with Android's error numbers."""
import dataclasses
import gzip
import lzma
import struct

import pytest
import zstandard
from support import payloads as p
from support.bus import BusError
from support.common import BLOCK, KIB, MIB, run
from support.payloads import Op, Payload, delta, extents, field, full, key, noise

OLD = noise(256 * KIB, 2)
IMAGE = OLD[:128 * KIB] + noise(128 * KIB)
WRONG_HASH = "A" * 43 + "="


def root(**options):
    return full("root", IMAGE, **options)


def with_op(part=None, **changes):
    part = part or root()
    part.ops[1] = dataclasses.replace(part.ops[1], **changes)
    return Payload(part)


def good(**options):
    return Payload(root(), **options)


def header(manifest_size, signature_size=0):
    return b"CrAU" + struct.pack(">QQI", 2, manifest_size, signature_size) + bytes(100)


def given(payload, **changes):
    return payload, payload.properties(**changes)


def resized(change):
    payload = good()
    payload.data = change(payload.data)
    return given(payload)


def verity(data, tree, algorithm="sha256"):
    return Payload(dataclasses.replace(root(), ops=root().ops[:3],
                                       extra=extents(10, [data]) + extents(11, [tree]) + field(12, algorithm)))


def zstd_with_window(log):
    parameters = zstandard.ZstdCompressionParameters(window_log=log)
    stream = zstandard.ZstdCompressor(compression_params=parameters).compressobj()
    return stream.compress(bytes(16 * BLOCK)) + stream.flush()


def xz_with_dictionary(size):
    return lzma.compress(bytes(16 * BLOCK), filters=[{"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": size}])


BEFORE_ANY_WRITE = {
    "source": (20, "(16-31)", lambda: Payload(delta("root", p.flipped(OLD, 70000), p.flipped(IMAGE, 70000)))),
    "source-without-hashes": (20, "root",
                              lambda: Payload(delta("root", p.flipped(OLD, -9), IMAGE, hashed=False), minor=2)),
    "magic": (21, "CrAU", lambda: good().flip(0)),
    "empty": (21, "empty", lambda: b""),
    "html": (21, "HTML page", lambda: b"\n<!DOCTYPE html><html>Please log in</html>"),
    "gzip": (21, "gzip", lambda: gzip.compress(good().data)),
    "major": (44, "major version 1", lambda: good(major=1)),
    "minor-full": (45, "minor version 4", lambda: good(minor=4)),
    "minor-low": (45, "minor version 1", lambda: Payload(delta("root", OLD, IMAGE), minor=1)),
    "minor-high": (45, "minor version 10", lambda: Payload(delta("root", OLD, IMAGE), minor=10)),
    "metadata-size": (32, "METADATA_SIZE", lambda: given(good(), METADATA_SIZE=99)),
    "metadata-hash": (26, "METADATA_HASH", lambda: given(good(), METADATA_HASH=WRONG_HASH)),
    "huge-manifest": (32, "limit", lambda: header(2**63)),
    "huge-signature": (32, "limit", lambda: header(10, 2**32 - 1)),
    "unsigned": (39, "not signed", lambda: good(keys=[])),
    "wrong-key": (26, key().fingerprint, lambda: good(keys=[key("stranger")])),
    "altered-manifest": (26, "signature", lambda: good().flip(40)),
    "altered-signature": (26, "signature", lambda: good().flip(len(good().signed) + 20)),
    "unparsable": (23, "does not parse", lambda: good(manifest=b"\xff" * 20)),
    "no-partition": (23, "no partition", lambda: Payload()),
    "many-partitions": (23, "limit", lambda: good(manifest=field(13, field(1, "x")) * 300)),
    "many-operations": (23, "limit", lambda: good(manifest=field(13, field(1, "x") + field(8, b"") * 1_000_001))),
    "many-extents": (23, "limit", lambda: with_op(target=[(0, 0)] * 300_000)),
    "twice": (23, "twice", lambda: Payload(root(), root())),
    "foreign-partition": (7, "vendor", lambda: Payload(root(), full("vendor", IMAGE))),
    "path-as-name": (7, "../x", lambda: Payload(full("../x", IMAGE))),
    "no-new-info": (13, "root", lambda: Payload(root(new_info=b""))),
    "huge-image": (13, "limit", lambda: Payload(root(new_info=field(1, 2**64 - 1) + field(2, bytes(32))))),
    "tree-overlaps-data": (13, "root", lambda: verity((0, 49), (48, 1))),
    "tree-algorithm": (56, "md4", lambda: verity((0, 48), (48, 1), "md4")),
    "tree-size": (56, "root", lambda: verity((0, 48), (48, 2))),
    "no-data-hash": (38, "operation 1", lambda: with_op(data_hash=b"")),
    "obsolete": (28, "MOVE", lambda: with_op(type=p.MOVE)),
    "zucchini": (28, "ZUCCHINI", lambda: with_op(type=p.ZUCCHINI)),
    "unknown-type": (28, "99", lambda: with_op(type=99)),
    "overlap": (28, "written twice", lambda: with_op(target=[(15, 16)])),
    "out-of-range": (28, "leaves the partition", lambda: with_op(target=[(60, 16)])),
    "overflow": (28, "leaves the partition", lambda: with_op(target=[(2**64 - 8, 16)])),
    "source-out-of-range": (28, "source extent", lambda: with_op(delta("root", OLD, IMAGE), source=[(2**52, 16)])),
    "huge-operation": (28, "limit", lambda: with_op(data_size=2**40)),
    "absolute-postinstall": (5, "/bin/sh", lambda: Payload(root(postinstall="/bin/sh"))),
    "climbing-postinstall": (5, "../", lambda: Payload(root(postinstall="a/../../b"))),
    "signature-offset": (12, "signature", lambda: good(signature_shift=1)),
    "shorter-than-file-size": (9, "ends after", lambda: given(good(), FILE_SIZE=len(good().data) + 1)),
    "truncated-with-its-properties": (9, "ends after", lambda: (good().data[:-1], [f"FILE_SIZE={len(good().data)}"])),
    "cut-short": (11, "cut short", lambda: resized(lambda data: data[:-1000])),
    "cut-in-metadata": (11, "cut short", lambda: good().data[:100]),
    "trailing-bytes": (11, "FILE_SIZE", lambda: resized(lambda data: data + b"x")),
}

AFTER_WRITING = {
    "altered-data": (29, "operation 2", lambda: good().flip(len(good().metadata) + 32 * BLOCK)),
    "undecodable": (28, "xz data is corrupt", lambda: with_op(type=p.REPLACE_XZ)),
    "too-much-output": (28, "more bytes",
                        lambda: with_op(type=p.REPLACE_ZSTD, data=zstandard.compress(bytes(64 * MIB)))),
    "too-little-output": (28, "fewer", lambda: with_op(data=bytes(BLOCK))),
    "xz-dictionary": (28, "limit", lambda: with_op(type=p.REPLACE_XZ, data=xz_with_dictionary(96 * MIB))),
    "zstd-window": (28, "limit", lambda: with_op(type=p.REPLACE_ZSTD, data=zstd_with_window(27))),
    "file-hash": (10, "FILE_HASH", lambda: given(good(), FILE_HASH=WRONG_HASH)),
    "file-hash-before-signature": (10, "FILE_HASH", lambda: given(good(final_keys=[]), FILE_HASH=WRONG_HASH)),
    "no-payload-signature": (17, "no payload signature", lambda: good(final_keys=[])),
    "wrong-payload-signature": (18, "payload signature", lambda: good(final_keys=[key("stranger")])),
    "target-hash": (15, "root", lambda: with_op(data=bytes(16 * BLOCK))),
    "target-hash-in-delta": (15, "root", lambda: Payload(dataclasses.replace(delta("root", OLD, IMAGE), image=OLD))),
    "block-never-written": (15, "root", lambda: Payload(p.Part("root", IMAGE, [Op(p.ZERO, [(0, 1)])]))),
}


@pytest.mark.parametrize("name", [*BEFORE_ANY_WRITE, *AFTER_WRITING])
def test_fault(device, name):
    code, words, make = (BEFORE_ANY_WRITE | AFTER_WRITING)[name]
    made = make()
    payload, headers = made if isinstance(made, tuple) else (made, [])
    device.env["ASAN_OPTIONS"] = "max_allocation_size_mb=48"
    result = device.partition("root", len(IMAGE), OLD).sideload(payload, *headers)
    sentence = result.stderr.splitlines()[-1]
    assert result.code == code and words in sentence and "; " in sentence, result.stderr
    device.assert_untouched() if name in BEFORE_ANY_WRITE else device.assert_not_switched()


def test_an_unknown_key_costs_only_the_metadata(device, server):
    payload = device.fit(good(keys=[key("stranger")]))
    assert device.sideload(server.publish(payload)).code == 26
    assert server.sent() == len(payload.metadata)


def test_one_trusted_signature_of_two_is_enough(device):
    assert device.sideload(device.fit(good(keys=[key("stranger", 2048), key()]))).code == 0


@pytest.mark.parametrize("form", ["certificate", "der", "bundle", "zip", "utf-16", "stray-file"])
def test_forms_of_trusted_keys(device, form):
    keys, certificate = device.keys, device.folder / "release.x509.pem"
    (keys / "trusted.pem").unlink()
    run("openssl", "req", "-x509", "-key", device.save(key().private_pem, "key"), "-subj", "/CN=a", "-out", certificate)
    if form == "zip":
        run("python3", "-m", "zipfile", "-c", keys / "otacerts.zip", certificate)
    elif form == "der":
        run("openssl", "x509", "-in", certificate, "-outform", "DER", "-out", keys / "key.der")
    else:
        text = (key("other").public_pem.decode() if form == "bundle" else "") + certificate.read_text()
        (keys / "key.pem").write_text(text, encoding="utf-16" if form == "utf-16" else "ascii", newline="\r\n")
    if form == "stray-file":
        (keys / "README").write_text("These are the keys.")
    assert device.sideload(device.fit(good())).code == 0


def test_weak_missing_and_private_keys_are_not_trusted(device):
    payload = device.fit(good(keys=[key("weak", 1024)]))
    for text, words in [(key("weak", 1024).public_pem, "1024-bit"), (key().private_pem, "private key"),
                        (b"", "no public")]:
        (device.keys / "trusted.pem").write_bytes(text)
        result = device.sideload(payload)
        assert result.code == 24 and words in result.stderr
    device.assert_untouched()


def test_allow_unsigned_still_checks_a_signature_that_is_there(device):
    device.set("Engine", AllowUnsigned="yes")
    assert device.sideload(device.fit(good(keys=[key("stranger")]))).code == 26
    assert device.sideload(good(keys=[])).code == 0


def test_compatible_string(device):
    device.set("Engine", Compatible="gateway-2").fit(good())
    result = device.sideload(good(compatible="kiosk\n1"))
    assert result.code == 6 and "'kiosk?1'" in result.stderr and "'gateway-2'" in result.stderr
    assert device.sideload(good()).code == 6
    device.assert_untouched()
    assert device.sideload(good(compatible="gateway-2")).code == 0


@pytest.mark.parametrize("source", ["configuration", "os-release"])
def test_downgrade(device, source):
    if source == "configuration":
        device.set("Engine", BuildTime=1700000000)
    else:
        (device.folder / "os-release").write_text('ID=test\nBUILD_TIMESTAMP="1700000000"\n')
    result = device.sideload(device.fit(good(timestamp=1699999999)))
    assert result.code == 51 and "1699999999" in result.stderr and "1700000000" in result.stderr
    assert device.sideload(Payload(root(version="1699999999"), partial=True, timestamp=1800000000)).code == 51
    device.assert_untouched()
    assert device.sideload(good(timestamp=1700000000), "SWITCH_SLOT_ON_REBOOT=0").code == 0
    assert device.sideload(Payload(root(version="1700000000"), partial=True), "SWITCH_SLOT_ON_REBOOT=0").code == 0
    assert device.set("Engine", AllowDowngrade="yes").sideload(good(timestamp=5)).code == 0


@pytest.mark.parametrize("date", ["1970-01-02", "2099-01-01"])
def test_the_clock_does_not_matter(device, faked_clock, date):
    payload = device.set("Engine", BuildTime=1700000000).fit(good(timestamp=1700000001))
    assert device.sideload(payload, env=device.env | faked_clock(date)).code == 0
    device.assert_installed(payload)


def test_a_partition_that_a_full_update_omits(device):
    result = device.partition("data").sideload(device.fit(good()))
    assert result.code == 7 and "lacks partition data" in result.stderr
    device.assert_untouched()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_untidy_properties_and_configuration(device, encoding):
    payload = device.fit(good())

    def untidy(lines):
        pairs = [line.partition("=") for line in ["# Grüße", *lines]]
        return "\r\n\r\n".join(f" {name.lower()} = {value} " if equals else name for name, equals, value in pairs)

    device.start()
    wrong = device.save(untidy(payload.properties(METADATA_SIZE=7)).encode(encoding), "wrong.txt")
    assert "Error 32" in device.ctl("apply", device.save(payload), "--properties", wrong, check=False).stderr
    config = device.save(untidy(device.config.read_text().splitlines()).encode(encoding), "untidy.conf")
    assert device.sideload(payload, untidy(payload.properties()), flags=[f"--config={config}"]).code == 0
    device.assert_installed(payload)


@pytest.mark.parametrize("headers, words", [
    ([" ".join(good().properties())], "line 1: FILE_HASH and FILE_SIZE are on one line"),
    (["", "FILE_HASH=not*base64"], "line 2: FILE_HASH must be"),
    (["FILE_SIZE=-1"], "FILE_SIZE must be"),
    (["POWERWASH=maybe"], "POWERWASH must be"),
    (["FILE_SIZE=1", "file_size=2"], "twice"),
    (["Bearer secret"], "no '='"),
    (["Authorization Basic secret=="], "no '=' after its first word"),
    (["X-Api-Key: secret=="], "X-Api-Key is not a header"),
    (["AUTHORIZATION=secret", "Authorization: secret"], "twice"),
    (["AUTHORIZATION=secret\r\nX-Evil: 1"], "AUTHORIZATION holds a line break"),
    (["FALLBACK_URL=ftp://127.0.0.1/secret"], "'ftp'"),
    (['FALLBACK_URL="http://127.0.0.1/?secret"'], "malformed"),
])
def test_bad_headers_are_refused_up_front(device, server, headers, words):
    with pytest.raises(BusError, match="InvalidArgument") as refusal:
        device.begin(server.publish(device.fit(good())), *headers)
    assert words in refusal.value.message and "secret" not in refusal.value.message + device.log()
    assert not server.requests and not device.client.signals


@pytest.mark.parametrize("line, words", [
    ("AlowUnsigned=yes", "unknown key AlowUnsigned"), ("[Engines]", "unknown section"),
    ("Workers=many", "whole number"),
    ("MemoryBudget=1K", "too small"), ("Compatible=x # mine", "comment"), ("[Partition ../x]", "not a partition name"),
])
def test_bad_configuration_names_the_line(device, line, words):
    config = device.save(f"# A comment\n[Engine]\n{line}\n".encode(), "bad.conf")
    result = device.sideload(good(), flags=[f"--config={config}"])
    assert result.code == 1 and "line 3" in result.stderr and words in result.stderr
