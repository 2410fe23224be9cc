"""Payloads that install: every operation type, source and option."""
import io
import os
import random
import subprocess
import zipfile

import pytest
from support import payloads as p
from support.bus import DOWNLOADING, IDLE, NEED_REBOOT, BusError
from support.common import BLOCK, MIB, program, run, wait_for
from support.payloads import Op, Part, Payload, delta, full, key, noise

IMAGE = noise(MIB)


def scatter(rng, blocks):
    """Splits a list of block numbers into extents, keeping their order."""
    ranges = []
    for block in blocks:
        if ranges and sum(ranges[-1]) == block and rng.random() < 0.9:
            ranges[-1] = ranges[-1][0], ranges[-1][1] + 1
        else:
            ranges.append((block, 1))
    return ranges


def random_partition(rng, name):
    total = rng.randrange(1, 200)
    old, image, ops = rng.randbytes(rng.randrange(1, 200) * BLOCK), bytearray(total * BLOCK), []
    runs = [list(range(start, min(start + 5, total))) for start in range(0, total, 5)]
    order = sum(rng.sample(runs, len(runs)), [])
    while order:
        count = rng.randrange(1, 20)
        target, order = order[:count], order[count:]
        kind = rng.choice([*p.COMPRESSORS, p.ZERO, p.DISCARD, p.SOURCE_COPY, p.SOURCE_BSDIFF, p.BROTLI_BSDIFF])
        op, data = Op(kind, scatter(rng, target)), rng.randbytes(len(target) * BLOCK)
        if kind in p.COMPRESSORS:
            op.data = p.COMPRESSORS[kind](data)
        elif kind in (p.ZERO, p.DISCARD):
            data = bytes(len(data))
        else:
            op.source = scatter(rng, rng.choices(range(len(old) // BLOCK), k=len(target)))
            before = p.blocks(old, op.source)
            op.source_hash = p.sha256(before)
            data, op.data = (before, b"") if kind == p.SOURCE_COPY else (data, p.bsdiff(before, data, kind % 2 == 0))
        for i, block in enumerate(target):
            image[block * BLOCK:(block + 1) * BLOCK] = data[i * BLOCK:(i + 1) * BLOCK]
        ops.append(op)
    return Part(name, bytes(image), ops, old)


@pytest.mark.parametrize("seed", range(8))
def test_random_payload(device, server, seed):
    rng = random.Random(seed)
    parts = [random_partition(rng, f"part{i}") for i in range(rng.randrange(1, 4))]
    payload = device.fit(Payload(*parts), **{part.name: part.old for part in parts})
    device.set("Engine", Workers=rng.choice([1, 2, 8]), MemoryBudget=rng.choice(["1M", "24M"]))
    assert device.sideload(server.publish(payload) if seed % 2 else payload, *payload.properties()).code == 0
    device.assert_installed(payload)


def test_operations_larger_than_the_budget_stream(device):
    old = noise(6 * MIB, 2)
    image = p.flipped(old, 5 * MIB)
    payload = Payload(delta("root", old, image, step=2048), full("data", IMAGE * 9, 4096, [p.REPLACE_ZSTD]))
    device.set("Engine", MemoryBudget="1M").fit(payload, root=old)
    assert device.sideload(payload).code == 0
    device.assert_installed(payload)


@pytest.mark.parametrize("kind", [2048, 3072, "ec"])
def test_own_generator_and_each_kind_of_key(device, kind):
    payload = device.fit(Payload(full("root", IMAGE + bytes(MIB))))
    (device.keys / "other.pem").write_bytes(key("own", kind).public_pem)
    run(program("update-payload"), "create", f"--new=root={device.save(payload.images['root'], 'root.img')}",
        "--key", device.save(key("own", kind).private_pem, "key.pem"), "-o", device.folder / "made.bin")
    properties = run(program("update-payload"), "properties", device.folder / "made.bin").stdout
    assert device.sideload(device.folder / "made.bin", properties).code == 0
    device.assert_installed(payload)


@pytest.mark.parametrize("how", ["path", "url", "escaped", "fd", "http"])
def test_offset_and_size(device, server, how):
    payload = device.fit(Payload(full("root", IMAGE)))
    path = device.save(b"x" * 777 + payload.data + b"y" * 99, "a b%.bin")
    if how == "fd":
        with path.open("rb") as file:
            device.start().begin("ApplyPayloadFd", "hxxas", file, 777, len(payload.data), payload.properties())
    else:
        url = {"path": path, "url": f"file://{path}", "escaped": path.as_uri(),
               "http": server.publish(path.read_bytes())}
        device.begin(url[how], *payload.properties(), offset=777, size=len(payload.data))
    assert device.client.completion() == 0
    device.assert_installed(payload)


def test_pipe_resumes_and_a_silent_one_is_cancelled(device):
    payload = device.fit(Payload(full("root", IMAGE)))
    reader, writer = os.pipe()
    with open(reader, "rb") as source, open(writer, "wb") as sink:
        device.start().begin("ApplyPayloadFd", "hxxas", source, 0, 0, [])
        sink.write(payload.data[:MIB // 2])
        sink.flush()
        device.wait_for_checkpoint(7)
        device.client.call("Cancel")
        assert device.client.completion() == 48
    with subprocess.Popen(["cat", device.save(payload)], stdout=subprocess.PIPE) as cat:
        device.ctl("apply", "-", stdin=cat.stdout)
    device.assert_installed(payload)


def ota_zip(payload, properties=None, zip64=False, method=zipfile.ZIP_STORED):
    out = io.BytesIO()
    with pytest.MonkeyPatch.context() as patch, zipfile.ZipFile(out, "w") as archive:
        if zip64:
            patch.setattr(zipfile, "ZIP64_LIMIT", 10)
        archive.comment = b"signed PK\5\6" + bytes(40)
        archive.writestr("META-INF/com/android/metadata", "ota-type=AB\n")
        archive.writestr("payload.bin", payload.data, method)
        archive.writestr("payload_properties.txt", "\r\n".join(properties or payload.properties()),
                         zipfile.ZIP_DEFLATED)
    assert (b"PK\6\6" in out.getvalue()[-200:]) == zip64
    return out.getvalue()


@pytest.mark.parametrize("zip64", [False, True])
@pytest.mark.parametrize("remote", [False, True])
def test_ota_zip(device, server, zip64, remote):
    payload = device.fit(Payload(full("root", IMAGE)))
    place = server.publish if remote else device.save
    assert device.apply(place(ota_zip(payload, payload.properties(METADATA_SIZE=5), zip64))) == 32
    assert device.apply(place(ota_zip(payload, [*payload.properties(), "POWERWASH=1"], zip64))) == 0
    device.assert_installed(payload)
    assert not (device.state / "powerwash").exists(), "the zip is not signed, so it must not order a wipe"
    assert server.sent() < len(payload.data) + 200_000


def test_zips_that_cannot_be_streamed(device):
    payload = device.fit(Payload(full("root", IMAGE)))
    for data, words in [(ota_zip(payload, method=zipfile.ZIP_DEFLATED), "compressed"),
                        (ota_zip(payload)[:-99], "cut short")]:
        result = device.sideload(data)
        assert result.code == 21 and words in result.stderr
    device.assert_untouched()


def test_partial_update_copies_the_rest(device):
    payload = device.fit(Payload(full("boot", IMAGE), partial=True))
    device.partition("root", 3 * MIB + 512, noise(MIB, 3) + bytes(MIB))
    assert device.apply(payload, "SWITCH_SLOT_ON_REBOOT=0") == 52
    device.reboot()
    device.ctl("activate")
    device.assert_installed(payload)
    assert device.read("root") == device.running["root"]


def test_several_payloads_make_one_update_and_resume(device, server):
    first, second = (device.fit(Payload(full(name, noise(MIB, name)))) for name in ("boot", "root"))
    urls = server.publish(first, "/first"), server.publish(second, "/second")
    server.hook = lambda r: setattr(r, "hang_at", MIB // 2 if r.path == "/second" else None)
    client = device.start()
    client.begin("ApplyPayloads", "a(sxxas)", [(url, 0, 0, []) for url in urls])
    device.wait_for_checkpoint(16 + 7)
    wait_for(lambda: 0.7 < client["Progress"] < 0.8)
    assert (client["Status"], client["BytesTotal"]) == (DOWNLOADING, len(first.data) + len(second.data))
    device.kill()
    device.assert_not_switched()

    server.recover()
    server.requests.clear()
    device.start()
    device.ctl("apply", *urls)
    device.assert_installed(first, second)
    assert server.sent("/first") < len(first.metadata) + 200 and server.sent("/second") < 0.6 * MIB


def test_several_payloads_are_all_checked_first(device):
    first = device.save(device.fit(Payload(full("boot", IMAGE))), "first")
    second = device.save(device.fit(Payload(full("root", IMAGE), keys=[key("stranger")])), "second")
    device.start()
    assert "Error 26" in device.ctl("apply", first, second, check=False).stderr
    assert "in two payloads" in device.ctl("apply", first, first, check=False).stderr
    device.assert_untouched()


def test_need_reboot_survives_a_restart_and_reset_undoes_it(device):
    payload = device.fit(Payload(full("root", IMAGE)))
    assert device.apply(payload, "POWERWASH=1") == 0
    assert (device.state / "powerwash").read_text() == "Slot=B\n"
    device.kill()
    client = device.start()
    assert (client["Status"], client["LastResult"], client["ActiveSlot"]) == (NEED_REBOOT, "need-reboot", "B")
    with pytest.raises(BusError, match="NeedsReboot"):
        device.begin(payload)

    client.call("ResetStatus")
    assert (client["Status"], client["LastResult"], client["ActiveSlot"]) == (IDLE, "not-attempted", "A")
    device.assert_not_switched()
    assert not (device.state / "powerwash").exists()
    assert device.apply(payload) == 0


def test_a_missing_boot_file_means_slot_a(device):
    payload = device.fit(Payload(full("root", IMAGE)))
    device.boot_file.unlink()
    assert device.sideload(payload).code == 0
    device.assert_installed(payload)


def test_sideload_speaks_recovery_status_lines(device):
    lines = device.sideload(device.fit(Payload(full("root", IMAGE)))).stdout.splitlines()
    assert {line.split()[0] for line in lines} == {"ui_print", "progress", "set_progress"}
    assert sum(float(line.split()[1]) for line in lines if line.startswith("progress")) == pytest.approx(1)
    assert lines[-1] == "set_progress 1.0000"


def test_a_running_daemon_notices_a_sideload(device):
    payload = device.fit(Payload(full("root", IMAGE)))
    client = device.start()
    assert device.sideload(payload).code == 0
    wait_for(lambda: client["Status"] == NEED_REBOOT)


def test_repeated_data_is_written_as_what_it_is(device):
    chunks = [bytes(16 * BLOCK), bytes(16 * BLOCK - 1) + b"x", IMAGE[:16 * BLOCK]]
    image = b"".join(random.Random(1).choices(chunks, k=60))
    payload = device.set("Engine", Workers=1).fit(Payload(full("root", image, types=[p.REPLACE_BZ])))
    assert device.sideload(payload).code == 0
    device.assert_installed(payload)


@pytest.mark.parametrize("tail", [b"x" * 77, bytes(3 * BLOCK + 77)], ids=["data", "zeros"])
@pytest.mark.parametrize("is_delta", [False, True])
def test_an_image_and_a_slot_that_end_within_a_block(device, tail, is_delta):
    old, new = IMAGE + tail, p.flipped(IMAGE, 5) + tail
    device.partition("root", len(new), old)
    run(program("update-payload"), "create", f"--new=root={device.save(new, 'new.img')}",
        *[f"--old=root={device.slots['root'][0]}"] * is_delta, "--key", device.save(key().private_pem, "key.pem"),
        "-o", device.folder / "made.bin")
    assert device.sideload(device.folder / "made.bin").code == 0
    same = device.read("root") == new
    assert same
