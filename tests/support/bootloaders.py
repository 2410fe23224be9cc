"""Each boot back end's storage, made and read without the product's code.

    loader = BOOTLOADERS["grub"](folder)    slot A is good and B is bad
    loader.config(booted="A")               the [Boot] section
    loader.prefix                           what to put before a program that is to use it
    loader.files()                          the files that hold the state now; all lie in loader.folder
    loader.peek()                           the slot that would be booted now, or None; changes nothing
    loader.boot()                           the same, and spends a try as the bootloader would
    loader.candidates()                     every slot that could ever be booted, last resorts included

Kind(folder, create=False) reads a copy of such a folder. boot() follows the rules of RAUC's boot scripts, which are
the harshest: they spend a try on every boot.
"""
import re
import struct
import zlib

from .boards import Barebox, Tryboot
from .bootloader import SLOTS, Bootloader, pairs
from .common import KIB, MIB, SOURCE, run
from .uefi import Efi, EfiBootGuard


class File(Bootloader):
    name, file_name, tries = "file", "boot", 1

    def create(self):
        self.path.write_text("Booted=A\nActive=A\nA=good\nB=bad\nVendor=kept\n")

    def ready(self):
        state = pairs(self.path.read_text())
        # A slot on trial that is the one running has had its try.
        return [slot for slot in sorted(SLOTS, key=lambda slot: slot != state["Active"])
                if state[slot] == "good" or state[slot] == "trial" and state["Booted"] != slot]

    def spend(self, slot):
        state = pairs(self.path.read_text())
        if state["Booted"] != slot and state[state["Booted"]] == "trial":
            state[state["Booted"]] = "bad"
        state["Booted"] = slot
        self.path.write_text("".join(f"{key}={value}\n" for key, value in state.items()))

    def foreign(self):
        return pairs(self.path.read_text())["Vendor"]


class Grub(Bootloader):
    name, file_name, tries = "grub", "grubenv", 1

    def create(self):
        run("grub-editenv", self.path, "create")
        self.set(ORDER="A B", A_OK=1, A_TRY=0, B_OK=0, B_TRY=0, vendor="back\\slash\nB_TRY = 1")

    def get(self):
        return pairs(run("grub-editenv", self.path, "list").stdout)

    def set(self, **values):
        run("grub-editenv", self.path, "set", *(f"{key}={value}" for key, value in values.items()))

    def ready(self):
        env = self.get()
        return [slot for slot in env["ORDER"].split() if (env.get(f"{slot}_OK"), env.get(f"{slot}_TRY")) == ("1", "0")]

    def candidates(self):
        env = self.get()
        return {slot for slot in env["ORDER"].split() if env.get(f"{slot}_OK") == "1"}

    def spend(self, slot):
        self.set(**{f"{slot}_TRY": 1})

    def foreign(self):
        return self.get()["vendor"], self.get()["B_TRY "]


class ScriptedGrub(Grub):
    unloadable = ""

    def boot(self):
        """Runs the sample on a boot partition, with an echo in place of the kernel."""
        stub = f'function boot_slot {{\nif [ "$1" != "{self.unloadable}" ]; then echo "started=$1"; reboot; fi\n}}'
        script, count = re.subn(r"^function boot_slot \{.*?^\}", stub, (SOURCE / "docs/examples/grub.cfg").read_text(),
                                flags=re.MULTILINE | re.DOTALL)
        assert count == 1
        (self.folder / "grub.cfg").write_text(script)
        image, devices = self.folder.with_suffix(".img"), self.folder.with_suffix(".map")
        run("mkfs.ext2", "-qF", "-d", self.folder, image, "256k")
        devices.write_text(f"(hd0) {image}\n")
        output = run("grub-emu", "--device-map", devices, "--root", "hd0", "--directory", "/", input="").stdout
        run("debugfs", "-R", f"dump grubenv {self.path}", image)
        return re.search(r"started=(\w)", output)[1]


