"""The power-cut harness itself: it must allow every state that a crash can leave, and no other."""
import errno
import sys

import pytest
from support.common import BLOCK, BUILD, KIB, MIB, needs_tool, run
from support.powercut import Failure, Recorder

SUBJECT = BUILD / "tests/powercut/powercut-subject"


def record(folder, *argv, check=True, fail=None, **options):
    recorder = Recorder(folder, fail=fail)
    result = run(*argv, cwd=folder, env=recorder.environment(), check=check, **options)
    return recorder.finish(), result


def record_python(folder, code):
    return record(folder, sys.executable, "-Sc", "from os import *\n" + code)[0]


def outcomes(recording, *paths, point=None):
    """What the files may hold after a cut at the point, or at the end."""
    found = set()
    for seed in range(150):
        recording.crash(len(recording.operations) if point is None else point, seed)
        contents = tuple(path.read_bytes() if path.exists() else None for path in paths)
        found.add(contents if len(paths) > 1 else contents[0])
    return found


@pytest.mark.parametrize("code, expected", [
    ("write(open('f', O_WRONLY), b'new')", {b"old", b"new"}),
    ("f = open('f', O_WRONLY); writev(f, [b'n', b'ew']); fdatasync(f)", {b"new"}),
    ("f = open('f', O_WRONLY); fsync(f); pwrite(dup(f), b'new', 0)", {b"old", b"new"}),
    ("write(open('f', O_WRONLY), b'new'); fsync(open('f', O_RDONLY))", {b"new"}),
    ("write(open('f', O_WRONLY), b'new'); fsync(open('.', O_RDONLY))", {b"old", b"new"}),
    ("write(open('f', O_WRONLY), b'new'); sync()", {b"new"}),
    ("write(open('f', O_WRONLY), b'one'); write(open('f', O_WRONLY), b'two')", {b"old", b"one", b"two"}),
    ("write(open('f', O_WRONLY), b'one'); write(open('f', O_WRONLY | O_SYNC), b'X')", {b"Xld", b"Xne"}),
    ("write(open('f', O_WRONLY | O_APPEND), b'er')", {b"old", b"old\0\0", b"older"}),
    ("truncate('f', 1)", {b"old", b"o"}),
    ("unlink('f')", {b"old", None}),
    ("unlink('f'); fsync(open('.', O_RDONLY))", {None}),
    ("write(open('t', O_WRONLY | O_CREAT), b'new'); rename('t', 'f')", {b"old", b"", b"\0\0\0", b"new"}),
    ("t = open('t', O_WRONLY | O_CREAT); write(t, b'new'); fsync(t); rename('t', 'f')", {b"old", b"new"}),
    ("t = open('t', O_WRONLY | O_CREAT); write(t, b'new'); fsync(t); rename('t', 'f'); fsync(open('.', 0))", {b"new"}),
])
def test_outcomes(tmp_path, code, expected):
    (tmp_path / "f").write_bytes(b"old")
    assert outcomes(record_python(tmp_path, code), tmp_path / "f") == expected


@pytest.mark.parametrize("flag", ["O_DIRECT", "O_SYNC"])
def test_a_write_tears_at_sectors(tmp_path, flag):
    (tmp_path / "f").write_bytes(bytes(BLOCK))
    recording = record_python(tmp_path, f"import mmap; m = mmap.mmap(-1, {BLOCK}); m.write(b'x' * {BLOCK})\n"
                              f"write(open('f', O_WRONLY | {flag}), m)")
    found = outcomes(recording, tmp_path / "f", point=recording.find("write")[0])
    assert len(found) > 5
    assert {data[at:at + 512] for data in found for at in range(0, BLOCK, 512)} == {bytes(512), b"x" * 512}
    assert (outcomes(recording, tmp_path / "f") == {b"x" * BLOCK}) == (flag == "O_SYNC")


def test_a_new_file_needs_its_directories_synced(tmp_path):
    recording = record_python(tmp_path, "mkdir('d'); f = open('d/f', O_WRONLY | O_CREAT); write(f, b'x')\n"
                              "fsync(f); fsync(open('d', 0)); fsync(open('.', 0))")
    assert [outcomes(recording, tmp_path / "d/f", point=point) for point in recording.find("sync")] == [
        {None, b"x"}, {None, b"x"}, {b"x"}]


