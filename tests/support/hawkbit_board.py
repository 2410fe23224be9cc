"""A device at version 1 that belongs to a hawkBit server, and the payloads of version 2."""
from .common import KIB, program
from .payloads import Payload, delta, full, noise

OLD, NEW = noise(256 * KIB, 2), noise(256 * KIB, 2)[:192 * KIB] + noise(64 * KIB, 3)
OPTIONS = {"version": "2", "compatible": "acme"}
FULL, DELTA = Payload(full("root", NEW), **OPTIONS), Payload(delta("root", OLD, NEW), **OPTIONS)


class Board:
    def __init__(self, device, hawkbit, name="board", **settings):
        self.device, self.hawkbit, self.name = device, hawkbit, name
        self.hooks = device.folder / "hooks"
        token = {"GatewayTokenFile": device.save(f"{hawkbit.gateway_token}\r\n".encode(), "token")}
        device.partition("root", len(NEW), OLD).set_version("1")
        device.set("Engine", Compatible="acme", Hooks=self.hooks).set("Network", Retries=0)
        device.set("Hawkbit", **{"URL": hawkbit.base, "Id": name} | token | settings)

    @property
    def target(self):
        return self.hawkbit.targets[self.name]

    def assign(self, *chunks, **options):
        return self.hawkbit.assign(self.name, *chunks or [{"full.bin": FULL}], **options)

    def poll(self, check=True):
        if not self.device.daemon:
            self.device.start()
        return self.device.ctl("poll", check=check)

    def start_poll(self, spawn):
        if not self.device.daemon:
            self.device.start()
        return spawn(program("update-enginectl"), f"--config={self.device.config}", "poll", env=self.device.env)

    def boot_update(self):
        self.device.set_version("2")
        self.device.reboot()

    def fall_back(self):
        self.device.set_version("1")
        self.device.reboot(Booted="A", Active="A", B="bad")

    def finish(self):
        """From the reboot to the round after the health check."""
        self.boot_update()
        self.device.ctl("mark-good")
        self.poll()

    def hook(self, stage, script):
        self.hooks.mkdir(exist_ok=True)
        (self.hooks / "app").write_text(f'#!/bin/sh\n[ "$1" = {stage} ] || exit 0\n{script}\n')
        (self.hooks / "app").chmod(0o755)
