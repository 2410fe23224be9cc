"""Power cuts: record what programs do to some folders, then put the folders into the state after a crash.

A kill keeps the page cache, and so hides a missing sync. This does not.

    recorder = Recorder(folder)                      # takes the folder as it is now to be durable
    run(program, ..., env=recorder.environment())    # any number of programs, threads and children
    recording = recorder.finish()                    # fails if replaying the log does not give the real files
    for crash in recording.crashes(20):              # $UPDATE_ENGINE_POWERCUT_POINTS overrides the 20
        ...                                          # the folder is now, in place, as after that crash

    recording.crash(point, seed)                     # one crash again, by the numbers that were printed
    recording.without_syncs("*/slot_b")              # as if the program lacked those syncs: a test must then fail
    recording.find("rename", "*/grubenv")            # the points just after those operations
    recording.opened_for_writing                     # resolved paths, also outside the folders
    Recorder(folder, fail=Failure("sync", 3, errno.EIO, "*/slot_b"))    # see also recording.failed
    Recorder(folder, slow_sync="*/slot_b")           # each sync of it takes a tenth of a second

What a crash may do:
- A write, hole punch or truncation is durable once an fsync or fdatasync of its file has returned that began after
  it. O_SYNC and O_DSYNC writes are durable at once; O_DIRECT ones are not. Until then it is lost, kept, or torn at
  512 bytes, each on its own, so a sector may end up with any of the versions written to it.
- A create, mkdir, link, unlink or rename is durable once its directory (for a rename, the new one) was synced;
  syncing the file is not enough. Until then it is lost or kept as a whole, whatever becomes of the file's data. One
  that is kept brings along the earlier ones on the same name.
- sync and syncfs cover everything.

Limits: the recorder (tests/powercut/) is preloaded, so it does not see static programs, mmap, io_uring, raw system
calls or loop devices; finish() tells when something escaped. stdio's writes count from the next fflush, fclose or
fsync. Owners, times and later mode changes are not replayed. Files are held in memory. Patterns are fnmatch ones
over whole resolved paths. Sockets, FIFOs and paths that match `ignore` (a daemon's log, say) are left alone.
Let the programs end before finish(): a SIGKILL can fall between a call and its log entry.
"""
import dataclasses
import math
import os
import random
import stat
import struct
import tempfile
from collections import defaultdict, namedtuple
from fnmatch import fnmatchcase
from pathlib import Path

from .common import BUILD

SECTOR = 512
# As in tests/powercut/journal.h.
KINDS = "open create link remove rename write zero resize contents sync-begin sync".split()
HEADER = struct.Struct("=9Q")
COUNTER = struct.Struct("=Q")

Event = namedtuple("Event", "position kind flag inode mode offset length path data")
Crash = namedtuple("Crash", "point seed")


@dataclasses.dataclass
class Failure:
    """Makes the nth (from 1) "write" or "sync" of watched files that match fail; with onwards, all later ones too."""
    call: str
    nth: int
    errno: int
    pattern: str
    onwards: bool = False

    def __str__(self):
        return f"{self.call}:{self.nth}{'+' * self.onwards}:{self.errno}:{self.pattern}"


@dataclasses.dataclass(eq=False)
class Node:
    """An inode as it first was: a file's bytes, a link's target, or a directory's {name: Node}."""
    mode: int
    initial: object


@dataclasses.dataclass
class Operation:
    kind: str
    path: str
    node: Node = None   # whose sync covers it; for a sync, None means all
    offset: int = 0     # for a sync, how many operations had completed when it began
    length: int = 0
    data: bytes = b""
    returned_at: float = math.inf  # for an O_SYNC write, the point from which it is durable
    names: dict = None  # {(directory, name): Node or None}


class Disk(dict):
    """The contents of each Node, after some operations."""

    def __missing__(self, node):
        self[node] = dict(node.initial) if stat.S_ISDIR(node.mode) else bytearray(node.initial)
        return self[node]

    def apply(self, operation, pieces=None):
        """pieces are the (start, end) parts of a write that arrive."""
        if operation.names:
            for (directory, name), node in operation.names.items():
                self[directory][name] = node
            return
        if operation.kind == "sync":
            return
        data, offset = self[operation.node], operation.offset
        if operation.kind == "resize":
            del data[operation.length:]
        if operation.kind != "zero":
            data.extend(bytes(max(0, offset + operation.length - len(data))))
        for start, end in [(offset, offset + operation.length)] if pieces is None else pieces:
            if operation.kind == "write":
                data[start:end] = operation.data[start - offset:end - offset]
            elif operation.kind == "zero":
                data[start:end] = bytes(max(0, min(end, len(data)) - start))

    def walk(self, path, directory):
        for name, node in self[directory].items():
            if node:
                yield f"{path}/{name}", node
                if stat.S_ISDIR(node.mode):
                    yield from self.walk(f"{path}/{name}", node)


def matches(path, patterns):
    return any(fnmatchcase(path, str(pattern)) for pattern in patterns)


def sectors(start, end):
    edges = [start, *range(start - start % SECTOR + SECTOR, end, SECTOR), end]
    return list(zip(edges, edges[1:]))


