"""Calls src/boot through tests/boot/boot-driver.c."""
import json
import os

from .common import BUILD, run

DRIVER = BUILD / "tests/boot-driver"


class Driver:
    def __init__(self, loader, booted="A", extra=""):
        self.loader, self.booted, self.extra = loader, booted, extra
        self.prefix, self.environment = [], dict(os.environ)

    def skip_leak_check(self):
        """It takes longer than all the rest of a call."""
        self.environment["ASAN_OPTIONS"] = os.environ.get("ASAN_OPTIONS", "") + ":detect_leaks=0"

    def argv(self, *arguments):
        config = self.loader.folder.with_suffix(".conf")
        config.write_text(self.loader.config(self.booted) + self.extra)
        return [*self.prefix, *self.loader.prefix, DRIVER, config, *arguments]

    def __call__(self, *arguments):
        """Returns the state after the verb, if there is one."""
        return json.loads(run(*self.argv(*arguments), env=self.environment).stdout)

    def brief(self, *arguments):
        state = self(*arguments)
        return state["active"], state["A"], state["B"]

    def snapshot(self):
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in self.loader.files() if path.exists()}

    def refuses(self, *arguments):
        """Returns the error, having seen that nothing was written."""
        before = self.snapshot()
        result = run(*self.argv(*arguments), env=self.environment, check=False)
        assert result.returncode == 1, result.stdout
        assert self.snapshot() == before
        return result.stderr

    def reboot(self):
        self.booted = self.loader.boot()
        return self.booted

    def warnings(self):
        return "\n".join(self()["warnings"])
