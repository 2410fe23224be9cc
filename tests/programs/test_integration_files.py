"""The files that tie the programs to a system: completion, units and policies."""
import re
from xml.etree import ElementTree

import pytest
from support.common import BUILD, SOURCE, program, run


@pytest.mark.parametrize("words, expected", [
    (["ma"], ["mark-good", "mark-bad"]),
    (["--session", "res"], ["resume", "reset"]),
    (["status", "--j"], ["--json"]),
    (["status", ""], []),
    (["li"], ["limit"]),
    (["limit", "10"], ["100K", "10M"]),
    (["apply", "pay"], ["payload one.bin"]),
    (["--config", "=", "pay"], ["payload one.bin"]),
    (["apply", "-H", "FILE_H"], ["FILE_HASH="]),
])
def test_completion(tmp_path, words, expected):
    (tmp_path / "payload one.bin").touch()
    script = '. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _update_enginectl "$1"; printf %s/ "${COMPREPLY[@]}"'
    output = run("bash", "-c", script, SOURCE / "units/update-enginectl.bash", program("update-enginectl"), *words,
                 cwd=tmp_path).stdout
    assert output == "/".join(expected) + "/"


def test_policy_has_the_actions_that_the_daemon_asks_for():
    policy = ElementTree.parse(SOURCE / "dbus/org.updateengine.UpdateEngine1.policy")
    declared = {action.get("id").rpartition(".")[2] for action in policy.iter("action")}
    code = (SOURCE / "src/programs/daemon/methods.c").read_text()
    assert declared == set(re.findall(r'^ *\{"\w+", "([a-z-]+)", ', code, re.MULTILINE))


def test_units_load(tmp_path):
    for unit in [*(BUILD / "units").glob("*.service"), *(SOURCE / "units").glob("*.timer")]:
        (tmp_path / unit.name).write_text(re.sub(r"/[\w/]*/bin/update-", str(program("update-")), unit.read_text()))
    assert run("systemd-analyze", "verify", "--man=no", *tmp_path.iterdir()).stderr == ""
