"""A disk that writes as slowly as flash, which is a FUSE file under a loop device; and another user of that disk."""
import contextlib
import ctypes
import errno
import mmap
import multiprocessing
import os
import stat
import statistics
import struct
import threading
import time
from pathlib import Path
from typing import Callable, Iterator

from benchlib import MIB, common

FORGET, GETATTR, OPEN, READ, WRITE, STATFS, RELEASE, FSYNC, FLUSH, INIT = 2, 3, 14, 15, 16, 17, 18, 20, 25, 26
INTERRUPT, FALLOCATE = 36, 43
BIG_WRITES, MAX_PAGES, DIRECT_IO = 1 << 5, 1 << 22, 1
PUNCH_HOLE = 3
REQUEST_HEADER = TRANSFER_HEADER = 40


class Medium:
    """It does one request at a time, in the order they came. A write takes its bytes' time or one command's, whichever
    is longer; a flush, or zeroing a range, takes one command's. Reads are not slowed."""

    def __init__(self, backing: Path, bytes_per_second: float, writes_per_second: float, can_zero: bool) -> None:
        self.fd = os.open(backing, os.O_RDWR)
        self.rate, self.command, self.can_zero = bytes_per_second, 1 / writes_per_second, can_zero
        self.written, self.writes, self.flushes = (multiprocessing.RawValue("Q") for _ in range(3))

    def answer(self, opcode: int, body: memoryview) -> tuple[bytes | int, float]:
        """Returns the reply or an errno, and the time that the request takes."""
        if opcode == INIT:
            return struct.pack("<4I2H2IH34x", 7, 31, 0, BIG_WRITES | MAX_PAGES, 16, 12, MIB, 1, 256), 0
        if opcode == GETATTR:
            return struct.pack("<Q8x2Q44x2I20x", 3600, 1, os.fstat(self.fd).st_size, stat.S_IFREG | 0o600, 1), 0
        if opcode == OPEN:
            return struct.pack("<Q2I", 0, DIRECT_IO, 0), 0
        if opcode == STATFS:
            return struct.pack("<40x3I28x", 4096, 255, 4096), 0
        if opcode in (RELEASE, FLUSH):
            return b"", 0
        if opcode == FSYNC:
            self.flushes.value += 1
            return b"", self.command
        if opcode in (READ, WRITE):
            offset, size = struct.unpack_from("<8xQI", body)
            if opcode == READ:
                return os.pread(self.fd, size, offset), 0
            os.pwrite(self.fd, body[TRANSFER_HEADER:], offset)
            self.written.value += size
            self.writes.value += 1
            return struct.pack("<I4x", size), max(size / self.rate, self.command)
        if opcode == FALLOCATE and self.can_zero:
            offset, size = map(ctypes.c_int64, struct.unpack_from("<8x2Q", body))
            self.writes.value += 1
            return errno.EIO if ctypes.CDLL(None).fallocate64(self.fd, PUNCH_HOLE, offset, size) else b"", self.command
        return errno.ENOSYS, 0

    def serve(self, channel: int) -> None:
        buffer = bytearray(MIB + 4096)
        overslept = 0.0
        with contextlib.suppress(OSError):  # unmounted
            while size := os.readv(channel, [buffer]):
                start = time.monotonic()
                opcode, unique = struct.unpack_from("<4xIQ", buffer)
                if opcode in (FORGET, INTERRUPT):
                    continue
                reply, seconds = self.answer(opcode, memoryview(buffer)[REQUEST_HEADER:size])
                if seconds:
                    time.sleep(max(start + seconds - overslept - time.monotonic(), 0))
                    overslept += time.monotonic() - start - seconds
                error, data = (reply, b"") if isinstance(reply, int) else (0, reply)
                os.writev(channel, [struct.pack("<IiQ", 16 + len(data), -error, unique), data])

    @contextlib.contextmanager
    def attached(self, folder: Path) -> Iterator[str]:
        """Yields the loop device."""
        (file := folder / "medium").touch()
        with contextlib.ExitStack() as stack:
            stack.callback(os.close, self.fd)
            channel = os.open("/dev/fuse", os.O_RDWR)
            common.run("mount", "-i", "-t", "fuse", "-o", f"fd={channel},rootmode=100000,user_id=0,group_id=0",
                       "medium", file, pass_fds=[channel])
            server = multiprocessing.Process(target=self.serve, args=[channel])
            server.start()
            os.close(channel)
            stack.callback(server.join)
            stack.callback(server.kill)
            stack.callback(common.run, "umount", "--lazy", file)
            device = common.run("losetup", "--find", "--show", file).stdout.strip()
            stack.callback(common.run, "losetup", "--detach", device)
            yield device


class Neighbour:
    """Reads a block ten times a second and syncs one once a second, at an offset of the device, and notes each wait."""

    def __init__(self, device: str, offset: int) -> None:
        self.device, self.offset, self.stop = device, offset, threading.Event()
        self.reads: list[float] = []
        self.syncs: list[float] = []
        self.threads = [threading.Thread(target=self.repeat, args=job)
                        for job in ((os.preadv, 0.1, self.reads), (os.pwritev, 1, self.syncs))]

    def repeat(self, call: Callable[[int, list[mmap.mmap], int], int], pause: float, waits: list[float]) -> None:
        fd, block = os.open(self.device, os.O_RDWR | os.O_DIRECT | os.O_DSYNC), mmap.mmap(-1, 4096)
        while not self.stop.wait(pause):
            start = time.monotonic()
            call(fd, [block], self.offset)
            waits.append(time.monotonic() - start)
        os.close(fd)

    def __enter__(self) -> "Neighbour":
        for thread in self.threads:
            thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop.set()
        for thread in self.threads:
            thread.join()

    def __str__(self) -> str:
        return " | ".join(f"{statistics.median(waits) * 1000:,.0f}, {max(waits) * 1000:,.0f} ms"
                          for waits in (self.reads, self.syncs))
