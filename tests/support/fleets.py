"""The two fleet servers as their operator sees them, for tests that treat them alike."""
from .hawkbit import Hawkbit
from .nebraska import APP_ID, Nebraska


class HawkbitFleet:
    def __init__(self, certificate=None):
        self.server = Hawkbit(certificate)

    def enrol(self, device, name):
        token = self.server.target(name).token = f"{name:0<32}"
        device.set("Hawkbit", URL=self.server.base, Id=name, TargetTokenFile=device.save(token.encode(), "token"))

    def has_met(self, name):
        return self.server.targets[name].polls > 0

    def release(self, version, full, delta):
        for name in self.server.targets:
            self.server.assign(name, {"full.bin": full, "delta.bin": delta})

    def verdicts(self, name):
        """The error numbers that it was closed with; 0 is a success."""
        return {0 if action.state == "finished" else entry.code or -1
                for action in self.server.targets[name].actions for entry in action.history if entry.kind == "closed"}

    def requests(self):
        return len(self.server.calls)


class NebraskaFleet:
    def __init__(self, certificate=None):
        self.server = Nebraska(certificate)

    def enrol(self, device, name):
        device.set("Omaha", URL=self.server.url, AppId=APP_ID, Id=name)

    def has_met(self, name):
        return name in self.server.instances

    def release(self, version, full, delta):
        self.server.release(version, full, delta)

    def verdicts(self, name):
        return {0 if state == "complete" else code or -1 for state, code, *_ in self.server.instances[name].results}

    def requests(self):
        return len(self.server.posts) + len(self.server.requests)


FLEETS = {"hawkbit": HawkbitFleet, "nebraska": NebraskaFleet}