class UBoot(Bootloader):
    name, file_name, size = "uboot", "fw_env.config", 8 * KIB

    def __init__(self, folder, create=True):
        self.copies = [folder / "env0", folder / "env1"]
        super().__init__(folder, create)
        self.path.write_text("".join(f"{copy} 0 {self.size:#x}\n" for copy in self.copies))

    def create(self):
        text = "BOOT_ORDER=A\nBOOT_A_LEFT=3\nBOOT_B_LEFT=0\nbootcmd=run a; echo ${b}=c\n"
        for copy in self.copies:
            run("mkenvimage", "-r", "-s", self.size, "-o", copy, "-", input=text)

    def files(self):
        return self.copies

    def get(self):
        return pairs(run("fw_printenv", "-c", self.path).stdout)

    def set(self, **values):
        for key, value in values.items():
            run("fw_setenv", "-c", self.path, key, value)

    def ready(self):
        env = self.get()
        return [slot for slot in env["BOOT_ORDER"].split() if int(env[f"BOOT_{slot}_LEFT"], 16) > 0]

    def candidates(self):
        return set(self.get()["BOOT_ORDER"].split())

    def spend(self, slot):
        self.set(**{f"BOOT_{slot}_LEFT": int(self.get()[f"BOOT_{slot}_LEFT"], 16) - 1})

    def foreign(self):
        return self.get()["bootcmd"]


class SystemdBoot(Bootloader):
    """A model: Debian's package of bootctl would install a bootloader on this machine. The VM has the real one."""
    name, file_name = "systemd-boot", "esp"

    @property
    def entries(self):
        return self.path / "loader/entries"

    def create(self):
        self.entries.mkdir(parents=True)
        for letter, extension in ("a", "conf"), ("b", "inactive"):
            (self.path / f"linux-{letter}").write_text("kernel")
            (self.entries / f"slot-{letter}.{extension}").write_text(
                f"title Slot {letter}\nversion 6.1.0-{ord(letter)}\nlinux /linux-{letter}\noptions quiet\n")

    def menu(self):
        """(slot, path, tries left or None, tries done), from the top."""
        rows = []
        for path in self.entries.glob("slot-*.conf"):
            letter, left, done = re.fullmatch(r"slot-([ab])(?:\+(\d+)(?:-(\d+))?)?\.conf", path.name).groups()
            keys = dict(line.split(None, 1) for line in path.read_text().splitlines())
            assert (self.path / keys["linux"].lstrip("/")).exists()
            order = (0, keys["sort-key"], -int(keys["version"])) if "sort-key" in keys else (1,)
            rows.append(((left == "0", order, -ord(letter)), letter.upper(), path, left and int(left), int(done or 0)))
        return [row[1:] for row in sorted(rows)]

    def ready(self):
        return [slot for slot, _, left, _ in self.menu() if left != 0]

    def candidates(self):
        return {row[0] for row in self.menu()}

    def spend(self, slot):
        _, path, left, done = self.menu()[0]
        if left:
            path.rename(self.entries / f"slot-{slot.lower()}+{left - 1}-{done + 1}.conf")

    def foreign(self):
        return sorted(re.findall(r"^(?:title|linux|options) .*", "".join(
            path.read_text() for path in self.entries.iterdir()), re.MULTILINE))


