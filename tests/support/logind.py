"""A stand-in for logind on a test's bus."""
from jeepney import HeaderFields, new_error, new_method_return

from .bus import Client


class Logind(Client):
    def __init__(self, bus):
        super().__init__(bus)
        self.serve("org.freedesktop.login1")

    def answer(self, member, *reply):
        # The daemon asks for a lock of its own during an attempt, and does without.
        while (call := self.next_call()).header.fields[HeaderFields.member] == "Inhibit":
            self.connection.send(new_error(call, "org.freedesktop.DBus.Error.AccessDenied"))
        assert call.header.fields[HeaderFields.member] == member
        self.connection.send(new_method_return(call, *reply))

    def tell_locks(self, *locks):
        self.answer("ListInhibitors", "a(ssssuu)", ([(what, "backup", "Copying", mode, 0, 1) for what, mode in locks],))

    def was_called(self):
        self.has_daemon()
        return any(call.header.fields[HeaderFields.member] != "Inhibit" for call in self.calls)
