"""The hawkBit test server itself: it serves a client that is known to work with hawkBit, and it is strict."""
import http.client
import json

import pytest
from support.common import needs_root, needs_tool, run, seeing, wait_for
from support.hawkbit import OPENAPI
from support.payloads import flipped, noise, sha256

IMAGE = noise(100_000)
DESCRIPTION = f"""software = {{ version = "2"; hardware-compatibility: [ "1" ];
    files: ( {{ filename = "image"; path = "/tmp/installed"; sha256 = "{sha256(IMAGE).hex()}"; }} ); }}"""


@needs_root
@needs_tool("swupdate")
def test_swupdate_is_served(hawkbit, spawn, tmp_path):
    (tmp_path / "sw-description").write_text(DESCRIPTION)
    (tmp_path / "image").write_bytes(IMAGE)
    (tmp_path / "config").write_text('globals: { }; identify: ( { name = "board"; value = "test"; } );')
    run("sh", "-ec", "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -keyout key "
        "-out certificate -addext extendedKeyUsage=emailProtection -addext keyUsage=digitalSignature; "
        "openssl cms -sign -in sw-description -out sw-description.sig -signer certificate -inkey key -outform DER "
        "-nosmimecap -binary; ls -U sw-description sw-description.sig image | cpio -o -H crc >update.swu", cwd=tmp_path)
    update = (tmp_path / "update.swu").read_bytes()
    hawkbit.sleep = "00:00:01"
    target = hawkbit.target("board")
    target.token = "secret"
    canceled = hawkbit.assign("board", {"update.swu": update})
    broken = hawkbit.assign("board", {"update.swu": flipped(update, len(update) // 2)})

    def start(flags=""):
        """Its sockets have fixed names in /tmp, so it gets a /tmp of its own."""
        return spawn(*seeing(tmp_path, "/tmp"), "env", "TMPDIR=/tmp", "swupdate", "-f", "/tmp/config", "-H", "board:1",
                     "-k", "/tmp/certificate", "-u", f"-t DEFAULT -u {hawkbit.base} -i board -k secret -p 1 {flags}")

    client = start()
    wait_for(lambda: not broken.active, "the verdict")
    assert (canceled.state, broken.state, target.attributes) == ("canceled", "error", {"board": "test"})

    good = hawkbit.assign("board", {"update.swu": update})
    wait_for(lambda: "All Chunks Installed" in good.text(), "the installation")
    client.terminate()
    client.wait()
    assert good.active
    start("--confirm 2")
    wait_for(lambda: not good.active, "the verdict")
    assert good.state == "finished" and (tmp_path / "installed").read_bytes() == IMAGE


def send(hawkbit, method, path, body=None, token="GatewayToken gateway-secret"):
    connection = http.client.HTTPConnection("127.0.0.1", hawkbit.server_port)
    connection.request(method, "/DEFAULT/controller/v1/board" + path, body and json.dumps(body),
                       {"Authorization": token, "Content-Type": "application/json"})
    status = connection.getresponse().status
    connection.close()
    return status


def feedback(execution, finished="none", **more):
    return {"status": {"execution": execution, "result": {"finished": finished}} | more}


@pytest.mark.parametrize("before, kind, body, status, after", [
    ("running", "deploymentBase", feedback("rejected"), 200, "running"),
    ("running", "deploymentBase", feedback("downloaded"), 200, "running"),
    ("running", "deploymentBase", feedback("closed"), 200, "finished"),
    ("running", "deploymentBase", feedback("closed", "failure"), 200, "error"),
    ("error", "deploymentBase", feedback("closed", "success"), 410, "error"),
    ("unconfirmed", "deploymentBase", feedback("closed"), 404, "unconfirmed"),
    ("unconfirmed", "confirmationBase", {"confirmation": "denied"}, 200, "unconfirmed"),
    ("canceling", "cancelAction", feedback("canceled"), 200, "canceling"),
    ("canceling", "cancelAction", feedback("rejected"), 200, "running"),
    ("running", "cancelAction", feedback("closed"), 405, "running"),
])
def test_the_state_rules(hawkbit, before, kind, body, status, after):
    action = hawkbit.assign("board", state=before)
    assert (send(hawkbit, "POST", f"/{kind}/{action.id}/feedback", body), action.state) == (status, after)


def test_the_quotas_and_limits(hawkbit):
    action, hawkbit.quota = hawkbit.assign("board"), 1
    path = f"/deploymentBase/{action.id}/feedback"
    assert send(hawkbit, "GET", "", token="TargetToken None") == 401
    assert send(hawkbit, "POST", path + "?c=1", feedback("closed")) == 400
    assert send(hawkbit, "POST", path, feedback("closed", details=["<new>"])) == 400
    assert send(hawkbit, "POST", path, feedback("closed", details=["x"] * 51)) == 429
    for data in {}, {"a": "~"}, {"a": "é"}, {"a" * 129: "b"}:
        assert send(hawkbit, "PUT", "/configData", {"data": data}) == 400
    assert len(hawkbit.faults) == 7
    hawkbit.faults.clear()
    assert [send(hawkbit, "POST", path, feedback(e)) for e in ("download", "download", "closed")] == [200, 429, 200]


@pytest.mark.skipif(not OPENAPI, reason="UPDATE_ENGINE_HAWKBIT_OPENAPI is not set: hawkBit's bodies meet no schema")
def test_bodies_are_checked_against_the_openapi_document(hawkbit):
    action = hawkbit.assign("board")
    assert send(hawkbit, "POST", f"/deploymentBase/{action.id}/feedback", feedback("closed", code="7")) == 400
    assert "OpenAPI" in hawkbit.faults.pop()
