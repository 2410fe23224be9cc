"""The scripts in docs/examples, as far as they need no virtual machine."""
import json
import os

import pytest
from support.common import MIB, SOURCE, needs_root, run

EXAMPLES = SOURCE / "docs/examples"


@needs_root
@pytest.mark.parametrize("sizes, fits", [
    ({"vmlinuz": 3}, True),
    ({"vmlinuz": 2, "initrd.img": 1}, True),
    ({"vmlinuz": 5}, False),
    ({"vmlinuz": 2, "initrd.img": 3}, False),
])
def test_postinst_brings_the_whole_kernel_or_nothing(tmp_path, mount, sizes, fits):
    boot = mount("-t", "tmpfs", "-o", "size=4M", "tmpfs", tmp_path / "efi")
    for name in "slot-a/vmlinuz", "slot-b/vmlinuz", "slot-b/initrd.img":
        (boot / name).parent.mkdir(exist_ok=True)
        (boot / name).write_bytes(b"o" * MIB)
    files = {name: os.urandom(size * MIB) for name, size in sizes.items()}
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)

    script = (EXAMPLES / "postinst-systemd-boot").read_text().replace("/efi/", f"{boot}/")
    result = run("sh", "-c", script, "postinst", 1, cwd=tmp_path, check=fits)
    assert fits or result.returncode == 1 and "No space left" in result.stderr
    assert {path.name: path.read_bytes() for path in (boot / "slot-b").iterdir()} == (files if fits else {})
    assert (boot / "slot-a/vmlinuz").read_bytes() == b"o" * MIB


def make_disk(folder, disk, **options):
    return run(EXAMPLES / "make-disk", folder / "image", disk, folder / "boot", **options)


@pytest.fixture
def project(tmp_path):
    (tmp_path / "boot").mkdir()
    (tmp_path / "boot/loader").write_text("loader")
    run("mkfs.ext4", "-L", "system", tmp_path / "image", "1M")
    run("truncate", "-s", "5G", tmp_path / "disk")
    return tmp_path


@needs_root
@pytest.mark.parametrize("sector", [512, 4096])
def test_make_disk_fills_each_partition_of_a_block_device(project, loop_device, sector):
    disk = loop_device(project / "disk", "--sector-size", sector)
    make_disk(project, disk)
    found = {}
    for partition in json.loads(run("sfdisk", "--json", disk).stdout)["partitiontable"]["partitions"]:
        part = loop_device(project / "disk", "--offset", partition["start"] * sector,
                           "--sizelimit", partition["size"] * sector)
        found[partition["name"]] = run("blkid", "-p", "-o", "value", "-s", "TYPE", part, check=False).stdout.strip()
        if found[partition["name"]]:
            run(f"fsck.{found[partition['name']]}", "-n", "-f", part)
    assert found == {"boot": "vfat", "root_a": "ext4", "root_b": "", "data": "ext4"}
    assert run("mtype", "-i", f"{disk}@@1M", "::loader").stdout == "loader"


@pytest.mark.parametrize("command, message", [
    ("mkswap disk", "is not blank"),
    ("truncate -s 4G disk", "is smaller than"),
    ("truncate -s 3G image", "larger than a slot"),
    ("rm image", "no image"),
])
def test_make_disk_refuses_before_it_writes(project, command, message):
    run(*command.split(), cwd=project)
    before = (project / "disk").stat()
    assert message in make_disk(project, project / "disk", check=False).stderr
    assert (project / "disk").stat().st_mtime_ns == before.st_mtime_ns


@pytest.mark.parametrize("version, message", [("1", "deltas need its exact bytes"), ("1 $(id)", "Give a version")])
def test_make_image_refuses(tmp_path, version, message):
    (tmp_path / "root-1.img").write_text("released")
    assert message in run(EXAMPLES / "make-image", version, cwd=tmp_path, check=False).stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["released"]
