"""Payloads made by Android's own tools."""
import hashlib
import json
import lzma

import pytest
from support.common import corpus_cases, needs_root


@needs_root
@pytest.mark.parametrize("case", corpus_cases("ab") + corpus_cases("ab-lz4diff"))
def test_case(case, device, server):
    facts = json.loads((case / "case.json").read_text())
    for name, image in facts["partitions"].items():
        path = case / "old" / f"{name}.img.xz"
        old = lzma.decompress(path.read_bytes()) if path.exists() else b""
        device.partition(name, max(image["size"], len(old)) + 8192, old)
    if facts["key"]:
        device.set("Engine", Keys=case / facts["key"])
    else:
        device.set("Engine", AllowUnsigned="yes")

    if (case / "ota.zip").exists():
        code = device.apply(server.publish((case / "ota.zip").read_bytes()))
    else:
        code = device.apply(f"file://{case}/payload.bin", *(case / "payload_properties.txt").read_text().split())

    refused = [name for name in facts["ops"] if name == "ZUCCHINI"]
    if refused:
        assert code == 28 and any(name in device.client["LastErrorMessage"] for name in refused)
        device.assert_untouched()
        return
    assert code == 0
    device.assert_installed()
    for name, image in facts["partitions"].items():
        assert hashlib.sha256(device.read(name)[:image["size"]]).hexdigest() == image["sha256"]