def test_a_renamed_file_is_never_under_neither_name(tmp_path):
    (tmp_path / "a").write_bytes(b"x")
    recording = record_python(tmp_path, "rename('a', 'b'); open('a', O_CREAT)")
    assert outcomes(recording, tmp_path / "a", tmp_path / "b") == {(b"x", None), (None, b"x"), (b"", b"x")}


def test_a_sync_does_not_cover_writes_made_while_it_ran(tmp_path):
    (tmp_path / "f").write_bytes(b"0")
    recording = record_python(tmp_path, """
import threading
f = open('f', O_WRONLY)
syncer = threading.Thread(target=lambda: [fsync(f) for _ in range(50)])
syncer.start()
count = 0
while syncer.is_alive():
    count += 1
    pwrite(f, b'%09d' % count, 0)
""")
    raced = [point for point in recording.find("sync") if recording.operations[point - 1].offset < point - 1]
    if not raced:
        pytest.skip("no write fell inside a sync")
    assert len(outcomes(recording, tmp_path / "f", point=raced[0])) > 1


def test_shell_tools_are_recorded(tmp_path):
    (tmp_path / "f").write_bytes(b"x" * 3 * BLOCK)
    recording, _ = record(tmp_path, "sh", "-ec", "mkdir -p a/b; cat f > a/b/g; ln -s b/g a/l; ln f h; mv a c; "
                          "seq 5000 > n; sed -i s/1/2/ n; fallocate -p -o 4096 -l 4096 f; rm h")
    assert recording.find("zero", "*/f")
    recording.crash(0)
    assert [path.name for path in tmp_path.iterdir()] == ["f"]


def test_a_change_that_escapes_is_reported(tmp_path):
    (tmp_path / "f").write_bytes(b"old")
    with pytest.raises(AssertionError, match="/f'. escaped"):
        record_python(tmp_path, "import mmap; mmap.mmap(open('f', O_RDWR), 3).write(b'new')")


@needs_tool("sfdisk")
def test_libfdisk_is_recorded(tmp_path):
    (tmp_path / "disk").write_bytes(bytes(2 * MIB))
    recording, _ = record(tmp_path, "sfdisk", "--no-tell-kernel", "--no-reread", "disk", input="label: gpt\n,64K\n")
    assert recording.find("write", "*/disk")[-1] < recording.find("sync", "*/disk")[-1]


@needs_tool("fw_setenv")
def test_libubootenv_is_recorded(tmp_path):
    (tmp_path / "env").write_bytes(bytes(16 * KIB))
    (tmp_path / "config").write_text(f"{tmp_path}/env 0 0x4000\n")
    (tmp_path / "defaults").write_text("a=b\n")
    recording, _ = record(tmp_path, "fw_setenv", "-c", "config", "-f", "defaults", "name", "value")
    assert recording.find("write", "*/env")


def check_checkpoints(recording, folder):
    for _ in recording.crashes(40):
        done = int((folder / "checkpoint").read_bytes()) if (folder / "checkpoint").exists() else 0
        assert (folder / "slot").read_bytes().startswith(b"".join(bytes([n + 1]) * BLOCK for n in range(done)))
    assert done == 64 and (folder / "stdio").read_text() == "end".rjust(10000)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "slot").write_bytes(bytes(64 * BLOCK))
    return tmp_path


def test_a_sound_program_survives_and_a_sync_taken_out_is_caught(folder):
    recording, _ = record(folder, SUBJECT)
    assert {path.name for path in recording.opened_for_writing} == {"slot", "forks", "checkpoint.new", "stdio"}
    check_checkpoints(recording, folder)
    for pattern in "*/slot", "*/checkpoint.new":
        with pytest.raises((AssertionError, ValueError)):
            check_checkpoints(recording.without_syncs(pattern), folder)
    assert outcomes(recording.without_syncs(folder), folder / "checkpoint") > {b"64", None}


@pytest.mark.parametrize("failure, message, checkpoint", [
    (Failure("write", 9, errno.ENOSPC, "*/slot", onwards=True), "write: No space left", "8"),
    (Failure("sync", 2, errno.EIO, "*/slot"), "sync: Input/output error", "4"),
    (Failure("write", 1, errno.EIO, "*/stdio"), "stdio: Input/output error", "64"),
    (Failure("sync", 17, errno.EIO, "*/slot"), "", "64"),
])
def test_injected_failure(folder, failure, message, checkpoint):
    recording, result = record(folder, SUBJECT, fail=failure, check=False)
    assert message in result.stderr
    assert recording.failed == bool(message) == bool(result.returncode)
    assert (folder / "checkpoint").read_text() == checkpoint