def read_events(log):
    position = COUNTER.size
    while position < len(log):
        kind, flag, device, inode, mode, offset, length, path_size, data_size = HEADER.unpack_from(log, position)
        path_at = position + HEADER.size
        end = path_at + path_size + data_size
        path = os.fsdecode(bytes(log[path_at:path_at + path_size]))
        yield Event(position, KINDS[kind], flag, (device, inode), mode, offset, length, path, log[end - data_size:end])
        position = end


class Tree:
    """The watched folders as they are now."""

    def __init__(self, folders, ignore):
        self.ignore = ignore
        self.inodes = {}
        self.roots = {folder: self._read(folder) for folder in folders}

    def entries(self, folder):
        return [entry for entry in os.scandir(folder) if not matches(entry.path, self.ignore)
                and (entry.is_symlink() or entry.is_dir() or entry.is_file())]

    def _read(self, path):
        status = os.lstat(path)
        if stat.S_ISDIR(status.st_mode):
            contents = {entry.name: self._read(entry.path) for entry in self.entries(path)}
        else:
            contents = os.fsencode(os.readlink(path)) if stat.S_ISLNK(status.st_mode) else Path(path).read_bytes()
        return self.inodes.setdefault((status.st_dev, status.st_ino), Node(status.st_mode, contents))

    def files(self, disk):
        return {path: node for folder, root in self.roots.items() for path, node in disk.walk(folder, root)
                if not matches(path, self.ignore)}

    def describe(self, disk):
        return {path: (stat.S_IFMT(node.mode), stat.S_ISDIR(node.mode) or disk[node])
                for path, node in self.files(disk).items()}

    def _empty(self, folder):
        for entry in self.entries(folder):
            if not entry.is_dir(follow_symlinks=False):
                os.unlink(entry.path)
                continue
            self._empty(entry.path)
            if not os.listdir(entry.path):
                os.rmdir(entry.path)

    def materialise(self, disk):
        for folder in self.roots:
            self._empty(folder)
        for path, node in self.files(disk).items():
            if stat.S_ISLNK(node.mode):
                os.symlink(bytes(disk[node]), path)
                continue
            if stat.S_ISDIR(node.mode):
                os.makedirs(path, exist_ok=True)
            else:
                Path(path).write_bytes(disk[node])
            os.chmod(path, stat.S_IMODE(node.mode))


class Interpreter:
    """Turns the log's paths and inode numbers, both of which get reused, into operations on Nodes."""

    def __init__(self, tree):
        self.tree = tree
        self.inodes = dict(tree.inodes)
        self.disk = Disk()
        self.operations = []
        self.beginnings = {}

    def _add(self, *arguments, **fields):
        self.operations.append(Operation(*arguments, **fields))
        self.disk.apply(self.operations[-1])

    def _locate(self, path):
        """(directory, name), or None where the directory is not one of ours."""
        for folder, node in self.tree.roots.items():
            if path.startswith(folder + "/"):
                *parents, name = path[len(folder) + 1:].split("/")
                for parent in parents:
                    node = node and self.disk[node].get(parent)
                return node and (node, name)
        return None

    def _change_name(self, event):
        place = self._locate(event.path)
        if not place or event.kind == "create" and event.path.endswith(" (deleted)"):
            return
        names = {place: None if event.kind == "remove" else self.inodes.get(event.inode)}
        if event.kind == "rename" and (source := self._locate(os.fsdecode(bytes(event.data)))):
            names = {source: self.disk[place[0]].get(place[1]) if event.flag else None, **names}
        self._add(event.kind, event.path, place[0], names=names)

    def _change_contents(self, event, node):
        old = bytes(self.disk[node]).ljust(event.length, b"\0")
        changed = [(a, b) for a, b in sectors(0, event.length) if old[a:b] != event.data[a:b]]
        if changed:
            start, end = changed[0][0], changed[-1][1]
            self._add("write", event.path, node, start, end - start, event.data[start:end])
        if len(self.disk[node]) != event.length:
            self._add("resize", event.path, node, length=event.length)

    def feed(self, event):
        if event.kind == "create":
            self.inodes[event.inode] = Node(event.mode, {} if stat.S_ISDIR(event.mode) else bytes(event.data))
        node = self.inodes.get(event.inode)
        if event.kind == "sync-begin":
            self.beginnings[event.position] = len(self.operations)
        elif event.kind == "open" or matches(event.path, self.tree.ignore):
            pass
        elif event.kind in ("create", "link", "remove", "rename"):
            self._change_name(event)
        elif event.kind == "sync" and (node or event.flag):
            self._add("sync", event.path, None if event.flag else node, self.beginnings[event.offset])
        elif node and event.kind == "contents":
            self._change_contents(event, node)
        elif node:
            self._add(event.kind, event.path, node, event.offset, event.length, event.data)
            if event.flag:
                # A sync of this write alone. The point between the two is a cut while the write is under way.
                self._add("sync", event.path, node)
                self.operations[-2].returned_at = len(self.operations)


