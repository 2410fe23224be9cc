"""The UEFI boot manager and EFI Boot Guard, as bootloaders.py describes them. The VM has the real ones."""
import struct
import zlib

from .bootloader import SLOTS, Bootloader
from .common import run

GLOBAL = "8be4df61-93ca-11d2-aa0d-00e098032b8c"


class Efi(Bootloader):
    """A folder in the form of efivarfs. Of the entries 0 and 0xC, neither is a slot's or boots."""
    name, file_name, tries = "efi", "efivars", 1
    labels = {"system0": "A", "system1": "B"}
    A, B = 0x1A, 2

    def create(self):
        self.path.mkdir()
        for number, label in (0, "Setup"), (self.A, "system0"), (self.B, "system1"), (0xC, "system10"):
            self.add(number, label)
        self.set(BootOrder=[self.A, 0xC, 0x999, 0], BootCurrent=[self.A])

    def variable(self, name):
        return self.path / f"{name}-{GLOBAL}"

    def add(self, number, label, active=True):
        self.variable(f"Boot{number:04X}").write_bytes(
            struct.pack("<IIH", 7, active, 4) + f"{label}\0".encode("utf-16-le") + b"\x7f\xff\4\0")

    def get(self, name):
        data = self.variable(name).read_bytes() if self.variable(name).exists() else b"\7\0\0\0"
        assert data[:4] == b"\7\0\0\0"
        return [number for number, in struct.iter_unpack("<H", data[4:])]

    def set(self, **lists):
        for name, numbers in lists.items():
            self.variable(name).unlink(missing_ok=True)
            if numbers:
                self.variable(name).write_bytes(struct.pack(f"<I{len(numbers)}H", 7, *numbers))

    def slot_of(self, number):
        path = self.variable(f"Boot{number:04X}")
        option = path.read_bytes()[4:] if path.exists() else b"\0"
        return option[0] & 1 and self.labels.get(option[6:].decode("utf-16-le").partition("\0")[0])

    def bootable(self):
        return [number for number in self.get("BootNext") + self.get("BootOrder") if self.slot_of(number)]

    def ready(self):
        return [self.slot_of(number) for number in self.bootable()]

    def spend(self, slot):
        self.set(BootCurrent=self.bootable()[:1], BootNext=[])

    def foreign(self):
        return ([number for number in self.get("BootOrder") if not self.slot_of(number)],
                {path.name: path.read_bytes() for path in self.path.glob("Boot0*")})


class EfiBootGuard(Bootloader):
    """Its own tools make and change the files, and show what they hold for others."""
    name, file_name, tries = "efibootguard", "boot", 1
    INSTALLED, TESTING, FAILED = 1, 2, 3

    def environment(self, slot):
        return self.path / f"slot-{slot.lower()}/BGENV.DAT"

    def create(self):
        for slot, revision in ("A", 1), ("B", 0):
            self.environment(slot).parent.mkdir(parents=True)
            run("bg_setenv", "--filepath", self.environment(slot), "--revision", revision, "--watchdog", 30,
                "--kernel", f"C:BOOT{slot}:linux.efi", "--args", f"update_engine.slot={slot}",
                "--uservar", f"vendor=for {slot}")

    def set(self, slot, **values):
        run("bg_setenv", "--filepath", self.environment(slot), "--preserve",
            *(f"--{key}={value}" for key, value in values.items()))

    def show(self, slot, *options):
        return run("bg_printenv", "--filepath", self.environment(slot), *options).stdout

    def get(self, slot):
        """Revision, ustate and in_progress. A file that the bootloader would reject has none."""
        data = self.environment(slot).read_bytes()
        if len(data) != 132104 or data[-4:] != struct.pack("<I", zlib.crc32(data[:-4])):
            return 0, 0, 0
        in_progress, ustate, revision = struct.unpack_from("<BBxxI", data, 1020)
        return revision, ustate, in_progress

    def choose(self):
        """The latest slot, its fallback, and the state of each. For want of a revision above 0, either is A."""
        states = {slot: self.get(slot) for slot in SLOTS}
        ranked = sorted((slot for slot in SLOTS if states[slot][0]), key=lambda slot: -states[slot][0])
        return *(ranked + ["A", "A"])[:2], states

    def peek(self):
        latest, fallback, states = self.choose()
        _, ustate, in_progress = states[latest]
        return fallback if in_progress or ustate == self.TESTING else latest

    def candidates(self):
        latest, fallback, states = self.choose()
        counted = states[latest][1] in (self.INSTALLED, self.TESTING)
        return {slot for slot in SLOTS if states[slot][0]} | {self.peek()} | ({fallback} if counted else set())

    def spend(self, slot):
        latest, _, states = self.choose()
        _, ustate, in_progress = states[latest]
        if ustate == self.TESTING and not in_progress:
            self.set(latest, ustate=self.FAILED, revision=0)
        elif ustate == self.INSTALLED and not in_progress:
            self.set(latest, ustate=self.TESTING)

    def foreign(self):
        return [self.show(slot, "--output", "kernel,kernelargs,watchdog_timeout,user") for slot in SLOTS]
