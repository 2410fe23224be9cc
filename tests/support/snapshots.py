"""What a device with one copy of a partition sees when it boots."""
from .common import program, run


def mount(device, *flags):
    """Runs the initramfs's program for the booted slot. Returns {partition: bytes}, or what it said in refusing."""
    (folder := device.folder / "mapped").mkdir(exist_ok=True)
    result = run(program("update-engine-map"), f"--config={device.write_config()}", f"--copy-to={folder}", *flags,
                 check=False, env=device.env)
    return result.stderr if result.returncode else {name: (folder / name).read_bytes() for name in device.origins}


def boot(device, slot=None):
    """Plays the bootloader and the initramfs, without starting the daemon."""
    device.stop()
    device.boots += 1
    device.set_boot(Booted=slot or device.boot()["Active"], BootId=device.boots)
    return mount(device)


def commit(device):
    """Marks the boot good, and returns how the cleanup ends."""
    client = device.client if device.daemon else device.start()
    client.call("MarkBootSuccessful")
    return cleanup(device)


def cleanup(device):
    said = run(program("update_engine_client"), "--merge", check=False, env=device.env).stdout
    return int(said.rpartition("(")[2].rstrip(")\n"))


def stored(device):
    return sum(path.stat().st_size for path in device.stores.glob("*"))