class Gpt(Bootloader):
    name, file_name = "gpt", "disk"
    numbers = {"A": 2, "B": 4}

    def create(self):
        self.path.write_bytes(b"boot code".ljust(MIB // 8, b"\0"))
        run("cgpt", "create", self.path)
        run("cgpt", "boot", "-p", self.path)
        for number, kind, label in (1, "data", "STATE"), (2, "kernel", "KERN-A"), (4, "kernel", "KERN-B"):
            run("cgpt", "add", "-i", number, "-t", kind, "-l", label, "-b", 40 + 8 * number, "-s", 8, self.path)
        self.set("A", "-P", 1, "-S", 1, "-B", 1)

    def set(self, slot, *options):
        run("cgpt", "add", "-i", self.numbers[slot], *options, self.path)

    def get(self, slot):
        """Priority, tries and success."""
        bits = int(run("cgpt", "show", "-i", self.numbers[slot], "-A", self.path).stdout, 16)
        return bits & 15, bits >> 4 & 15, bits >> 8 & 1

    def ready(self):
        state = {slot: self.get(slot) for slot in SLOTS}
        return [slot for slot in sorted(SLOTS, key=lambda slot: -state[slot][0])
                if state[slot][0] and any(state[slot][1:])]

    def spend(self, slot):
        self.set(slot, "-T", max(self.get(slot)[1] - 1, 0))

    def foreign(self):
        table = re.sub(r"GUID:[\d,]+", "", run("sfdisk", "--dump", self.path).stdout)
        return self.path.read_bytes()[:512], re.sub(r', attrs=""| (?=")', "", table)


class AndroidMisc(Bootloader):
    name, file_name = "android-misc", "misc"

    def create(self):
        self.path.write_bytes(b"boot-recovery".ljust(16 * KIB, b"\x5a"))
        self.put(b"_a\0\0BCAB\x01\x5a\x01\0\x9f\0\0\0\0\0\0\0reserved")

    def get(self):
        block = self.path.read_bytes()[2048:2080]
        assert block[4:8] == b"BCAB" and block[28:] == struct.pack("<I", zlib.crc32(block[:28]))
        return bytearray(block[:28])

    def put(self, block):
        with self.path.open("r+b") as file:
            file.seek(2048)
            file.write(block + struct.pack("<I", zlib.crc32(block)))

    def ready(self):
        block = self.get()
        rank = {slot: (block[at] & 15, block[at] >> 7, block[at] >> 4 & 7)
                for slot, at in zip(SLOTS, (12, 14)) if block[at] & 0x70 and not block[at + 1] & 1}
        return sorted(rank, key=rank.get, reverse=True)

    def spend(self, slot):
        block, at = self.get(), 12 + 2 * SLOTS.index(slot)
        if not block[at] & 0x80:
            block[at] -= 0x10
            self.put(block)

    def foreign(self):
        data = self.path.read_bytes()
        return data[:2060], data[2064:2076], data[2080:]


class Exec(Bootloader):
    """A program as one would write it for RAUC, over a file of "primary, tries of A, tries of B"."""
    name, file_name, knows_trial = "exec", "backend", False
    script = """#!/bin/sh -e
state=${0%/*}/state
read -r primary A B vendor <"$state"
case $1 in
get-primary) echo "$primary"; exit ;;
get-state) if eval "[ \\$$2 -gt 0 ]"; then echo good; else echo bad; fi; exit ;;
set-primary) primary=$2; eval "$2=3" ;;
set-state) if [ "$3" = good ]; then eval "$2=3"; else eval "$2=0"; fi ;;
*) exit 1 ;;
esac
echo "$primary $A $B $vendor" >"$state.new"
sync "$state.new"
mv "$state.new" "$state"
sync "${0%/*}"
"""

    def create(self):
        self.path.write_text(self.script)
        self.path.chmod(0o755)
        (self.folder / "state").write_text("A 3 0 vendor\n")

    def files(self):
        return [self.folder / "state"]

    def get(self):
        return dict(zip(("primary", *SLOTS, "vendor"), (self.folder / "state").read_text().split()))

    def ready(self):
        state = self.get()
        return [slot for slot in sorted(SLOTS, key=lambda slot: slot != state["primary"]) if int(state[slot])]

    def spend(self, slot):
        state = self.get()
        state[slot] = str(int(state[slot]) - 1)
        (self.folder / "state").write_text(" ".join(state.values()) + "\n")

    def foreign(self):
        return self.get()["vendor"]


BOOTLOADERS = {kind.name: kind for kind in (File, Grub, UBoot, SystemdBoot, Gpt, AndroidMisc, Exec)}
BOOTLOADERS |= {kind.name: kind for kind in (Barebox, Tryboot, Efi, EfiBootGuard)}
