"""A virtual machine without a network. QEMU exits at every reboot, so that the tests see each one."""
import base64
import json
import socket
import subprocess
import time

TIMEOUT = 600


class Machine:
    def __init__(self, folder, firmware):
        self.folder, self.firmware = folder, firmware
        self.process = self.port = None
        (folder / "console.log").touch()

    def power_on(self):
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self.process = subprocess.Popen([
                "qemu-system-x86_64", "-machine", "pc", "-m", "512", "-nodefaults", "-display", "none", "-no-reboot",
                *self.firmware,
                "-drive", f"if=none,id=disk,format=raw,file={self.folder}/disk,cache.no-flush=on",
                "-device", "nvme,drive=disk,serial=1",
                "-chardev", f"file,id=console,path={self.folder}/console.log,append=on", "-serial", "chardev:console",
                "-chardev", f"socket,id=agent,fd={theirs.fileno()}", "-serial", "chardev:agent",
            ], pass_fds=[theirs.fileno()])
            ours.settimeout(TIMEOUT)
            self.port = ours.makefile("rwb")

    def boot(self):
        self.power_on()
        # The firmware writes to this port too.
        assert any(line.endswith(b"ready\n") for line in self.port), f"no boot; see {self.folder}/console.log"

    def boot_until_it_reboots(self):
        """Returns what the console showed."""
        start = (self.folder / "console.log").stat().st_size
        self.power_on()
        self.wait_for_reboot()
        return (self.folder / "console.log").read_bytes()[start:].decode(errors="replace")

    def wait_for_reboot(self):
        self.port.read()
        assert self.process.wait(TIMEOUT) == 0

    def send(self, script):
        self.port.write(base64.b64encode(script.encode()) + b"\n")
        self.port.flush()

    def reboot(self):
        self.send("systemctl reboot")
        self.wait_for_reboot()

    def cut_power(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def run(self, script, status=0):
        """Returns the output. A status of None stands for any failure."""
        self.send(script)
        code, _, output = self.port.readline().partition(b" ")
        output = base64.b64decode(output).decode(errors="replace")
        print(f"$ {script}\n{output}")
        assert int(code) != 0 if status is None else int(code) == status, f"{script}: status {code}\n{output}"
        return output

    def status(self):
        return json.loads(self.run("update-enginectl status --json"))

    def wait_for(self, condition):
        deadline = time.monotonic() + TIMEOUT
        while not condition(status := self.status()):
            assert time.monotonic() < deadline, status
            time.sleep(2)
        return status
