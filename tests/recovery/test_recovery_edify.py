"""The language, and updater's arguments and exit statuses."""
import json

import pytest
from support.common import CORPUS, program, run
from support.recovery import machine_fixture  # noqa: F401
from support.recovery import SCRIPT, make_zip, without_leak_check

# Android refuses these.
LENIENT = {"a # comment at the very end": "a", "a;\r\nb;\r\n": "b"}


@pytest.mark.skipif(not CORPUS, reason="UPDATE_ENGINE_CORPUS is not set")
def test_agrees_with_android(machine):
    for case in json.loads((CORPUS / "recovery/edify.json").read_text()):
        value = LENIENT.get(case["script"], case["result"])
        result = machine.updater(case["script"], check=False, env=without_leak_check())
        assert result.returncode == (0 if value is not None else 6 if case["parse_error"] else 7), case
        if value is not None:
            shown = f"script succeeded: result was [{value}]".split("\n")
            assert result.status == [f"ui_print {line}" for line in shown if line], case


@pytest.mark.parametrize("script, value", [
    *LENIENT.items(),
    ("\ufeffa", "a"),
    ('"" || a; + b', "ab"),
    ('!(a; "") + (b == b != "") + if "" then c else d endif', "ttd"),
    ('"\\x41\\t\\q\\x00cut"', "A\t\\q"),
    ('less_than_int("-0", 0x1) + greater_than_int(010, 9) + is_substring(b, abc)', "ttt"),
    pytest.param("(" * 199 + "a" + ")" * 199, "a", id="deep"),
    pytest.param('a;' * 50000 + '"" +' * 50000 + "b", "b", id="long"),
])
def test_value(machine, script, value):
    assert machine.updater(script).status == [f"ui_print script succeeded: result was [{value}]"]


@pytest.mark.parametrize("script, message", [
    ("", "line 1, column 1: expected an expression, but the script ends"),
    ("a;\r\n  b c", "line 2, column 5: expected ';' before 'c'"),
    ('"é" + by-name', "line 1, column 9: '-' may stand only inside double quotes"),
    ('a;\n"open\n\n', "line 2, column 1: this string has no closing quote"),
    ("a ||\n nothing()", "line 2, column 2: unknown function 'nothing'"),
    ("if a then b", "column 12: expected ';' or 'endif'"),
    ("concat(a,)", "column 10: expected an expression before ')'"),
    ("a\0", "the byte 0x00"),
    *(pytest.param(opening * 100000, "nested more than 200 deep", id=opening)
      for opening in ["(", "!", "if ", "concat(", "a;a||a&&a==a+("]),
])
def test_syntax_error(tmp_path, script, message):
    (tmp_path / "script").write_text(script)
    result = run(program("updater"), "--check", tmp_path / "script", check=False)
    assert result.returncode == 6 and message in result.stderr


def test_check_runs_nothing_and_a_syntax_error_stops_all(machine):
    script = machine.put("script", 'write_value(x, "/mark"); sleep(write_value(x, "/mark")); abort()')
    run(program("updater"), "--config", machine.config, "--check", script)
    assert machine.updater('write_value(x, "/mark"); )', check=False).returncode == 6
    assert not machine.path("mark").exists()


@pytest.mark.parametrize("script, status", [
    ('abort("first\\nE3004: second")', ["ui_print first", "ui_print E3004: second", "log error: 3004"]),
    ('assert(a,  b ==  c , d)', ["ui_print assert failed: b ==  c", "log error: 25"]),
    ('a;\n ui_print(sleep(x))', ["ui_print line 2, column 11: sleep(): 'x' is not a 64-bit integer", "log error: 25",
                                 "log cause: 100"]),
    ('getprop()', ["ui_print line 1, column 1: getprop(): the number of arguments must be 1, not 0", "log error: 25",
                   "log cause: 100"]),
])
def test_abort(machine, script, status):
    assert machine.aborts(script, "The script aborted at line").status == status


def test_status_lines(machine):
    result = machine.updater('ui_print(a, "b\\n\\nwipe_cache"); show_progress(0.5, 10); set_progress(.25); '
                             'wipe_cache(); enable_reboot(); ""')
    assert result.status == ["ui_print ab", "ui_print wipe_cache", "progress 0.500000 10", "set_progress 0.250000",
                             "wipe_cache", "enable_reboot", "ui_print script succeeded: result was []"]


def test_exit_statuses(machine):
    def status(*arguments):
        return run(program("updater"), "--config", machine.config, *arguments, check=False).returncode

    good = make_zip({SCRIPT: "a"})
    assert status(3, 1) == status(3, 1, "p", "again") == status(3, 99, "p") == status("--bogus") == 1
    assert status(4, 1, "p") == 2
    assert status(3, 1, machine.package) == status(3, 1, machine.put("p", "text")) == 3
    assert status(3, 1, machine.put("p", make_zip({"other": ""}))) == 4
    assert status(3, 1, machine.put("p", good.replace(b"K\x04\x00", b"K\x05\x00"))) == 5
    assert status(1, 1, machine.put("p", good), "retry") == 0
