"""The read-back by stripe hash finds all that the image's SHA-256 would."""
import pytest
from support.common import BLOCK, KIB, MIB
from support.payloads import ZERO, Op, Payload, field, flipped, full, noise, sha256, stripe_hash

IMAGE = noise(MIB + 64 * KIB) + bytes(2 * MIB) + noise(3 * BLOCK, 2)


def sparse(name, image, **options):
    part = full(name, image, **options)
    part.ops = [op if op.data.strip(b"\0") else Op(ZERO, op.target) for op in part.ops]
    return part


@pytest.mark.parametrize("budget", ["1M", "24M"])
def test_damage_is_found_wherever_it_is(device, budget):
    """The partitions are read side by side, some by stripes and some whole."""
    payload = Payload(sparse("root", IMAGE, striped=True), sparse("usr", IMAGE[BLOCK:]),
                      sparse("empty", bytes(BLOCK), striped=True), sparse("boot", IMAGE[:MIB]))
    device.set("Engine", MemoryBudget=budget).fit(payload)
    exchanged = IMAGE[64 * KIB:128 * KIB] + IMAGE[:64 * KIB] + IMAGE[128 * KIB:]
    for name, damaged in [("root", flipped(IMAGE, 0)), ("root", flipped(IMAGE, 2 * MIB - 1)),
                          ("root", flipped(IMAGE, len(IMAGE) - 1)), ("root", exchanged),
                          ("root", bytes(64 * KIB) + IMAGE[64 * KIB:]), ("usr", flipped(IMAGE[BLOCK:], 2 * MIB)),
                          ("empty", flipped(bytes(BLOCK), 1))]:
        assert device.apply(payload, "SWITCH_SLOT_ON_REBOOT=0") == 52
        device.assert_holds(payload)
        device.slots[name][1].write_bytes(damaged)
        assert device.apply(payload) == 15 and f"artition {name}," in device.client["LastErrorMessage"]
        device.assert_not_switched()


@pytest.mark.parametrize("wrong", ["SHA-256", "stripe hash"])
def test_both_hashes_must_be_the_images(device, wrong):
    image, other = IMAGE[:128 * KIB], IMAGE[:64 * KIB]
    info = (field(1, len(image)) + field(2, sha256(other if wrong == "SHA-256" else image))
            + field(10040, stripe_hash(other if wrong == "stripe hash" else image)))
    assert device.sideload(device.fit(Payload(full("root", image, new_info=info)))).code == 15
    device.assert_not_switched()
