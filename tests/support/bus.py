"""A private dbus-daemon, and a connection that records the engine's signals."""
import collections
import os
import subprocess
import tempfile
import time

from jeepney import DBusAddress, HeaderFields, MatchRule, MessageType, message_bus, new_method_call
from jeepney.io.blocking import open_dbus_connection

from .common import SOURCE, TIMEOUT

NAME = "org.updateengine.UpdateEngine1"
PATH = "/org/updateengine/UpdateEngine1"
IDLE, CHECKING, DOWNLOADING, VERIFYING, FINALIZING, NEED_REBOOT, CLEANUP = 0, 2, 3, 4, 5, 6, 11

CONFIG = """<busconfig><listen>unix:path={folder}/socket</listen><auth>EXTERNAL</auth><servicedir>{folder}</servicedir>
<policy context="default"><allow user="*"/><allow own="*"/><allow send_destination="*" eavesdrop="true"/>
<allow eavesdrop="true"/></policy><includedir>{folder}</includedir></busconfig>"""

Signal = collections.namedtuple("Signal", "member body time")


class BusError(Exception):
    def __init__(self, name, message=""):
        super().__init__(f"{name}: {message}")
        self.name, self.message = name.rpartition(".")[2], message


class Bus:
    def __init__(self, network_user=None):
        """With the policy that we ship for that user."""
        # Not below tmp_path: a socket's path is short, and other users must reach this one.
        self._folder = tempfile.TemporaryDirectory(prefix="bus-")
        self.folder = self._folder.name
        os.chmod(self.folder, 0o755)
        with open(f"{self.folder}/config", "w") as file:
            file.write(CONFIG.format(folder=self.folder))
        if network_user:
            with open(f"{self.folder}/network.conf", "w") as file:
                file.write((SOURCE / "dbus/update-engine-network.conf.in").read_text().replace("@user@", network_user))
        self.process = subprocess.Popen(["dbus-daemon", f"--config-file={self.folder}/config", "--print-address"],
                                        stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        assert self.process.stdout.readline()
        self.address = f"unix:path={self.folder}/socket"

    def close(self):
        self.process.terminate()
        self.process.communicate()
        self._folder.cleanup()


class Client:
    def __init__(self, bus):
        self.connection = open_dbus_connection(bus.address, enable_fds=True)
        self.signals = []
        self.calls = []
        self.send(message_bus.AddMatch(MatchRule(type="signal", path=PATH)))

    def receive(self, timeout=TIMEOUT):
        message = self.connection.receive(timeout=timeout)
        if message.header.message_type == MessageType.method_call:
            self.calls.append(message)
        elif message.header.fields.get(HeaderFields.path) == PATH:
            self.signals.append(Signal(message.header.fields[HeaderFields.member], message.body, time.monotonic()))
        return message

    def send(self, message):
        serial = next(self.connection.outgoing_serial)
        self.connection.send(message, serial=serial)
        while (reply := self.receive()).header.fields.get(HeaderFields.reply_serial) != serial:
            pass
        if reply.header.message_type == MessageType.error:
            raise BusError(reply.header.fields[HeaderFields.error_name], *reply.body)
        return reply.body[0] if len(reply.body) == 1 else reply.body

    def call(self, member, signature=None, *body, interface=NAME):
        return self.send(new_method_call(DBusAddress(PATH, NAME, interface), member, signature, body))

    def try_call(self, member):
        """For an attempt that may be over already."""
        try:
            self.call(member)
        except BusError as error:
            assert error.name == "NothingToDo"

    def properties(self):
        values = self.call("GetAll", "s", NAME, interface="org.freedesktop.DBus.Properties")
        return {name: value for name, (_, value) in values.items()}

    def __getitem__(self, name):
        return self.properties()[name]

    def has_daemon(self):
        return self.send(message_bus.NameHasOwner(NAME))

    def bodies(self, member):
        return [signal.body for signal in self.signals if signal.member == member]

    def completion(self):
        """Waits for the end of the attempt that was started last."""
        deadline = time.monotonic() + TIMEOUT
        while not (codes := self.bodies("PayloadApplicationComplete")):
            assert time.monotonic() < deadline, "the attempt does not end"
            self.receive()
        self.properties()
        assert self.bodies("PayloadApplicationComplete") == codes[:1]
        return codes[0][0]

    def begin(self, member, signature=None, *body):
        self.properties()
        self.signals.clear()
        self.call(member, signature, *body)

    def serve(self, name):
        """Takes a name, to play another service."""
        self.send(message_bus.RequestName(name))

    def next_call(self):
        while not self.calls:
            self.receive()
        return self.calls.pop(0)
