"""create --adaptive: where it cuts, and what a device then has to fetch."""
import random

import pytest
from support.common import BLOCK, KIB, MIB, RELEASED, run
from support.generator import create, info, operations, prose, refused, round_trip, small_image, tool, write
from support.payloads import key, noise


def make_ext4(folder, files):
    for name, content in files.items():
        write(folder / "tree" / name, content)
    run("mkfs.ext4", "-q", "-b", BLOCK, "-d", folder / "tree", write(folder / "new/root.img", b""), "12M")
    return (folder / "new/root.img").read_bytes()


def install(device, server, folder, running, *options):
    """Returns what the device fetched, the metadata aside."""
    image = (folder / "new/root.img").read_bytes()
    payload = create(folder, "--adaptive", "--key", device.save(key().private_pem, "key"), *options)
    device.partition("root", max(info(payload)["partitions"][0]["new"]["size"], len(running)), running)
    assert device.sideload(server.publish(payload.read_bytes())).code == 0
    same = device.read("root").startswith(image)
    assert same
    return server.sent() - info(payload)["metadata_size"]


def test_unchanged_files_are_not_fetched_though_they_moved(device, server, tmp_path):
    rng = random.Random(1)
    files = {f"d{i % 5}/f{i}": rng.randbytes(rng.randrange(40 * KIB, 100 * KIB)) for i in range(50)}
    old = make_ext4(tmp_path / "old", files)
    changed = {name: rng.randbytes(len(files[name]) + 5000) for name in rng.sample(sorted(files), 10)}
    make_ext4(tmp_path, files | changed)
    assert install(device, server, tmp_path, old) < sum(map(len, changed.values())) + 16 * KIB


def test_small_files_share_a_piece_that_passes_over_directories(tmp_path):
    image = make_ext4(tmp_path, {f"d{i}/f": b"file %d" % i for i in range(100)})
    is_file = [{image.startswith(b"file ", block * BLOCK) for block in op.target}
               for op in operations(round_trip(tmp_path, "--adaptive"))]
    assert {True, False} not in is_file and 1 < is_file.count({True}) < 30


def test_any_data_is_found_after_a_shift_even_if_all_pieces_begin_alike(device, server, tmp_path):
    header = noise(BLOCK)
    old = b"".join(header + noise(7 * BLOCK, i + 2) for i in range(64))
    write(tmp_path / "new/root.img", old[32 * KIB:] + b"an end that is no whole block")
    assert install(device, server, tmp_path, b"odd" + old) < 64 * KIB


def test_with_verity_in_a_zip(device, server, tmp_path):
    old = noise(MIB)
    write(tmp_path / "new/root.img", old[:MIB // 2] + bytes(MIB // 2) + old[MIB // 2:])
    # To find the payload, the device reads the zip's last 64 KiB.
    assert install(device, server, tmp_path, old, "--verity=root", "--verity-fec=2", "--zip") < 80 * KIB


@pytest.mark.skipif(not RELEASED, reason="the released commit is not in this clone")
def test_to_the_released_engine_it_is_a_full_payload(device, server, tmp_path):
    image = make_ext4(tmp_path, {f"d{i}/f": noise(i * 3000, i) for i in range(20)})
    device.programs = RELEASED
    install(device, server, tmp_path, image)
    assert server.sent() == (tmp_path / "payload.bin").stat().st_size


def test_info_and_the_same_bytes_with_any_threads(tmp_path):
    write(tmp_path / "new/root.img", prose(random.Random(1), 256 * KIB) + bytes(5 * MIB))
    assert not info(create(tmp_path))["adaptive"]
    first = round_trip(tmp_path, "--adaptive", "-j1").read_bytes()
    shown = info(payload := create(tmp_path, "--adaptive", "-j3"))
    assert payload.read_bytes() == first and (shown["kind"], shown["adaptive"]) == ("full", True)
    assert shown["partitions"][0]["pieces"] == sum(bool(op.data) for op in operations(payload)) > 1
    tool("sign", payload, "--key", write(tmp_path / "key", key().private_pem), "-o", payload)
    assert "full, adaptive" in tool("info", payload).stdout


@pytest.mark.parametrize("option, words", [("--old=root={}", "leave out --old"), ("--android", "does not go with")])
def test_options_that_contradict_it(tmp_path, option, words):
    image = small_image(tmp_path / "root.img")
    assert words in refused("create", "--adaptive", f"--new=root={image}", option.format(image), "-o", tmp_path / "p",
                            status=2)
