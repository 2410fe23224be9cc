"""One daemon through two hundred attempts."""
import os
import random
from pathlib import Path

from support.common import KIB, needs_root, run, wait_for
from support.payloads import REPLACE_XZ, REPLACE_ZSTD, Payload, delta, ext4, flipped, full, key, noise


def resources(pid):
    return len(os.listdir(f"/proc/{pid}/fd")), len(os.listdir(f"/proc/{pid}/task")), \
        Path(f"/proc/{pid}/task/{pid}/children").read_text()


@needs_root
def test_nothing_leaks(device, server):
    """Memory is LeakSanitizer's to check, when the daemon exits."""
    old = noise(256 * KIB)
    image = ext4(device.folder, {"postinst": "#!/bin/sh\necho ran\n"}, "256K")
    whole = Payload(full("root", image, types=[REPLACE_XZ, REPLACE_ZSTD], postinstall=""))
    device.partition("root", len(old), old)
    requests = [
        (0, [server.publish(whole)]),
        (0, [device.save(Payload(delta("root", old, flipped(old, 1))), "delta")]),
        (0, [device.save(Payload(delta("root", flipped(old, 1), image)), "misfit"),
             f"FALLBACK_URL={server.base}/payload.bin"]),
        (9, [server.base + "/missing"]),
        (26, [device.save(Payload(full("root", old), keys=[key("stranger")]), "stranger")]),
        (29, [server.publish(Payload(full("root", old)).flip(-9999), "/altered")]),
        (63, [device.save(Payload(full("root", old, postinstall="", filesystem="ext4")), "unmountable")]),
    ]
    rng = random.Random(1)
    assert device.apply(*requests[0][1]) == 0
    client, pid = device.client, device.daemon.pid
    client.call("ResetStatus")
    baseline = resources(pid)

    for _ in range(200):
        code, request = rng.choice(requests)
        device.begin(*request)
        meddling = rng.choice([[], [], ["Cancel"], ["Suspend", "Resume"], ["Suspend", "Cancel"]])
        for member in meddling:
            for _ in range(rng.randrange(20)):
                client.properties()
            client.try_call(member)
        assert client.completion() in ({code, 48} if "Cancel" in meddling else {code})
        client.call("ResetStatus")

    wait_for(lambda: resources(pid) == baseline, f"{resources(pid)} to be {baseline} again")
    wait_for(lambda: not run("losetup", "--associated", device.slots["root"][1]).stdout, "the loop devices to go")
    assert str(device.folder) not in Path(f"/proc/{pid}/mounts").read_text()
    device.assert_not_switched()
