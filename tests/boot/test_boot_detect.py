"""Finding the running slot, in a mount namespace with its own kernel command line or root."""
import os
import shlex

import pytest
from support.boot_driver import Driver
from support.bootloaders import Exec, Grub, SystemdBoot
from support.common import needs_root, run

pytestmark = needs_root


class Machine:
    def __init__(self, folder, kind=Grub):
        self.folder, self.steps = folder, []
        self.slots = {slot: folder / f"slot-{slot}" for slot in "AB"}
        for path in self.slots.values():
            run("mkfs.ext2", "-q", path, "1M")
        self.boot = Driver(kind(folder / "loader"), booted=None)
        self.boot.skip_leak_check()
        self.names = ""

    def cover(self, path, source):
        self.steps.append(shlex.join(["mount", "--bind", str(source), path]))

    def enter(self, *mount_arguments):
        """Makes that file system the root, with this machine's folders in it."""
        root = self.folder / "root"
        root.mkdir()
        self.steps.append(shlex.join(["mount", *map(str, mount_arguments), str(root)]))
        self.steps.append(f'for d in /*; do [ ! -d "$d" ] || mount --mkdir --rbind "$d" "{root}$d"; done')
        self.steps.append(f'set -- chroot {root} "$@"')

    def start(self, command_line):
        (self.folder / "cmdline").write_text(command_line + "\n")
        steps = [f"mount --bind {self.folder}/cmdline /proc/cmdline", *self.steps, 'exec "$@"']
        self.boot.prefix = ["unshare", "--mount", "sh", "-ec", "\n".join(steps), "sh"]
        self.boot.extra = f"{self.names}[Partition root]\nA={self.slots['A']}\nB={self.slots['B']}\n"
        return self.boot()["booted"]


@pytest.mark.parametrize("command_line, slot", [
    ("quiet update_engine.slot=B ro", "B"),
    ("rauc.slot=A", "A"),
    ("rauc.slot=system1", "B"),
    ("androidboot.slot_suffix=_b", "B"),
    ('note="x rauc.slot=B" "update_engine.slot=a"', "A"),
    ("rauc.slot=B update_engine.slot=B", "B"),
])
def test_command_line(tmp_path, command_line, slot):
    machine = Machine(tmp_path)
    machine.names = "Names=system0 system1\n"
    assert machine.start(command_line) == slot


@pytest.mark.parametrize("command_line, reason", [
    ("quiet xrauc.slot=A", "names none"),
    ("rauc.slot=R", "rauc.slot=R names neither"),
    ("rauc.external rauc.slot=A", "rauc.external names neither"),
    ("rauc.slot=A update_engine.slot=B", "rauc.slot=A means A, but update_engine.slot=B means B"),
])
def test_doubt_refuses_every_change(tmp_path, command_line, reason):
    machine = Machine(tmp_path)
    assert machine.start(command_line) == ""
    assert reason in machine.boot()["doubt"]
    for verb in "mark-good", "give-up", "mark-bad", "activate", "prefer":
        assert reason in machine.boot.refuses(verb, "B")


def test_root_device(tmp_path, loop_device):
    machine = Machine(tmp_path)
    device = loop_device(machine.slots["B"])
    machine.enter(device)
    assert machine.start("quiet") == "B"
    machine.slots["B"] = device
    assert machine.start("quiet") == "B"
    assert machine.start("update_engine.slot=A") == ""
    assert f"/ on {device} means B" in machine.boot.refuses("mark-bad", "B")


def test_root_on_a_device_mapper_stack(tmp_path, loop_device):
    """Sysfs is played, since not every kernel has dm-verity. The VM test has the real thing."""
    machine = Machine(tmp_path)
    mapped = loop_device(machine.slots["A"])
    machine.slots = {"A": tmp_path / "absent", "B": loop_device(machine.slots["B"])}
    top, bottom = (f"{os.major(n)}:{os.minor(n)}" for n in (os.stat(p).st_rdev for p in (mapped, machine.slots["B"])))
    for upper, lower in (top, "254:9"), ("254:9", bottom):
        (tmp_path / "block" / upper / "slaves/lower").mkdir(parents=True)
        (tmp_path / "block" / upper / "slaves/lower/dev").write_text(lower + "\n")
    machine.cover("/sys/dev/block", tmp_path / "block")
    machine.enter(mapped)
    assert machine.start("root=/dev/mapper/root") == "B"


def test_root_parameter_behind_an_overlay(tmp_path, loop_device):
    machine = Machine(tmp_path)
    machine.enter("-t", "tmpfs", "overlay")
    assert machine.start(f"root={loop_device(machine.slots['B'])}") == "B"


def test_program_knows(tmp_path):
    machine = Machine(tmp_path, Exec)
    assert machine.start("quiet") == ""
    machine.boot.loader.path.write_text(Exec.script.replace("*) exit 1", "get-current) echo B; exit"))
    assert machine.start("quiet") == "B"


@pytest.mark.parametrize("entry", ["slot-b.conf", "slot-b+3.conf", "slot-b+2-1.conf", "slot-b"])
def test_efi_variables(tmp_path, entry):
    machine = Machine(tmp_path, SystemdBoot)
    variables = tmp_path / "firmware/efi/efivars"
    variables.mkdir(parents=True)
    for name in "LoaderEntrySelected", "LoaderEntryDefault":
        (variables / f"{name}-4a67b082-0a4c-41cf-b6c7-440b29bb8c4f").write_bytes(
            b"\6\0\0\0" + f"{entry}\0".encode("utf-16-le"))
    machine.cover("/sys/firmware", tmp_path / "firmware")
    assert machine.start("quiet") == "B"
    assert "LoaderEntryDefault pins" in machine.boot.warnings()