class Recorder:
    def __init__(self, *folders, ignore=(), fail=None, slow_sync=""):
        self._tree = Tree([os.path.realpath(folder) for folder in folders], ignore)
        self._fail, self._slow_sync = fail, slow_sync
        self._log = tempfile.NamedTemporaryFile(prefix="powercut-", buffering=0)
        self._log.write(COUNTER.pack(0))

    def environment(self, base=None):
        """base, or our own environment, with what makes a program record."""
        base = os.environ if base is None else base
        library = BUILD / "tests/powercut/libpowercut.so"
        assert library.exists(), f"{library} was not built"
        return {**base, "LD_PRELOAD": str(library), "POWERCUT_LOG": self._log.name,
                "POWERCUT_FOLDERS": "\n".join(self._tree.roots), "POWERCUT_FAIL": str(self._fail or ""),
                "POWERCUT_SLOW_SYNC": self._slow_sync,
                "ASAN_OPTIONS": base.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0"}

    def finish(self):
        with self._log:
            log = memoryview(Path(self._log.name).read_bytes())
        events = list(read_events(log))
        interpreter = Interpreter(self._tree)
        for event in events:
            interpreter.feed(event)

        replayed = self._tree.describe(interpreter.disk)
        real = Tree(self._tree.roots, self._tree.ignore).describe(Disk())
        escaped = sorted(path for path in replayed.keys() | real.keys() if replayed.get(path) != real.get(path))
        assert not escaped, f"changes to {escaped} escaped the recorder"
        return Recording(self._tree, interpreter.operations, {Path(e.path) for e in events if e.kind == "open"},
                         bool(self._fail) and COUNTER.unpack_from(log)[0] >= self._fail.nth)


@dataclasses.dataclass(repr=False)
class Recording:
    """Point n lies after the first n operations, so the last point is len(operations)."""
    tree: Tree
    operations: list
    opened_for_writing: set
    failed: bool  # whether the Failure came to pass

    def find(self, kind, pattern="*"):
        """kind is create, link, remove, rename (by its new path), write, zero, resize or sync."""
        return [index + 1 for index, operation in enumerate(self.operations)
                if operation.kind == kind and matches(operation.path, [pattern])]

    def without_syncs(self, *patterns):
        """Also takes O_SYNC away from writes to those paths."""
        def weaken(operation):
            changes = {"offset": 0} if operation.kind == "sync" else {"returned_at": math.inf}
            return dataclasses.replace(operation, **changes) if matches(operation.path, patterns) else operation

        kept = [weaken(operation) for operation in self.operations]
        assert kept != self.operations, f"no sync matches {patterns}"
        return dataclasses.replace(self, operations=kept)

    def _fates(self, point, rng):
        """Yields, last first, the operations that leave a trace, with the pieces of those that are torn."""
        # All-or-nothing odds find a missing sync at once, where even odds would need luck.
        name_odds = rng.choice([0, 0.5, 1])
        data_odds = defaultdict(lambda: rng.choice([0, 0, 0.5, 0.9, 1]))
        synced = defaultdict(int)
        needed_names = set()
        for index in reversed(range(point)):
            operation = self.operations[index]
            durable = index < max(synced[operation.node], synced[None]) or operation.returned_at <= point
            if operation.kind == "sync":
                synced[operation.node] = max(synced[operation.node], operation.offset)
            elif operation.names:
                if durable or not needed_names.isdisjoint(operation.names) or rng.random() < name_odds:
                    needed_names.update(operation.names)
                    yield operation, None
            elif durable:
                yield operation, None
            else:
                odds = data_odds[operation.node]
                if 0 < odds < 1 and operation.kind != "resize" and rng.random() < 0.5:
                    pieces = sectors(operation.offset, operation.offset + operation.length)
                    yield operation, [piece for piece in pieces if rng.random() < odds]
                elif rng.random() < odds:
                    yield operation, None

    def crash(self, point, seed=0):
        """Puts the folders into one of the states that a power cut at the point can leave."""
        disk = Disk()
        for operation, pieces in reversed(list(self._fates(point, random.Random(f"{point} {seed}")))):
            disk.apply(operation, pieces)
        self.tree.materialise(disk)
        return Crash(point, seed)

    def crashes(self, count, seed=0):
        """Crashes at count points: the end, and others spread over the run, half of them next to a sync or a change
        of name, where the mistakes are. With more than there are points, each comes up, with several outcomes."""
        count = int(os.environ.get("UPDATE_ENGINE_POWERCUT_POINTS", count))
        rng = random.Random(seed)
        every = range(len(self.operations) + 1)
        delicate = sorted({index + side for index, operation in enumerate(self.operations) for side in (0, 1)
                           if operation.names or operation.kind == "sync"}) or every

        def spread(points, n):
            return [points[math.floor((i + rng.random()) * len(points) / n)] for i in range(n)]

        points = list(every) if count >= len(every) else [every[-1]]
        left = count - len(points)
        for point in sorted(points + spread(delicate, left // 2) + spread(every, left - left // 2)):
            crash = self.crash(point, rng.getrandbits(32))
            print(f"{crash} of {every[-1]}")
            yield crash
