"""What the models in bootloaders.py, which describes their use, have in common."""
SLOTS = ("A", "B")


def pairs(text):
    return dict(line.split("=", 1) for line in text.splitlines() if "=" in line)


class Bootloader:
    name = file_name = None
    tries = 3  # boots that a new slot gets
    knows_trial = True
    prefix: list = []

    def __init__(self, folder, create=True):
        self.folder = folder
        self.path = folder / self.file_name
        if create:
            folder.mkdir(parents=True, exist_ok=True)
            self.create()

    def config(self, booted=None):
        return f"[Boot]\nBackend={self.name}\nPath={self.path}\n" + (f"Booted={booted}\n" if booted else "")

    def files(self):
        return sorted(path for path in self.folder.rglob("*") if path.is_file())

    def peek(self):
        return next(iter(self.ready()), None)

    def boot(self):
        slot = self.peek()
        if slot:
            self.spend(slot)
        return slot

    def candidates(self):
        return set(self.ready())

    def create(self):
        raise NotImplementedError

    def ready(self):
        """The slots that are bootable, in the bootloader's order."""
        raise NotImplementedError

    def spend(self, slot):
        raise NotImplementedError

    def foreign(self):
        """What the storage holds for others."""
        raise NotImplementedError
