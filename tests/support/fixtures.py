import contextlib
import os
import shutil
import socket
import subprocess
from pathlib import Path

import pytest

from .common import run
from .device import Device
from .hawkbit import Hawkbit
from .server import Server

os.environ["PATH"] += ":/usr/sbin:/sbin"
for variable in list(os.environ):
    if variable.lower().endswith("_proxy") or variable.startswith("DBUS_") or variable == "UPDATE_ENGINE_CONFIG":
        del os.environ[variable]
# With these set, pytest explains a failed comparison by a full diff, which takes hours for an image.
for variable in "CI", "BUILD_NUMBER":
    os.environ.pop(variable, None)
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


@pytest.fixture
def network_user():
    """User= of [Network]. A module may override it."""
    return os.environ.get("UPDATE_ENGINE_NETWORK_USER")


@pytest.fixture
def new_device(tmp_path, mount, network_user):
    """Makes devices, and stops their daemons before anything is unmounted."""
    with contextlib.ExitStack() as stack:
        yield lambda name: stack.enter_context(contextlib.closing(Device(tmp_path / name, network_user)))


@pytest.fixture
def device(new_device):
    return new_device("device")


@pytest.fixture
def state_disk(device, mount):
    """Puts the state directory on a small file system of its own."""
    run("mkfs.ext4", "-q", "-b", 1024, "-m", 0, image := device.folder / "data.img", "4M")
    device.state = mount("-o", "loop", image, device.folder / "data") / "state"
    return device.state.parent


@pytest.fixture
def new_server():
    with contextlib.ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(contextlib.closing(Server(*arguments)))


@pytest.fixture
def server(new_server):
    return new_server()


@pytest.fixture
def hawkbit():
    with contextlib.closing(Hawkbit()) as server:
        yield server


@pytest.fixture
def free_port():
    """Ports that stay reserved: bound and never listened on, which lets a server with SO_REUSEADDR have them."""
    with contextlib.ExitStack() as stack:
        def reserve():
            holder = stack.enter_context(socket.socket())
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind(("127.0.0.1", 0))
            return holder.getsockname()[1]

        yield reserve


@pytest.fixture
def faked_clock():
    """The environment in which a program's wall clock starts at a date."""
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
    # The sanitizer's allocator must not ask the time: faketime would allocate to answer.
    options = "verify_asan_link_order=0:allocator_release_to_os_interval_ms=-1"
    return lambda date: {"LD_PRELOAD": str(library), "FAKETIME": f"@{date}{'' if ':' in date else ' 12:00:00'}",
                         "ASAN_OPTIONS": options}
