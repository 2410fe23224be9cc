import os
import shutil
import subprocess

import pytest

from .common import run

os.environ["PATH"] += ":/usr/sbin:/sbin"
for variable in list(os.environ):
    if variable.lower().endswith("_proxy") or variable.startswith("DBUS_") or variable == "UPDATE_ENGINE_CONFIG":
        del os.environ[variable]
# No test may reach the machine's own bus by accident.
os.environ["DBUS_SYSTEM_BUS_ADDRESS"] = os.environ["DBUS_SESSION_BUS_ADDRESS"] = "unix:path=/nonexistent"


@pytest.fixture(autouse=True)
def _remove_files(tmp_path):
    yield
    if not os.environ.get("UPDATE_ENGINE_KEEP_FILES"):
        shutil.rmtree(tmp_path, ignore_errors=True)


@pytest.fixture
def spawn():
    """Starts processes, and ends those that still run when the test is over."""
    processes = []

    def start(*argv, **options):
        processes.append(subprocess.Popen([str(a) for a in argv], **options))
        return processes[-1]

    yield start
    for process in reversed(processes):
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


@pytest.fixture
def loop_device():
    """Attaches files to loop devices for the length of the test."""
    devices = []

    def attach(path, *options):
        devices.append(run("losetup", "--find", "--show", *options, path).stdout.strip())
        return devices[-1]

    yield attach
    for device in devices:
        run("losetup", "--detach", device)


@pytest.fixture
def mount(loop_device):
    """Mounts file systems for the length of the test. The last argument is the folder, which is created."""
    folders = []

    def do_mount(*arguments):
        arguments[-1].mkdir(parents=True, exist_ok=True)
        run("mount", *arguments)
        folders.append(arguments[-1])
        return arguments[-1]

    yield do_mount
    for folder in reversed(folders):
        run("umount", "--lazy", folder)
