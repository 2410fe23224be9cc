"""A device's hooks: shell scripts that note each question."""
LATER, NO = 75, 77


class Hooks:
    def __init__(self, device):
        self.folder, self.notes = device.folder / "hooks", device.folder / "questions"
        self.folder.mkdir()
        self.notes.touch()
        self.device = device.set("Engine", Hooks=self.folder)

    def write(self, name, text, mode=0o755):
        """Replaces the file at once, since it may be run at any time."""
        new = self.folder / ".new"
        new.write_text(text)
        new.chmod(mode)
        return new.rename(self.folder / name)

    def add(self, name="app", **stages):
        """Runs the commands given for a stage, and otherwise says go."""
        cases = "".join(f"{stage}) {commands};;\n" for stage, commands in stages.items())
        return self.write(name, f'#!/bin/sh\necho "{name} $1" >>{self.notes}\ncase $1 in\n{cases}esac\n')

    def asked(self):
        """The questions since the last call."""
        lines = self.notes.read_text().splitlines()
        self.notes.write_text("")
        return lines

    def hold(self):
        values = self.device.client.properties()
        return tuple(values[name] for name in ("HeldBy", "HoldStage", "HoldAnswer", "HoldReason"))
