"""The ways to get the new image of a pair onto a target: dd, SWUpdate, RAUC and ours."""
import contextlib
import hashlib
import subprocess
import time
from pathlib import Path
from typing import Any, Iterator

from benchlib import (CACHE, WORK, Result, background, bus, common, made, new_device, proc_number, served, shell,
                      timed)

SW_DESCRIPTION = """software = {{ version = "1"; hardware-compatibility = ["1"]; bootloader_transaction_marker = false;
bootloader_state_marker = false; images: ({{ filename = "root.zst"; device = "{target}"; type = "raw";
compressed = "zstd"; installed-directly = true; sha256 = "{digest}"; }}); }}"""
RAUC_SYSTEM = """[system]\ncompatible=bench\nbootloader=noop\nmountprefix={work}/rauc\nstatusfile={work}/rauc-status
[keyring]\npath={cache}/certificate.pem\ncheck-purpose=any
[slot.root.0]\ndevice={source}\ntype=raw\nbootname=A\n[slot.root.1]\ndevice={target}\ntype=raw\nbootname=B\n"""


class Installers:
    """What each updater takes is made once, and kept."""

    def __init__(self, pair: Path, source: str, target: str) -> None:
        self.source, self.target, self.image = source, target, pair / "new/root.img"
        made("certificate.pem", "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=bench -days 3650 -keyout key.pem "
             "-addext keyUsage=digitalSignature,keyCertSign -addext extendedKeyUsage=emailProtection -out out")
        create = ('"$1" create --key key.pem --new root="$2" -o out "${@:3}"', common.program("update-payload"),
                  self.image)
        self.full = made("full.bin", *create)
        self.encrypted = made("encrypted.bin", *create, "--encrypt-to=certificate.pem")
        self.xz = made("xz.bin", *create, "--android")
        self.delta = made("delta.bin", *create, f"--old=root={pair}/old/root.img")
        self.bundle = made("bundle.raucb", r'cp "$1" stage; printf "[update]\ncompatible=bench\n[bundle]\n'
                           r'format=plain\n[image.root]\nfilename=root.img\n" >stage/manifest.raucm; '
                           "rauc bundle --cert certificate.pem --key key.pem stage out", self.image)
        digest = hashlib.sha256(made("root.zst", 'zstd -9 "$1" -o out', self.image).read_bytes()).hexdigest()
        (CACHE / "sw-description").write_text(SW_DESCRIPTION.format(target=target, digest=digest))
        shell("openssl cms -sign -in sw-description -out sw-description.sig -signer certificate.pem -inkey key.pem "
              "-outform DER -nosmimecap -binary; "
              "ls -U sw-description sw-description.sig root.zst | cpio -o -H crc >root.swu")

    def dd(self) -> Result:
        return timed("dd", f"if={self.image}", f"of={self.target}", "bs=4M", "conv=fsync")

    def swupdate(self) -> Result:
        return timed("sh", "-ec", 'TMPDIR=$0 swupdate -i "$1" -k "$2" -H bench:1 -B none; sync "$3"', WORK,
                     CACHE / "root.swu", CACHE / "certificate.pem", self.target)

    def rauc(self) -> Result:
        config = WORK / "system.conf"
        config.write_text(RAUC_SYSTEM.format(work=WORK, cache=CACHE, source=self.source, target=self.target))
        with contextlib.closing(bus.Bus()) as private:
            env = "env", f"DBUS_SYSTEM_BUS_ADDRESS={private.address}"
            with background(*env, "rauc", "service", f"--conf={config}", "--override-boot-slot=A",
                            stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as service:
                common.run(*env, "gdbus", "wait", "--system", "de.pengutronix.rauc")
                seconds, _ = timed(*env, "rauc", "install", self.bundle)
                return seconds, proc_number(f"/proc/{service.pid}/status", "VmHWM")

    def sideload(self, payload: Path, **settings: object) -> Result:
        return timed(*new_device(self.source, self.target).set("Engine", **settings).sideload_argv(payload))

    @contextlib.contextmanager
    def daemon(self, user: str = "root") -> Iterator[tuple[Any, str]]:
        device = new_device(self.source, self.target).set("Network", User=user)
        with served(self.full) as url, contextlib.redirect_stdout(None), contextlib.closing(device):
            device.start()
            yield device, url

    def over_http(self, user: str = "root") -> Result:
        """A child counts with the memory that it shares with nobody."""
        with self.daemon(user) as (device, url):
            pid, child_memory, start = device.daemon.pid, 0, time.monotonic()
            client = device.begin(url)
            time.sleep(0.3)
            for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
                child_memory += proc_number(f"/proc/{child}/smaps_rollup", "Private_(?:Clean|Dirty)")
            assert client.completion() == 0 and bool(child_memory) == (user != "root")
            return time.monotonic() - start, proc_number(f"/proc/{pid}/status", "VmHWM") + child_memory
