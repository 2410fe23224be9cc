"""The Raspberry Pi's firmware and barebox, for bootloaders.py. tests/boot/stand-ins.c gives them their devices."""
import re
import shutil
import struct

from .bootloader import SLOTS, Bootloader, pairs
from .common import BUILD, KIB, SOURCE, run


def standing_in(files):
    """What to put before a command so that it opens those files in place of those paths."""
    script = ('export LD_PRELOAD="$0 $LD_PRELOAD" STAND_INS="$1" ASAN_OPTIONS="$ASAN_OPTIONS:verify_asan_link_order=0";'
              ' shift; exec "$@"')
    return ["sh", "-c", script, BUILD / "tests/libstand-ins.so", "\n".join(f"{a}={b}" for a, b in files.items())]


class Tryboot(Bootloader):
    """A model, after Raspberry Pi's documentation. The flag outlives the recorder's crashes, as it does a reset."""
    name, file_name, tries = "tryboot", "autoboot.txt", 1
    slots = {2: "A", 3: "B"}

    def __init__(self, folder, create=True):
        self.flags, self.partition, self.cmdline = folder / "flags", folder / "partition", folder / "cmdline"
        super().__init__(folder, create)
        self.stand_ins = {"/dev/vcio": self.flags, "/proc/cmdline": self.cmdline,
                          "/sys/firmware/devicetree/base/chosen/bootloader/partition": self.partition}
        self.prefix = standing_in(self.stand_ins)

    def config(self, booted=None):
        return super().config(booted) + f"Tries={self.tries}\n"

    def create(self):
        self.path.write_text("# vendor\n" + (SOURCE / "docs/examples/autoboot.txt").read_text())
        self.cmdline.write_text("watchdog.open_timeout=60 root=/dev/mmcblk0p5\n")
        self.power_off()
        self.spend("A")

    def choice(self, flag):
        data = self.path.read_bytes()
        assert len(data) <= 512
        passes, number = True, None
        for line in data.decode().splitlines():
            if line.startswith("["):
                passes = line == "[all]" or passes and flag and line == "[tryboot]"
            elif passes and line.startswith("boot_partition="):
                number = int(line.split("=")[1])
        return self.slots[number]

    def ready(self):
        return [self.choice(int(self.flags.read_text()) & 1)]

    def candidates(self):
        """Anybody can reboot with the flag. A slot that gave itself up keeps its number only while it runs."""
        gave_up = {self.slots[self.partition.read_bytes()[3]]} if " left=" in self.path.read_text() else set()
        return {self.choice(False)} | {self.choice(True)} - gave_up

    def spend(self, slot):
        self.flags.write_text(str(int(self.flags.read_text()) & ~1))
        self.partition.write_bytes(struct.pack(">I", 2 + SLOTS.index(slot)))

    def power_off(self):
        self.flags.write_text("0")

    def foreign(self):
        return [line for line in self.path.read_text().split("\n") if not re.match("$|boot_part|# update-engine", line)]


class Barebox(Bootloader):
    """The real barebox-state on the sample's layout, and a model of bootchooser."""
    name, file_name = "barebox", "state.dtb"
    targets = {"A": "bootstate.system0", "B": "bootstate.system1"}
    additions = '&state { serial@20 { reg = <0x20 0x80>; type = "string"; }; };'

    def __init__(self, folder, create=True):
        self.storage = folder / "partition"
        self.stand_ins = {"/dev/disk/by-partuuid/14367da7-c518-499f-9aad-e1f366692363": self.storage,
                          "/run/barebox-state.lock": "/dev/null", "/var/lock/barebox-state": "/dev/null"}
        self.prefix = standing_in(self.stand_ins)
        super().__init__(folder, create)

    def config(self, booted=None):
        return super().config(booted) + f"Path={shutil.which('barebox-state')}\nDeviceTree={self.path}\n"

    def create(self):
        run("dtc", "-o", self.path,
            input=f'/dts-v1/; /include/ "{SOURCE}/docs/examples/barebox-state.dtsi" {self.additions}')
        self.storage.write_bytes(bytes(12 * KIB))
        self.tool("-s", "serial=kept", "-s", "bootstate.system0.priority=22")

    def tool(self, *arguments):
        return run(*self.prefix, "barebox-state", "-i", self.path, *arguments).stdout

    def get(self):
        """Each slot's priority and attempts, and the lock."""
        state = pairs(self.tool("-d"))
        return {slot: (int(state[f"{name}.priority"]), int(state[f"{name}.remaining_attempts"]))
                for slot, name in self.targets.items()} | {"locked": int(state.get("bootstate.attempts_locked", 0))}

    def set(self, slot, priority, attempts):
        name = self.targets[slot]
        self.tool("-s", f"{name}.priority={priority}", "-s", f"{name}.remaining_attempts={attempts}")

    def ready(self):
        state = self.get()
        return sorted((slot for slot in SLOTS if all(state[slot])), key=lambda slot: -state[slot][0])

    def candidates(self):
        """reset_attempts revives whatever has a priority."""
        state = self.get()
        return {slot for slot in SLOTS if state[slot][0]}

    def spend(self, slot):
        state = self.get()
        if not state["locked"]:
            self.set(slot, state[slot][0], state[slot][1] - 1)

    def foreign(self):
        return self.tool("-g", "serial")


class LockingBarebox(Barebox):
    additions = Barebox.additions + '&{/state/bootstate} { attempts_locked@14 { reg = <0x14 4>; type = "uint32"; }; };'
