"""A disk that writes as slowly as flash: a FUSE file for a loop device to sit on."""
import contextlib
import ctypes
import errno
import multiprocessing
import os
import stat
import struct
import time
from pathlib import Path
from typing import Iterator

from benchlib import MIB, common

FORGET, GETATTR, OPEN, READ, WRITE, STATFS, RELEASE, FSYNC, FLUSH, INIT = 2, 3, 14, 15, 16, 17, 18, 20, 25, 26
INTERRUPT, FALLOCATE = 36, 43
BIG_WRITES, MAX_PAGES, DIRECT_IO = 1 << 5, 1 << 22, 1
REQUEST_HEADER = TRANSFER_HEADER = 40


class Medium:
    """It does one request at a time, in the order they came. A write takes its bytes' time or one command's, whichever
    is longer; a flush, or zeroing a range, takes one command's. Reads are not slowed."""

    def __init__(self, backing: Path, bytes_per_second: float, writes_per_second: float, can_zero: bool) -> None:
        self.fd = os.open(backing, os.O_RDWR)
        self.rate, self.command, self.can_zero = bytes_per_second, 1 / writes_per_second, can_zero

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
        if opcode in (RELEASE, FLUSH, FSYNC):
            return b"", self.command * (opcode == FSYNC)
        if opcode in (READ, WRITE):
            offset, size = struct.unpack_from("<8xQI", body)
            if opcode == READ:
                return os.pread(self.fd, size, offset), 0
            os.pwrite(self.fd, body[TRANSFER_HEADER:], offset)
            return struct.pack("<I4x", size), max(size / self.rate, self.command)
        if opcode == FALLOCATE and self.can_zero:
            offset, size = map(ctypes.c_int64, struct.unpack_from("<8x2Q", body))
            punch_hole = 3
            return errno.EIO if ctypes.CDLL(None).fallocate64(self.fd, punch_hole, offset, size) else b"", self.command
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
