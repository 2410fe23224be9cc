"""What the benchmarks share: their folder, loop devices, and running a program against the clock."""
import contextlib
import importlib
import mmap
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, Iterator

# The tests' device, bus client and payload builder.
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
common, bus, devices, payloads = (importlib.import_module(f"support.{name}")
                                  for name in ("common", "bus", "device", "payloads"))

MIB = 2**20
CACHE: Path = common.BUILD / "bench"
WORK = CACHE / "work"
Result = tuple[float, int]  # seconds, and peak memory in KiB


def shell(script: str, *arguments: object) -> str:
    return str(common.run("bash", "-euo", "pipefail", "-c", script, "-", *arguments, cwd=CACHE, timeout=None).stdout)


def made(name: str, script: str, *arguments: object) -> Path:
    """Runs the script, which writes the file 'out', unless that was done before."""
    if not (CACHE / name).exists():
        print(f"Making {name}", flush=True)
        shell(f"rm -rf out stage; mkdir stage; {script}", *arguments)
        (CACHE / "out").rename(CACHE / name)
    return CACHE / name


def proc_number(path: str, name: str) -> int:
    return sum(map(int, re.findall(rf"{name}:\s+(\d+)", Path(path).read_text())))


def timed(*argv: object) -> Result:
    start = time.monotonic()
    common.run("/usr/bin/time", "-f", "%M", "-o", WORK / "memory", *argv, timeout=None)
    return time.monotonic() - start, int((WORK / "memory").read_text())


@contextlib.contextmanager
def loop_device(path: Path, size: int) -> Iterator[str]:
    with path.open("ab") as file:
        file.truncate(size)
    device = shell('losetup --find --show --direct-io=on "$1"', path).strip()
    try:
        yield device
    finally:
        shell('losetup --detach "$1"', device)


@contextlib.contextmanager
def background(*argv: object, **options: Any) -> Iterator[Any]:
    with subprocess.Popen([str(word) for word in argv], **options) as process:
        try:
            yield process
        finally:
            process.terminate()


def soil(target: str, size: int, through_cache: bool = False) -> None:
    """Fills the target with junk, and drops its cache. Going through the cache leaves the memory warm, which in a
    virtual machine can halve the time of a program that writes through the cache next."""
    fd = os.open(target, os.O_WRONLY | (0 if through_cache else os.O_DIRECT))
    with mmap.mmap(-1, 8 * MIB) as junk:
        junk.write(os.urandom(8 * MIB))
        for _ in range(size // len(junk)):
            os.write(fd, junk)
    os.close(fd)
    shell('sync; blockdev --flushbufs "$1"', target)


def new_device(source: str, target: str) -> Any:
    shutil.rmtree(WORK / "device", ignore_errors=True)
    device = devices.Device(WORK / "device")
    device.slots["root"] = [source, target]
    if (CACHE / "certificate.pem").exists():
        shutil.copy(CACHE / "certificate.pem", device.keys)
    return device


@contextlib.contextmanager
def served(path: Path) -> Iterator[str]:
    """Gives the file a URL on loopback."""
    with background(common.SOURCE / "scripts/serve", path, stdout=subprocess.PIPE, text=True) as server:
        yield server.stdout.readline().strip()
