"""Nebraska's Omaha endpoint on loopback, with its state rules, and a record of what clients got wrong."""
import dataclasses
import re
import threading
from xml.etree import ElementTree

from .server import Handler, Server

APP_ID = "com.example.os"
NUMBER = "(0|[1-9][0-9]*)"
SEMVER = re.compile(rf"{NUMBER}\.{NUMBER}\.{NUMBER}(-[0-9A-Za-z.-]+)?(\+[0-9A-Za-z.-]+)?")
STATES = {(13, 1): "downloading", (14, 1): "downloaded", (800, 1): "installed",
          (3, 1): "complete", (3, 2): "complete", (3, 0): "error"}
UNDER_WAY = ("downloading", "downloaded", "installed")


def precedence(version):
    return tuple(map(int, SEMVER.fullmatch(version).groups()[:3]))


@dataclasses.dataclass
class Package:
    version: str
    codebase: str
    names: list
    floor: bool = False


@dataclasses.dataclass
class Instance:
    version: str
    state: str = "undefined"
    granted: str = None
    events: list = dataclasses.field(default_factory=list)   # the states that they led to
    results: list = dataclasses.field(default_factory=list)  # (state, error code, version, previous version)

    @property
    def in_progress(self):
        return self.state in ("granted", *UNDER_WAY)


class OmahaHandler(Handler):
    def do_POST(self):
        server = self.server
        body = self.rfile.read(int(self.headers["Content-Length"]))
        server.posts.append(body)
        status, headers, reply = server.before(self, body) or (200, {}, None)
        if reply is None:
            with server.lock:
                reply = server.answer(body) if self.path == "/v1/update/" else b""
            server.after(body)
        self.send_response(status)
        for name, value in ({"Content-Type": "text/xml", "Content-Length": len(reply)} | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(reply)


class Nebraska(Server):
    """One application with one group. It serves the payloads too, as any web server would."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.RequestHandlerClass = OmahaHandler
        self.url, self.track, self.lock = self.base + "/v1/update/", "stable", threading.Lock()
        self.packages, self.instances, self.posts, self.faults = [], {}, [], []
        self.policy = None  # the error with which the group's policy turns a check down
        self.before = lambda handler, body: None  # may return (status, headers, body) to answer in its place
        self.after = lambda body: None

    def release(self, version, *payloads, floor=False):
        """Points the channel to a new package. Payloads after the first are its extra files."""
        names = [f"{len(self.packages)}-{index}.bin" for index in range(len(payloads))]
        for name, payload in zip(names, payloads):
            self.publish(payload, "/files/" + name)
        self.packages.append(Package(version, self.base + "/files/", names, floor))
        return self.packages[-1]

    def answer(self, body):
        try:
            request = ElementTree.fromstring(body)
        except ElementTree.ParseError:
            self.faults.append("bad XML")
            return b""
        if request.get("protocol") != "3.0" or request.get("installsource") or request.find("os[@arch]") is None:
            self.faults.append("not the request of a device")
        response = ElementTree.Element("response", protocol="3.0", server="nebraska")
        ElementTree.SubElement(response, "daystart", elapsed_seconds="0")
        for app in request.findall("app"):
            reply = ElementTree.SubElement(response, "app", appid=app.get("appid"), status="ok")
            if error := self.answer_app(app, reply):
                reply.set("status", "error-" + error)
                ElementTree.SubElement(reply, "updatecheck", status="error-internal")
        return ElementTree.tostring(response)

    def answer_app(self, app, reply):
        if app.get("appid") != APP_ID or app.get("track") != self.track:
            return "failedToRetrieveUpdatePackageInfo"
        for event in app.findall("event"):
            self.take_event(app, event)
            ElementTree.SubElement(reply, "event", status="ok")
        return None if app.find("updatecheck") is None else self.check(app, reply)

    def take_event(self, app, event):
        """What it drops is acknowledged all the same."""
        instance = self.instances.get(app.get("machineid"))
        pair = int(event.get("eventtype")), int(event.get("eventresult"))
        if pair not in STATES or pair == (3, 1):
            self.faults.append(f"event {pair}")
        if pair == (3, 2) and event.get("previousversion", "") in ("", "0.0.0.0"):
            self.faults.append("no previous version")
        if pair in STATES and instance and instance.in_progress:
            instance.state = STATES[pair]
            instance.events.append(instance.state)
            if not instance.in_progress:
                instance.results.append((instance.state, int(event.get("errorcode", 0)), app.get("version"),
                                         event.get("previousversion")))

    def check(self, app, reply):
        name, version = app.get("machineid", ""), app.get("version", "")
        if not 0 < len(name) <= 50 or not SEMVER.fullmatch(version):
            self.faults.append("cannot register")
            return "instanceRegistrationFailed"
        instance = self.instances.setdefault(name, Instance(version))
        instance.version = version
        if instance.state in UNDER_WAY:
            return "updateInProgressOnInstance"
        if not self.packages:
            return "noPackageFound"
        if instance.state == "granted" and precedence(version) >= precedence(instance.granted):
            instance.state = "complete"
        newer = [p for p in self.packages if precedence(version) < precedence(p.version)
                 and (p.floor or p is self.packages[-1])]
        if not newer:
            ElementTree.SubElement(reply, "updatecheck", status="noupdate")
            return None
        if self.policy and instance.state != "granted":
            instance.state = "on hold"
            return self.policy
        instance.state, instance.granted = "granted", newer[0].version
        return self.offer(newer[0], ElementTree.SubElement(reply, "updatecheck", status="ok"))

    @staticmethod
    def offer(package, check):
        ElementTree.SubElement(ElementTree.SubElement(check, "urls"), "url", codebase=package.codebase)
        files = ElementTree.SubElement(ElementTree.SubElement(check, "manifest", version=package.version), "packages")
        for name in package.names:
            ElementTree.SubElement(files, "package", name=name, hash="", size="0", required="true")
