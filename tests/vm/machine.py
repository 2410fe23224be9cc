"""A virtual machine. QEMU exits at every reboot, so that the tests see each one."""
import base64
import json
import shlex
import socket
import subprocess
import time

TIMEOUT = 600
# Each has a second serial port, for the agent.
PC = "qemu-system-x86_64 -machine pc -serial chardev:console -serial chardev:agent".split()
ARM64 = """qemu-system-aarch64 -machine virt -cpu cortex-a53
    -serial chardev:console -device pci-serial,chardev=agent""".split()


class Machine:
    def __init__(self, folder, arguments, model=PC):
        self.folder, self.arguments, self.model = folder, arguments, model
        self.process = self.port = self.qmp = None
        (folder / "console.log").touch()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.cut_power()

    def power_on(self):
        ours, theirs = socket.socketpair()
        our_monitor, their_monitor = socket.socketpair()
        with ours, theirs, our_monitor, their_monitor:
            self.process = subprocess.Popen([
                *self.model, "-m", "512", "-nodefaults", "-display", "none", "-no-reboot", *self.arguments,
                "-drive", f"if=none,id=disk,format=raw,file={self.folder}/disk,cache.no-flush=on",
                "-device", "nvme,drive=disk,serial=1",
                "-chardev", f"file,id=console,path={self.folder}/console.log,append=on",
                "-chardev", f"socket,id=agent,fd={theirs.fileno()}",
                "-chardev", f"socket,id=qmp,fd={their_monitor.fileno()}", "-mon", "qmp,mode=control",
            ], pass_fds=[theirs.fileno(), their_monitor.fileno()])
            self.qmp = our_monitor.makefile("rw")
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

    def monitor(self, line):
        for command, arguments in ("qmp_capabilities", {}), ("human-monitor-command", {"command-line": line}):
            print(json.dumps({"execute": command, "arguments": arguments, "id": 1}), file=self.qmp, flush=True)
            answer = next(answer for answer in map(json.loads, self.qmp) if "id" in answer)
        assert answer["return"].strip() in ("", "OK"), answer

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

    def write(self, path, text):
        self.run(f"mkdir -p $(dirname {path}) && cat >{path} <<'END'\n{text}\nEND")

    def wait_until(self, script):
        self.run(f"timeout {TIMEOUT // 2} sh -c {shlex.quote(f'until {script}; do sleep 1; done')}")

    def log_of_last_run(self, unit):
        """The command that prints it."""
        invocation = self.run(f"journalctl -b -n 1 -o cat --output-fields=INVOCATION_ID UNIT={unit}")
        return f"journalctl -o cat _SYSTEMD_INVOCATION_ID={invocation}"

    def status(self):
        return json.loads(self.run("update-enginectl status --json"))

    def wait_for(self, condition):
        deadline = time.monotonic() + TIMEOUT
        while not condition(status := self.status()):
            assert time.monotonic() < deadline, status
            time.sleep(2)
        return status
