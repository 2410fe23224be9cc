"""The cmocka programs, and the fuzz targets on the inputs that we keep."""
import pytest
from support.common import BUILD, SOURCE, run


def names(folder, prefix):
    return sorted(path.stem.removeprefix(prefix) for path in SOURCE.glob(f"tests/{folder}/{prefix}*.c"))


@pytest.mark.parametrize("name", names("*", "test-"))
def test_unit(name, tmp_path):
    assert "PASSED" in run(BUILD / "tests" / f"test-{name}", cwd=tmp_path).stderr


@pytest.mark.parametrize("name", names("fuzz", "fuzz-"))
def test_fuzz_inputs(name, tmp_path):
    inputs = sorted((SOURCE / "tests/fuzz/inputs" / name).iterdir())
    assert f"{len(inputs)} inputs" in run(BUILD / "tests/fuzz" / f"fuzz-{name}", *inputs, cwd=tmp_path).stdout
