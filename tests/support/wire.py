"""A network child's end of its pipes, for programs that stand in for one."""
import os
import struct
import sys

SETUP, ANSWER, PING, PULL = 1, 2, 3, 4
RESULT, PONG, DATA, STATUS, CERTIFICATE, PEERS, SKIPPED = range(16, 23)
ASK_CREDENTIALS, ASK_SIGNATURE, ASK_OFFER, ASK_BYTES = range(32, 36)


def field(value):
    """None is a string that is missing."""
    if isinstance(value, str):
        value = value.encode(errors="surrogateescape") + b"\0"
    return struct.pack("<Q", len(value)) + value if isinstance(value, bytes) else struct.pack("<Q", value or 0)


def message(kind, *fields):
    body = b"".join(map(field, fields))
    return struct.pack("<II", kind, len(body)) + body


def write(data):
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()


def send(kind, *fields):
    write(message(kind, *fields))


def receive(wanted):
    while header := sys.stdin.buffer.read(8):
        kind, size = struct.unpack("<II", header)
        body = sys.stdin.buffer.read(size)
        if kind == wanted:
            return body
    os._exit(0)


def ask(kind, *fields):
    send(kind, *fields)
    return receive(ANSWER)


def next_pull():
    return struct.unpack_from("<QQ", receive(PULL))


def serve(data, until):
    """Is honest up to an offset, and returns what is left of the pull there."""
    while True:
        offset, size = next_pull()
        end = min(offset + size, until)
        for at in range(offset, end, 65536):
            send(DATA, len(data), 1, data[at:min(at + 65536, end)])
        if offset + size > until:
            return max(offset, until), offset + size - max(offset, until)
