"""Payloads from Android's own generator, through update-payload."""
import json

import pytest
from support.common import corpus_cases
from support.generator import info, refused, sha256, tool, unpack_old_images


@pytest.mark.parametrize("case", corpus_cases("ab") + corpus_cases("ab-lz4diff"))
def test_corpus_case(case, tmp_path):
    expected = json.loads((case / "case.json").read_text())
    payload = case / "ota.zip" if (case / "ota.zip").exists() else case / "payload.bin"
    key = ["--key", case / expected["key"]] if expected["key"] else []
    arguments = ["extract", payload, *key, "--old", unpack_old_images(case, tmp_path / "old"), "-o", tmp_path / "new"]

    counts = {}
    for partition in info(payload)["partitions"]:
        for name, usage in partition["operations"].items():
            counts[name] = counts.get(name, 0) + usage["count"]
    assert counts == expected["ops"]
    assert sorted(tool("properties", payload).stdout.split()) == sorted(
        (case / "payload_properties.txt").read_text().split())

    unsupported = [name for name in counts if name == "ZUCCHINI"]
    if unsupported:
        message = refused(*arguments)
        assert "Error 28" in message and any(name in message for name in unsupported)
        assert not (tmp_path / "new").exists()
        return
    tool(*arguments)
    images = {path.stem: {"size": path.stat().st_size, "sha256": sha256(path)} for path in (tmp_path / "new").iterdir()}
    assert images == expected["partitions"]
