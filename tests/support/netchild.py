"""Finds a device's network children, and puts other programs in their place."""
import sys
from pathlib import Path

from .common import program, run, seeing, wait_for

USER = "nobody"


def has_gnutls():
    return "libssl.so" not in run("ldd", program("update-engine-network")).stdout


def children(device, role):
    """The folders in /proc of the daemon's children."""
    found = []
    for pid in Path(f"/proc/{device.daemon.pid}/task/{device.daemon.pid}/children").read_text().split():
        try:
            if Path(f"/proc/{pid}/cmdline").read_text().split("\0")[2:3] == [role]:
                found.append(Path(f"/proc/{pid}"))
        except OSError:
            pass
    return found


def child(device, role):
    return wait_for(lambda: children(device, role), f"a child to {role}")[0]


class StandIn:
    """Takes the place of update-engine-network, for the device's programs alone. At first it runs the real one."""

    def __init__(self, device):
        self.real, self.script = device.save(b"", "real-child"), device.save(b"", "stand-in")
        self.script.chmod(0o755)
        self.wrap("")
        path = program("update-engine-network")
        device.prefix = [*seeing(path, self.real), *seeing(self.script, path)]

    def wrap(self, variables):
        self.script.write_text(f'#!/bin/sh\n{variables} exec {self.real} "$@"\n')

    def play(self, role, code):
        """The code has the names of wire.py, and its setup. It then waits to be killed."""
        self.script.write_text(f"""#!{sys.executable} -BIS
import os, sys
if sys.argv[2] != {role!r}:
    os.execv({str(self.real)!r}, sys.argv)
sys.path.insert(0, {str(Path(__file__).parent)!r})
from wire import *
sys.path.pop(0)
setup = receive(SETUP)
{code}
receive(None)
""")
