"""Where something is given more than once, no value is dropped without a word."""
import zipfile

import pytest
from support import generator as g
from support.common import BLOCK, program, run
from support.generator import create, info, tool, write
from support.payloads import Payload, full, key, noise

IMAGE = noise(4 * BLOCK)


def payload_for(folder, *kinds, options=()):
    write(folder / "new/root.img", IMAGE)
    return create(folder, "--key", write(folder / "key", key().private_pem), *options,
                  *(f"--compatible={kind}" for kind in kinds))


@pytest.mark.parametrize("lines, kinds, code", [
    (["a"], ["a", "b"], 0), (["b"], ["a", "b"], 0), (["c"], ["a", "b"], 6),
    (["a", "b"], ["a"], 0), (["a", "b"], ["c", "b", "d"], 0), (["a", "b"], [], 6),
    (["a", "", "b"], ["a"], 6), (["a", ""], ["c"], 0),
    (["Gateway Pro"], ["Gateway Pro"], 0), (["Gateway Pro"], ["Gateway"], 6),
    (["acme,gw"], ["acme,gw"], 0), (["acme,gw"], ["acme", "gw"], 6),
], ids=str)
def test_one_compatible_string_in_common_is_enough(device, lines, kinds, code, tmp_path):
    for line in lines:
        device.set("Engine", Compatible=line)
    result = device.partition().sideload(payload_for(tmp_path, *kinds))
    assert result.code == code
    if code:
        device.assert_untouched()
        assert all(f"'{name}'" in result.stderr for name in [*kinds, lines[-1]])
        assert ("a Compatible= line" in result.stderr) == (len(lines[-1]) > 1)


def test_the_last_compatible_string_is_where_version_1_0_reads_it(tmp_path):
    payload = payload_for(tmp_path, "b", "a", "b")
    tool("sign", payload, "--key", tmp_path / "key", "-o", payload)
    manifest = g.fields(g.split(payload)[0][24:])
    assert (manifest[10000], manifest[10002]) == ([b"b"], [b"a"])
    assert (info(payload)["compatible"], info(payload)["compatibles"]) == ("b", ["a", "b"])
    with zipfile.ZipFile(payload_for(tmp_path, "a", "b", options=["--zip"])) as archive:
        assert b"pre-device=a|b\n" in archive.read("META-INF/com/android/metadata")


def test_a_poll_asks_by_the_last_compatible_string(device, server):
    payload = device.fit(Payload(full("root", IMAGE), compatible="old name"))
    device.set("Engine", Compatible="old name").set("Engine", Compatible="acme, gw")
    device.set("Poll", FullURL=server.base + "/{compatible}.bin").start()
    server.publish(payload, "/acme%2C%20gw.bin")
    device.ctl("poll")
    device.assert_installed(payload)


@pytest.mark.parametrize("version, warnings", [("2", 0), (None, 0), ("3", 1)])
def test_payloads_with_different_versions(device, version, warnings):
    first = device.fit(Payload(full("root", IMAGE), version="2"))
    second = device.fit(Payload(full("boot", IMAGE), version=version))
    device.start()
    device.ctl("apply", device.save(first, "first"), device.save(second, "second"))
    device.assert_installed(first, second)
    assert device.log().count("different versions, 2 and 3") == warnings


def test_options_of_create(tmp_path):
    image, payload = write(tmp_path / "image", IMAGE), tmp_path / "payload.bin"
    command = ["create", "-q", "--new", f"a={image}", "--new", f"b={image}", "--verity", "a", "--verity", "b", "-o",
               payload, "--timestamp", "1", "--version=1", "--verity-salt", "00"]
    assert tool(*command, "--timestamp", "1").stderr == ""
    said = tool(*command, "--timestamp", "2", "--image-version", "2", "--verity-salt", "01").stderr
    assert [line.split()[1] for line in said.splitlines()] == ["--timestamp", "--image-version", "--verity-salt"]
    assert (info(payload)["timestamp"], info(payload)["version"]) == (2, "2")


@pytest.mark.parametrize("command, option", [
    ("update-payload verify", "old"), ("update-payload extract", "output"), ("update-payload sign", "hashes"),
    ("update_engine_client", "headers"), ("update_engine_sideload", "payload"), ("update-enginectl", "offset"),
    ("update-engined", "config"), ("update-recovery", "config"), ("updater", "config"),
])
def test_options_of_every_program(command, option):
    name, *verb = command.split()
    said = run(program(name), *verb, f"--{option}=1", f"--{option}=2", "--help").stderr
    assert said == f"Warning: --{option} is given more than once, and only the last one counts.\n"
