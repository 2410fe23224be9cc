"""What the source tree promises about itself."""
import re
import tomllib

from support.common import SOURCE

# A folder includes only from the rows below its own.
ROWS = ["programs", "fleet", "engine generate recovery", "slots", "fetch boot share storage", "net payload",
        "codec", "base"]
SOURCES = sorted((SOURCE / "src").rglob("*.[ch]"))


def opens_with_a_comment(path):
    return path.exists() and path.read_text().removeprefix("#pragma once\n\n").startswith("/*")


def test_every_file_or_its_header_opens_with_its_job():
    assert [path for path in SOURCES if path.suffix == ".c" and not opens_with_a_comment(path)
            and not opens_with_a_comment(path.with_suffix(".h"))] == []


def test_a_folder_includes_only_from_the_rows_below():
    row = {folder: index for index, folders in enumerate(ROWS) for folder in folders.split()}
    for path in SOURCES:
        own = path.relative_to(SOURCE / "src").parts[0]
        for folder in re.findall(r'^#include "(\w+)/', path.read_text(), re.MULTILINE):
            assert folder in (own, "proto") or row[folder] > row[own], f"{path} includes from {folder}"


def test_every_mutant_still_fits():
    for name, mutant in tomllib.loads((SOURCE / "tests/mutants.toml").read_text()).items():
        assert (SOURCE / mutant["file"]).read_text().count(mutant["old"]) == 1, name
