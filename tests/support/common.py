"""Where the programs are, and the small things that every test needs."""
import collections
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest

SOURCE = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("UPDATE_ENGINE_BUILD", SOURCE / "build-test")).resolve()
CORPUS = Path(os.environ["UPDATE_ENGINE_CORPUS"]).resolve() if os.environ.get("UPDATE_ENGINE_CORPUS") else None
RELEASED = Path(os.environ["UPDATE_ENGINE_RELEASED"]) if os.environ.get("UPDATE_ENGINE_RELEASED") else None
KIB = 1024
MIB = 1024 * KIB
BLOCK = 4096
TIMEOUT = int(os.environ.get("UPDATE_ENGINE_TEST_TIMEOUT", 120))

needs_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root for loop devices and mounts")
needs_corpus = pytest.mark.skipif(not CORPUS, reason="UPDATE_ENGINE_CORPUS is not set")


def needs_tool(name):
    return pytest.mark.skipif(not shutil.which(name), reason=f"needs {name}")


def corpus_cases(kind):
    """Parameters for each case folder of the corpus, or one that is skipped."""
    if not CORPUS:
        return [pytest.param(None, marks=pytest.mark.skip(reason="UPDATE_ENGINE_CORPUS is not set"))]
    cases = sorted(path.parent for path in (CORPUS / kind).glob("*/case.json"))
    assert cases, f"{CORPUS / kind} holds no case"
    return [pytest.param(case, id=case.name) for case in cases]


def program(name, build=None):
    return (build or BUILD) / "src" / "programs" / name


def assert_no_sanitizer_report(text):
    assert "Sanitizer:" not in text and "runtime error:" not in text, text


def run(*argv, check=True, **options):
    """Runs a command and returns its result, with stdout and stderr as text."""
    options.setdefault("timeout", TIMEOUT)
    result = subprocess.run([str(a) for a in argv], capture_output=True, text=True, errors="replace", **options)
    assert_no_sanitizer_report(result.stderr)
    assert not check or result.returncode == 0, f"{argv} gave {result.returncode}:\n{result.stdout}{result.stderr}"
    return result


def fill(folder):
    """As a log that never stops would: down to the last block."""
    for size in "1M", "1k":
        run("dd", "if=/dev/zero", f"of={folder}/filler", f"bs={size}", "oflag=append", "conv=notrunc,fsync",
            check=False)
    with pytest.raises(OSError, match="No space"):
        (folder / "probe").write_bytes(bytes(2 * KIB))


def seeing(path, at):
    """What to put before a command so that it alone finds the path in another's place."""
    return ["unshare", "--mount", "sh", "-c", 'mount --bind "$0" "$1" && shift && exec "$@"', path, at]


def wait_for(condition, what="the condition", timeout=TIMEOUT):
    """Polls until condition() is true, and returns its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
    return value


def block_counters(device):
    """What the kernel has sent to a block device. Zeroing a range counts as a write of that size."""
    fields = Path("/sys/class/block", Path(device).name, "stat").read_text().split()
    return collections.Counter(reads=int(fields[0]), writes=int(fields[4]), written=int(fields[6]) * 512,
                               flushes=int(fields[15]))
