"""Runs update-payload, and makes what its tests feed it."""
import hashlib
import json
import lzma

from .common import program, run


def tool(*arguments, **options):
    return run(program("update-payload"), *arguments, **options)


def refused(*arguments, status=1, **options):
    """Returns what a command that must fail says."""
    result = tool(*arguments, check=False, **options)
    assert result.returncode == status, result.stdout + result.stderr
    return result.stderr


def info(payload):
    return json.loads(tool("info", "--json", payload).stdout)


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def unpack_old_images(case, folder):
    folder.mkdir()
    for packed in case.glob("old/*.img.xz"):
        (folder / packed.stem).write_bytes(lzma.decompress(packed.read_bytes()))
    return folder
