"""The hawkBit test server itself: it is as strict as hawkBit."""
import http.client
import json

import pytest
from support.hawkbit import OPENAPI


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
