"""The postinstall step, on real mounts."""
import os
from pathlib import Path

import pytest
from support.bus import FINALIZING, BusError
from support.common import MIB, needs_root, run, wait_for
from support.payloads import REPLACE_ZSTD, Payload, ext4, full, noise

pytestmark = needs_root


def step(device, script, name="root", size="2M", **options):
    image = ext4(device.folder, {"postinst": f"#!/bin/sh\nout={device.folder}/out\n{script}\n"}, size)
    return full(name, image, 256, [REPLACE_ZSTD], **{"postinstall": ""} | options)


def output(device):
    path = device.folder / "out"
    return path.read_text().splitlines() if path.exists() else []


def process_state(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except (FileNotFoundError, ProcessLookupError):
        return None


def assert_nothing_left(device):
    wait_for(lambda: not run("losetup", "--associated", device.slots["root"][1]).stdout, "the loop device to go")
    assert str(device.folder) not in Path("/proc/self/mounts").read_text()


@pytest.mark.parametrize("block_device", [False, True])
def test_the_program_runs_from_the_unaltered_partition(device, loop_device, block_device):
    part = step(device, 'echo "$1 $2 $UPDATE_ENGINE_SLOT $https_proxy" >$out; touch x 2>>$out\n'
                'ls /proc/$$/fd | xargs >>$out\n'
                f"grep -c {device.state} /proc/{os.getpid()}/mounts >>$out; printf 'hello\\033[2J\\n'", size="16M")
    # A journal that asks to be replayed.
    run("debugfs", "-w", "-R", "feature needs_recovery", image := device.save(part.image, "dirty.img"))
    payload = device.fit(Payload(full("root", image.read_bytes(), 256, [REPLACE_ZSTD], postinstall="postinst")))
    if block_device:
        device.slots["root"][1] = loop_device(device.slots["root"][1])
    result = device.sideload(payload, "NETWORK_PROXY=http://127.0.0.1:9")
    assert result.code == 0 and "postinstall root: hello?[2J" in result.stderr
    lines = output(device)
    assert lines[0] == "1 3 B http://127.0.0.1:9" and "Read-only" in lines[1] and lines[3] == "0"
    assert not {"5", "6", "7", "8", "9"} & set(lines[2].split()), "the engine's descriptors stay its own"
    device.assert_installed(payload)
    assert_nothing_left(device)


@pytest.mark.parametrize("script, code", [("exit 3", 19), ("exit 4", 43), ("echo oops; exit 1", 5), ("kill -9 $$", 5)])
def test_exit_codes_and_optional_steps(device, script, code):
    result = device.sideload(device.fit(Payload(step(device, script))), "POWERWASH=1")
    assert result.code == code and ("oops" in result.stdout) == ("oops" in script)
    device.assert_not_switched()
    assert not (device.state / "powerwash").exists()
    assert device.sideload(Payload(step(device, script, optional=True))).code == 0


@pytest.mark.parametrize("source", ["environment", "header", "configuration"])
def test_credentials_in_its_output_stay_out_of_the_log(device, source):
    proxy = "http://user:hid%64en@127.0.0.1:9"
    script = ('env; p=${https_proxy%@*}; echo "${p##*:} hidden" Basic $(printf user:hidden | base64) hid-token\n'
              "echo https://a:hid@b/c?hid; printf '%130s %s' . $https_proxy; exit 1")
    device.set("Network", Proxy=proxy * (source == "configuration"))
    payload = device.fit(Payload(step(device, script)))
    device.start(**{"https_proxy": proxy} if source == "environment" else {})
    assert device.apply(payload, "AUTHORIZATION=Bearer hid-token", f"NETWORK_PROXY={proxy * (source == 'header')}") == 5
    told = device.log() + device.client["LastErrorMessage"] + (device.state / "state").read_text()
    assert "hid" not in told.replace(str(device.folder), "") and "*** *** Basic *** ***" in told
    assert "https_proxy=http://user:***@127.0.0.1:9" in told and "https://a:***@b/c?***" in told


def test_programs_that_cannot_run(device):
    image = ext4(device.folder,
                 {"out": ["/bin/true"], "up": ["../" * 20 + "bin"], "in": ["bin/ok"], "bin/ok": "#!/bin/sh\n"})
    device.partition("root", len(image))
    for options, code, words in [({"postinstall": "out"}, 5, "leaves"), ({"postinstall": "up/true"}, 5, "leaves"),
                                 ({"postinstall": "absent"}, 5, "No such file"),
                                 ({"postinstall": "in", "filesystem": "squashfs"}, 63, "squashfs")]:
        result = device.sideload(Payload(full("root", image, **options)))
        assert result.code == code and words in result.stderr
    assert device.sideload(Payload(full("root", noise(MIB), postinstall=""))).code == 63
    assert_nothing_left(device)
    assert device.sideload(Payload(full("root", image, postinstall="in", filesystem="ext4"))).code == 0


def test_progress_is_weighted_over_partitions(device):
    def reporting(name, size):
        os.mkfifo(device.folder / name)
        lines = "noise\nglobal_progress 0.5\nglobal_progress nan"
        return step(device, f"echo '{lines}' >&3; cat {device.folder}/{name}", name, size)

    client = device.begin(device.fit(Payload(reporting("boot", "2M"), reporting("root", "6M"))))
    for name, progress in ("boot", 0.125), ("root", 0.625):
        wait_for(lambda: [client[key] for key in ("Status", "Partition", "Progress")] == [FINALIZING, name, progress])
        (device.folder / name).write_text("")
    assert client.completion() == 0


@pytest.mark.parametrize("end", ["cancel", "timeout", "exit", "crash"])
def test_every_descendant_is_stopped_and_killed(device, end):
    script = "(setsid sleep 1000 & echo $! >>$out); echo $$ >>$out" + "; exec sleep 1000" * (end != "exit")
    device.set("Engine", PostinstallTimeout="3s" if end == "timeout" else "1h")
    client = device.begin(device.fit(Payload(step(device, script))))
    pids = wait_for(lambda: len(output(device)) == 2 and output(device))
    if end in ("cancel", "crash"):
        for member, state in ("Suspend", "T"), ("Resume", "S"), ("Suspend", "T"):
            client.call(member)
            wait_for(lambda: [process_state(pid) for pid in pids] == [state, state])
        client.call("Cancel") if end == "cancel" else device.kill()
    if end != "crash":
        assert client.completion() == {"cancel": 48, "timeout": 5, "exit": 0}[end]
        assert end != "timeout" or "timed out" in client["LastErrorMessage"]
    wait_for(lambda: not any(map(process_state, pids)))
    assert_nothing_left(device)


def test_a_flood_of_output_is_bounded(device):
    result = device.sideload(device.fit(Payload(step(device, "yes | head -c 3000000; head -c 3000000 /dev/zero >&3"))))
    assert result.code == 0 and len(result.stderr) < 100_000


def test_postinstall_can_be_skipped_and_triggered_and_runs_once_for_activate(device):
    payload = device.fit(Payload(step(device, "echo ran >>$out"), full("data", noise(MIB))))
    assert device.apply(payload, "RUN_POST_INSTALL=0", "SWITCH_SLOT_ON_REBOOT=0") == 52
    assert output(device) == []
    assert "no postinstall step" in device.ctl("postinstall", "data", check=False).stderr
    device.ctl("postinstall", "root")
    device.assert_not_switched()
    for _ in range(2):
        device.ctl("activate")
        device.ctl("deactivate")
    assert output(device) == ["ran", "ran"]
    device.ctl("reset")
    with pytest.raises(BusError, match="NothingToDo"):
        device.client.call("TriggerPostinstall", "s", "root")


def test_the_slot_stays_claimed_without_a_lock_file(device):
    (device.state / "lock").mkdir(parents=True)
    client = device.begin(payload := device.fit(Payload(step(device, "echo >$out; exec sleep 1000"))))
    wait_for(lambda: output(device))
    assert device.sideload(payload).code == 65
    client.call("Cancel")
    assert client.completion() == 48 and device.sideload(payload, "RUN_POST_INSTALL=0").code == 0


@pytest.mark.parametrize("verb", [["activate"], ["postinstall", "root"]])
def test_a_step_that_was_skipped_and_then_fails_undoes_the_switch(device, verb):
    payload = device.fit(Payload(step(device, f"grep Active {device.boot_file} >>$out; test -e $out.ok")))
    assert device.apply(payload, "RUN_POST_INSTALL=0") == 0
    assert "Error 5" in device.ctl(*verb, check=False).stderr
    device.assert_not_switched()

    (device.folder / "out.ok").touch()
    assert device.apply(payload, "RUN_POST_INSTALL=0") == 0
    device.ctl(*verb)
    device.assert_installed(payload)
    assert output(device) == ["Active=A"] * 2, "the slot must not boot while its step runs"


@pytest.mark.parametrize("then", ["activate", "apply"])
def test_a_step_that_resizes_its_slot(device, server, loop_device, then):
    payload = Payload(step(device, 'resize2fs -f "$UPDATE_ENGINE_DEVICE"', striped=then == "activate"), version="2")
    device.partition("root", 4 * MIB)
    device.slots["root"][1] = loop_device(device.slots["root"][1])
    url = server.publish(payload)
    for code in 52, 53:
        assert device.apply(url, "IF_NEWER=1", "SWITCH_SLOT_ON_REBOOT=0") == code
    assert "deltas will not fit slot B" in device.log() and not device.read("root").startswith(payload.images["root"])
    device.reboot()
    device.ctl(then, *[url] * (then == "apply"))
    assert device.boot()["Active"] == "B" and server.sent() < 2 * len(payload.data)

    device.ctl("deactivate")
    with open(device.slots["root"][1], "r+b") as slot:
        slot.write(b"rot")
    assert "Error 15" in device.ctl("activate", check=False).stderr


@pytest.mark.parametrize("striped", [False, True])
@pytest.mark.parametrize("by", ["the step", "the medium"])
def test_another_partition_that_changes_during_the_step(device, loop_device, by, striped):
    medium = device.partition("usr", MIB).slots["usr"][1]
    device.slots["usr"][1] = loop_device(medium)
    target = medium if by == "the medium" else device.slots["usr"][1]
    payload = Payload(step(device, f"echo changed | dd of={target} conv=notrunc"),
                      full("usr", noise(MIB), striped=striped))
    assert device.partition("root", 2 * MIB).sideload(payload).code == (15 if by == "the medium" else 0)
    assert device.boot()["Active"] == ("A" if by == "the medium" else "B")
