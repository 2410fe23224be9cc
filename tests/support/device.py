"""A device with file slots and the file back end, and its daemon."""
import json
import os
import shutil
import signal
import subprocess

from .bus import Bus, Client
from .common import MIB, TIMEOUT, assert_no_sanitizer_report, program, run, wait_for
from .payloads import key

JUNK = b"\xa5"


class Device:
    def __init__(self, folder, network_user=None):
        self.folder = folder
        self.disk = folder / "disk"
        self.disk.mkdir(parents=True)
        self.state = self.disk / "state"
        self.boot_file = self.disk / "boot"
        self.config = folder / "engine.conf"
        self.keys = folder / "keys"
        self.keys.mkdir()
        (self.keys / "trusted.pem").write_bytes(key().public_pem)
        self.boot_section = f"[Boot]\nPath={self.boot_file}\n"
        self.settings = ""
        self.slots = {}
        self.origins = {}
        self.stores = self.disk / "stores"
        self.running = {}
        self.env = dict(os.environ)
        self.bus = self.client = self.daemon = None
        self.log_file = folder / "daemon.log"
        self.boots = 0
        self.prefix = []
        self.programs = None  # the build with the daemon and the sideload, if it is not ours
        self.network_user = network_user
        self.set_boot()

    def partition(self, name="root", size=MIB, old=b""):
        """Slot A holds old, and everything else is junk."""
        self.slots[name] = [self.disk / f"{name}_a", self.disk / f"{name}_b"]
        self.running[name] = old.ljust(size, b"\x5a")
        self.slots[name][0].write_bytes(self.running[name])
        self.slots[name][1].write_bytes(JUNK * size)
        return self

    def one_copy(self, name="root", size=MIB, old=b""):
        self.origins[name] = self.disk / name
        self.origins[name].write_bytes(old.ljust(size, b"\x5a"))
        return self

    def fit(self, payload, **old):
        for name, image in payload.images.items():
            self.partition(name, max(len(image), len(old.get(name, b""))), old.get(name, b""))
        return payload

    def set(self, section, **values):
        self.settings += f"[{section}]\n" + "".join(f"{name}={value}\n" for name, value in values.items())
        return self

    def write_config(self):
        partitions = "".join(f"[Partition {name}]\nA={a}\nB={b}\n" for name, (a, b) in self.slots.items())
        partitions += "".join(f"[Partition {name}]\nDevice={path}\n[Snapshot]\nDirectory={self.stores}\n"
                              for name, path in self.origins.items())
        user = f"User={self.network_user}\n" if self.network_user and not self.programs else ""
        self.config.write_text(f"[Engine]\nStateDirectory={self.state}\nKeys={self.keys}\nOSRelease=os-release\n"
                               f"[Network]\nRetryDelay=10ms\n{user}{self.boot_section}{partitions}{self.settings}")
        return self.config

    def boot(self):
        return dict(line.split("=") for line in self.boot_file.read_text().split())

    def set_boot(self, **changes):
        state = self.boot() if changes else {"Booted": "A", "Active": "A", "A": "good", "B": "good", "BootId": "0"}
        self.boot_file.write_text("".join(f"{name}={value}\n" for name, value in (state | changes).items()))

    def reboot(self, **changes):
        """Comes up in the active slot, unless changes say otherwise."""
        self.stop()
        self.boots += 1
        self.set_boot(**{"Booted": self.boot()["Active"], "BootId": self.boots} | changes)
        return self.start()

    def set_version(self, version):
        """Of the system that runs, from the daemon's next start."""
        (self.folder / "os-release").write_text(f"IMAGE_VERSION={version}\n" if version else "")

    def use_loader(self, loader, slot, settings=""):
        """Plays a boot into a slot under one of bootloaders.py. A new boot ID for a real back end needs root."""
        self.stop()
        self.boots += 1
        self.boot_section = loader.config(booted=slot) + settings
        if loader.name == "file":
            self.boot_file = loader.path
            self.set_boot(Booted=slot, BootId=self.boots)
        else:
            boot_id = self.save(f"{self.boots}\n".encode(), "boot_id")
            self.prefix = ["unshare", "--mount", "sh", "-c",
                           f'mount --bind {boot_id} /proc/sys/kernel/random/boot_id && exec "$@"', "sh", *loader.prefix]
        return self

    def save(self, data, name="payload.bin"):
        (self.folder / name).write_bytes(getattr(data, "data", data))
        return self.folder / name

    def locate(self, source):
        return str(source if isinstance(source, (str, os.PathLike)) else self.save(source))

    def sideload_argv(self, source, *headers):
        return [program("update_engine_sideload", self.programs), f"--config={self.write_config()}",
                f"--payload={self.locate(source)}", "--headers=" + "\n".join(headers)]

    def sideload(self, source, *headers, flags=(), prefix=(), **options):
        """The result has the error number in .code."""
        options.setdefault("env", self.env)
        result = run(*self.prefix, *prefix, *self.sideload_argv(source, *headers), "--status_fd=1", *flags,
                     check=False, **options)
        reports = [line.split()[4] for line in result.stdout.splitlines() if "Error applying update" in line]
        result.code = int(reports[0]) if reports else 0
        assert result.returncode == (1 if reports else 0), result.stderr
        return result

    def connect(self, with_policy=True):
        if not self.bus:
            self.bus = Bus(self.network_user if with_policy else None)
            self.client = Client(self.bus)
            self.env["DBUS_SESSION_BUS_ADDRESS"] = self.env["DBUS_SYSTEM_BUS_ADDRESS"] = self.bus.address
        return self.client

    def start(self, *flags, prefix=(), **env):
        self.connect()
        with self.log_file.open("a") as log:
            argv = [*self.prefix, *prefix, program("update-engined", self.programs),
                    f"--config={self.write_config()}", *flags]
            self.daemon = subprocess.Popen(argv, stderr=log, env=self.env | env)
        wait_for(lambda: self.client.has_daemon() or self.daemon.poll() is not None, "the daemon")
        assert self.daemon.poll() is None, self.log()
        return self.client

    def stop(self, how=signal.SIGTERM):
        if self.daemon:
            daemon, self.daemon = self.daemon, None
            daemon.send_signal(how)
            try:
                status = daemon.wait(TIMEOUT)
            finally:
                daemon.kill()
            assert_no_sanitizer_report(self.log())
            assert status == (0 if how == signal.SIGTERM else -how), self.log()
            wait_for(lambda: not self.client.has_daemon(), "the name to go")

    def kill(self):
        self.stop(signal.SIGKILL)

    def close(self):
        try:
            self.stop()
        finally:
            if self.bus:
                print(self.log())
                self.client.connection.close()
                self.bus.close()

    def log(self):
        return self.log_file.read_text() if self.log_file.exists() else ""

    def begin(self, source, *headers, offset=0, size=0):
        if not self.daemon:
            self.start()
        self.client.begin("ApplyPayload", "sxxas", self.locate(source), offset, size, list(headers))
        return self.client

    def apply(self, source, *headers, **range):
        """Installs through the daemon, and returns the error number."""
        return self.begin(source, *headers, **range).completion()

    def ctl(self, *arguments, **options):
        return run(program("update-enginectl"), f"--config={self.write_config()}", *arguments, env=self.env, **options)

    def status(self):
        return json.loads(self.ctl("status", "--json").stdout)

    def lose_state(self):
        """In one step, since a running daemon answers a change in the folder by making its lock file again."""
        shutil.rmtree(self.state.rename(self.folder / "lost"))

    def saved(self, suffix):
        """The values in the state file whose key ends so."""
        lines = (self.state / "state").read_text().splitlines() if (self.state / "state").exists() else []
        return [line.split("=", 1)[1] for line in lines if line.split("=")[0].endswith(suffix)]

    def wait_for_checkpoint(self, operations, suffix=".next"):
        wait_for(lambda: sum(map(int, self.saved(suffix))) >= operations, "the checkpoint")

    def read(self, name, slot=1):
        with open(self.slots[name][slot], "rb") as file:
            return file.read()

    def assert_holds(self, *payloads):
        for payload in payloads:
            for name, image in payload.images.items():
                same = self.read(name) == image.ljust(len(self.running[name]), JUNK)
                assert same, f"{name} differs"
        self.assert_running_slot_intact()

    def assert_installed(self, *payloads):
        self.assert_holds(*payloads)
        assert self.boot().items() >= {"Booted": "A", "Active": "B", "A": "good", "B": "trial"}.items()

    def assert_running_slot_intact(self):
        intact = all(self.read(name, 0) == image for name, image in self.running.items())
        assert intact

    def assert_not_switched(self):
        self.assert_running_slot_intact()
        assert self.boot().items() >= {"Active": "A", "A": "good", "B": "bad"}.items()

    def assert_untouched(self):
        self.assert_running_slot_intact()
        assert self.boot().items() >= {"Active": "A", "A": "good", "B": "good"}.items()
        assert not any(len(self.read(name).strip(JUNK)) for name in self.slots)
