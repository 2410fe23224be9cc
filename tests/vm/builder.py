"""A fresh Debian, in a folder, in which the code blocks of docs/devices.md run as they are."""
import re
import shutil

from support.common import SOURCE, run

from .images import FOLDER, PACKAGES, put

GUIDE = (SOURCE / "docs/devices.md").read_text()
ENTER = 'mount --bind "$0" "$0" && mount -t proc proc "$0/proc" && exec chroot "$0" "$@"'


def code_block(heading):
    section = re.search(rf"^#+ {heading}\n(.*?)^#", GUIDE, re.MULTILINE | re.DOTALL)[1]
    block, = re.findall(r"^```sh\n(.*?)^```", section, re.MULTILINE | re.DOTALL)
    return block


class Builder:
    def __init__(self, root, **variables):
        self.root, self.variables = root, variables
        self.project = root / "root/device"
        run("cp", "-a", FOLDER / "builder", root)
        shutil.copytree(SOURCE / "docs/examples", root / "source/docs/examples")
        shutil.copytree(PACKAGES, root / "source/build-deb", ignore=shutil.ignore_patterns("source"))
        # scripts/test-vm has just run the real one.
        (root / "source/scripts").mkdir()
        (root / "source/scripts/build-packages").symlink_to("/bin/true")

        # This machine's way to the mirror, as bootstrap in scripts/lib.sh passes it on.
        put(root / "usr/local/bin/mmdebstrap",
            '#!/bin/sh\nexec /usr/bin/mmdebstrap --aptopt=/etc/apt/apt.conf.d/99mmdebstrap "$@"\n')
        (root / "usr/local/bin/mmdebstrap").chmod(0o755)
        put(root / "etc/apt/apt.conf.d/unattended", 'APT::Get::Assume-Yes "true";\nAPT::Install-Recommends "false";\n')
        self.run("apt-get update", folder="/")

    def run(self, script, folder="/root/device", **options):
        variables = {"HOME": "/root", "PATH": "/usr/local/bin:/usr/sbin:/usr/bin", "DEBIAN_FRONTEND": "noninteractive"}
        result = run("unshare", "--mount", "--pid", "--fork", "--kill-child", "sh", "-c", ENTER, self.root,
                     "bash", "-ec", f"cd {folder}\n{script}", env=variables | self.variables, timeout=1800, **options)
        print(f"$ {script}\n{result.stdout[-2000:]}")
        return result.stdout

    def follow(self, heading, **options):
        return self.run(code_block(heading), **options)
