"""A zip's payload_properties.txt, which is inflated although no signature covers it."""
import zipfile

import pytest
from support.common import BLOCK, KIB, MIB
from support.payloads import Payload, full, noise


@pytest.mark.parametrize("text, words", [(b"\n" * 16 * MIB, "longer than 65536"), (noise(65 * KIB), "limit of 64")],
                         ids=["output", "input"])
def test_at_most_64_kib_pass_through_zlib(device, text, words):
    payload = device.fit(Payload(full("root", noise(BLOCK))))
    with zipfile.ZipFile(device.folder / "ota.zip", "w") as archive:
        archive.writestr("payload.bin", payload.data)
        archive.writestr("payload_properties.txt", text, zipfile.ZIP_DEFLATED)
    result = device.sideload(device.folder / "ota.zip")
    assert result.code != 0 and "payload_properties.txt" in result.stderr and words in result.stderr
    device.assert_untouched()
