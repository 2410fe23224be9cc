"""hawkBit's device API (DDI) on loopback, with its state rules and quotas, and a record of what clients got wrong."""
import dataclasses
import functools
import hashlib
import json
import os
import re
import threading
import urllib.parse

from .server import Handler, Server

OPENAPI = os.environ.get("UPDATE_ENGINE_HAWKBIT_OPENAPI")
BASE = "/{tenant}/controller/v1/{controllerId}"
EXECUTIONS = {"closed", "proceeding", "canceled", "scheduled", "rejected", "resumed", "downloaded", "download"}
ATTRIBUTE = re.compile(r"[ -_a-}]{0,128}")  # printable ASCII without ` and ~


@functools.cache
def validator(template, method, request):
    """For the body of a request, or of its answer. None without the document."""
    if not OPENAPI:
        return None
    import jsonschema
    with open(OPENAPI) as file:
        document = json.load(file)
    # The document gives this as a pattern, though it is only a description.
    del document["components"]["schemas"]["DdiPolling"]["properties"]["sleep"]["pattern"]
    operation = document["paths"][BASE + template][method.lower()]
    content = (operation["requestBody"] if request else operation["responses"]["200"])["content"]
    return jsonschema.Draft4Validator(content["application/json"]["schema"] | {"components": document["components"]})


class Refusal(Exception):
    """With a fault, it is one that no correct client earns."""

    def __init__(self, status, fault=None):
        self.status, self.fault = status, fault


def require(condition, status, fault=None):
    if not condition:
        raise Refusal(status, fault)


@dataclasses.dataclass
class Entry:
    """One line of an action's history."""
    kind: str
    details: list = dataclasses.field(default_factory=list)
    code: int = None


@dataclasses.dataclass
class Chunk:
    artifacts: dict  # file name: payload or bytes
    part: str = "os"
    name: str = "system"
    version: str = "2"


@dataclasses.dataclass
class Action:
    id: int
    chunks: list
    type: str = "forced"    # or soft, downloadonly
    window: str = None      # or available, unavailable
    state: str = "running"  # or unconfirmed, canceling; then finished, error, canceled, downloaded
    history: list = dataclasses.field(default_factory=list)

    @property
    def active(self):
        return self.state in ("running", "unconfirmed", "canceling")

    def kinds(self):
        """What the device reported."""
        return [entry.kind for entry in self.history if entry.kind not in ("retrieved", "fetched")]

    def text(self):
        return "\n".join(detail for entry in self.history for detail in entry.details)

    def cancel(self):
        assert self.active
        self.state = "canceling"


@dataclasses.dataclass
class Target:
    token: str = None
    attributes: dict = dataclasses.field(default_factory=dict)
    wants_attributes: bool = True
    actions: list = dataclasses.field(default_factory=list)
    installed: tuple = None  # name and version of the distribution set
    polls: int = 0


@dataclasses.dataclass
class Call:
    """A request to the API. Hawkbit.before may answer it by setting the status; Hawkbit.after may change the answer."""
    method: str
    path: str
    headers: object
    body: object
    status: int = None  # 0 hangs up
    reply: object = None
    extra: dict = dataclasses.field(default_factory=dict)


class DdiHandler(Handler):
    def serve(self):
        server = self.server
        call = Call(self.command, self.path, self.headers, self.rfile.read(int(self.headers.get("Content-Length", 0))))
        server.calls.append(call)
        server.before(call)
        if call.status is None:
            server.answer(call, self.connection)
        server.after(call)
        if call.status == 206:
            return super().do_GET()
        if call.status == 0:
            self.close_connection = True
            return
        body = call.reply if isinstance(call.reply, bytes) else b"" if call.reply is None else \
            json.dumps(call.reply, separators=(",", ":")).encode()
        self.send_response(call.status)
        for name, value in ({"Content-Type": "application/hal+json", "Content-Length": len(body)} | call.extra).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_PUT = serve


class Hawkbit(Server):
    """With old=True it is as strict as the releases before 0.6: feedback needs its id, each range request costs a
    status entry, a full quota blocks even the close, and that is 403."""
    request_queue_size = 512

    def __init__(self, certificate=None, tenant="DEFAULT", old=False):
        super().__init__(certificate)
        self.RequestHandlerClass = DdiHandler
        self.tenant, self.old = tenant, old
        self.gateway_token = "gateway-secret"
        self.sleep = "00:05:00"
        self.quota = 1000
        self.cdn = None  # a Server that the artifacts' links lead to
        self.link_name = "download" if certificate else "download-http"
        self.targets, self.distribution_sets = {}, set()
        self.calls, self.faults = [], []
        self.before = self.after = lambda call: None
        self.lock = threading.RLock()
        self.last_id = 6

    # The operator's side.

    def target(self, name):
        return self.targets.setdefault(name, Target())

    def assign(self, name, *chunks, **options):
        """Chunks may be given as their artifacts alone. As in hawkBit, this cancels what is active."""
        with self.lock:
            target = self.target(name)
            for action in target.actions:
                if action.active:
                    action.cancel()
            self.last_id += 1
            action = Action(self.last_id, [c if isinstance(c, Chunk) else Chunk(c) for c in chunks], **options)
            target.actions.append(action)
            return action

    def close(self):
        super().close()
        assert not self.faults

    # The device's side.

    def answer(self, call, connection):
        try:
            with self.lock:
                call.status, call.reply = self.route(call, connection)
        except Refusal as refusal:
            call.status, call.reply = refusal.status, {"errorCode": "hawkbit.server.error", "message": refusal.fault}
            if refusal.fault:
                self.faults.append(f"{call.method} {call.path}: {refusal.fault}")

    def route(self, call, connection):
        path, _, query = call.path.partition("?")
        match = re.fullmatch(r"/([^/]+)/controller/v1/([^/]+)(.*)", path)
        require(match, 404, "no such path")
        tenant, name = map(urllib.parse.unquote, match.group(1, 2))
        require(tenant == self.tenant and self.admits(name, call.headers.get("Authorization"), connection), 401)

        for method, template, function in self.ROUTES:
            found = re.fullmatch(re.sub(r"{\w+Id}", r"(\\d+)", template).replace("{fileName}", "([^/]+)"), match[3])
            if found and method == call.method:
                break
        else:
            raise Refusal(404, "no such path")
        require(not template or name in self.targets, 404)
        if "fileName" in template:
            return function(self, name, call, *found.groups())

        require(re.search(r"application/(hal\+)?json|\*/\*", call.headers.get("Accept", "*/*")), 406, "Accept")
        if method != "GET":
            require(not query, 400, "a query in a write")
            require(call.headers.get_content_type() == "application/json", 415, "Content-Type")
            try:
                call.body = json.loads(call.body.decode())
            except ValueError as error:
                raise Refusal(400, f"not JSON: {error}")
            self.check(validator(template, method, True), call.body)
        reply = function(self, name, call.body, *map(int, found.groups()))
        if method == "GET":
            self.check(validator(template, method, False), reply)
        return 200, reply

    def admits(self, name, authorization, connection):
        if authorization is None:
            certificate = getattr(connection, "getpeercert", dict)() or {}
            return (("commonName", name),) in certificate.get("subject", ())
        own = name in self.targets and self.targets[name].token
        return authorization in (f"GatewayToken {self.gateway_token}", own and f"TargetToken {own}")

    @staticmethod
    def check(schema, body):
        for error in schema.iter_errors(body) if schema else ():
            raise Refusal(400, f"against the OpenAPI document: {error.message}")

    def link(self, name, path, base=None):
        tenant, name = (urllib.parse.quote(part, safe="") for part in (self.tenant, name))
        return {"href": f"{base or self.base}/{tenant}/controller/v1/{name}/{path}"}

    def find(self, name, id):
        action = next((action for action in self.targets[name].actions if action.id == id), None)
        require(action, 404)
        return action

    def record(self, action, kind, body=None, closing=False):
        details = (body or {}).get("details", [])
        over = 403 if self.old else 429
        require(len(action.history) < self.quota or closing and not self.old, over)
        require(len(details) <= 50, over, "more than 50 details")
        require(not any(re.search("[<>]", detail) for detail in details), 400, "HTML in a detail")
        action.history.append(Entry(kind, details, (body or {}).get("code")))

    def retrieved(self, action):
        """Only the first of a row of them is recorded, so a report between two fetches costs two entries."""
        if action.active and [entry.kind for entry in action.history[-1:]] != ["retrieved"]:
            action.history.append(Entry("retrieved"))

    def get_base(self, name, body):
        target, links = self.target(name), {}
        target.polls += 1
        if action := next((action for action in target.actions if action.active), None):
            kind = {"running": "deploymentBase", "unconfirmed": "confirmationBase"}.get(action.state, "cancelAction")
            query = "" if kind == "cancelAction" else f"?c=-{2129030598 + len(action.window or '')}"
            links[kind] = self.link(name, f"{kind}/{action.id}{query}")
        if done := [action for action in target.actions if action.state == "finished"]:
            links["installedBase"] = self.link(name, f"installedBase/{done[-1].id}")
        if target.wants_attributes:
            links["configData"] = self.link(name, "configData")
        return {"config": {"polling": {"sleep": self.sleep}}} | ({"_links": links} if links else {})

    def describe_artifact(self, name, module, filename, payload):
        data = getattr(payload, "data", payload)
        path = f"softwaremodules/{module}/artifacts/{urllib.parse.quote(filename, safe='')}"
        link = self.link(name, path, self.cdn and self.cdn.base)
        (self.cdn or self).publish(data, urllib.parse.urlsplit(link["href"]).path)
        return {"filename": filename, "size": len(data), "_links": {self.link_name: link},
                "hashes": {kind: hashlib.new(kind, data).hexdigest() for kind in ("sha1", "md5", "sha256")}}

    def describe(self, name, action):
        download = "attempt" if action.type == "soft" else "forced"
        update = "skip" if action.type == "downloadonly" or action.window == "unavailable" else download
        chunks = [{"part": chunk.part, "name": chunk.name, "version": chunk.version,
                   "artifacts": [self.describe_artifact(name, 100 * action.id + i, *item)
                                 for item in chunk.artifacts.items()]} for i, chunk in enumerate(action.chunks)]
        window = {"maintenanceWindow": action.window} if action.window else {}
        return {"download": download, "update": update, "chunks": chunks} | window

    def get_deployment(self, name, body, id):
        action = self.find(name, id)
        require(action.state not in ("unconfirmed", "canceling", "canceled"), 404)
        self.retrieved(action)
        return {"id": str(id), "deployment": self.describe(name, action)}

    def get_installed(self, name, body, id):
        action = self.find(name, id)
        require(action.state == "finished", 404)
        return {"id": str(id), "deployment": self.describe(name, action)}

    def get_confirmation(self, name, body, id):
        action = self.find(name, id)
        require(action.state == "unconfirmed", 404)
        return {"id": str(id), "confirmation": self.describe(name, action)}

    def get_cancel(self, name, body, id):
        action = self.find(name, id)
        require(action.state in ("canceling", "canceled"), 404)
        self.retrieved(action)
        return {"id": str(id), "cancelAction": {"stopId": str(id)}}

    def get_artifact(self, name, call, module, filename):
        action = self.find(name, int(module) // 100)
        require(action.active and action.state != "canceling" and call.path in self.files, 404)
        if self.old or "Range" not in call.headers:
            self.record(action, "fetched")
        return 206, None

    def read_feedback(self, body, id):
        status = body.get("status", {})
        execution, finished = status.get("execution"), status.get("result", {}).get("finished")
        require(execution in EXECUTIONS and finished in ("none", "success", "failure"), 400, "no valid status")
        require(str(body.get("id", None if self.old else id)) == str(id), 404, "the id is missing or another's")
        return status, execution, finished == "failure"

    def post_feedback(self, name, body, id):
        status, execution, failed = self.read_feedback(body, id)
        action, target = self.find(name, id), self.targets[name]
        require(action.state != "unconfirmed", 404)
        require(action.active, 410)
        ends_download = execution == "downloaded" and action.type == "downloadonly"
        self.record(action, execution, status, closing=execution == "closed" or ends_download)
        if ends_download:
            action.state = "downloaded"
        elif execution == "closed":
            action.state = "error" if failed else "finished"
        if action.state == "finished":
            target.wants_attributes = True
            target.installed = next(((chunk.name, chunk.version) for chunk in action.chunks), None)

    def post_cancel_feedback(self, name, body, id):
        status, execution, failed = self.read_feedback(body, id)
        action = self.find(name, id)
        require(action.state in ("canceling", "canceled"), 405)
        self.record(action, f"cancel {execution}", status, closing=execution in ("closed", "rejected"))
        if execution == "closed" and not failed:
            action.state = "canceled"
        elif execution in ("closed", "rejected") and action.active:
            action.state = "running"

    def post_confirmation(self, name, body, id):
        answer, action = body.get("confirmation"), self.find(name, id)
        require(answer in ("confirmed", "denied"), 400, "no valid confirmation")
        require(action.active, 410)
        require(action.state == "unconfirmed", 404)
        self.record(action, answer, body)
        if answer == "confirmed":
            action.state = "running"

    def put_attributes(self, name, body):
        target, data, mode = self.targets[name], body.get("data"), body.get("mode", "merge")
        require(data and isinstance(data, dict), 400, "no attributes")
        require(all(key and isinstance(value, str) and ATTRIBUTE.fullmatch(key) and ATTRIBUTE.fullmatch(value)
                    for key, value in data.items()), 400, f"a bad attribute in {data}")
        merged = {"merge": target.attributes | data, "replace": data,
                  "remove": {key: value for key, value in target.attributes.items() if key not in data}}[mode]
        require(len(merged) <= 100, 403 if self.old else 429, "more than 100 attributes")
        target.attributes, target.wants_attributes = merged, False

    def put_installed(self, name, body):
        target, installed = self.targets[name], (body.get("name"), body.get("version"))
        require(not self.old and installed in self.distribution_sets, 404)
        if not any(action.active for action in target.actions):
            target.installed, target.wants_attributes = installed, True

    ROUTES = [
        ("GET", "", get_base),
        ("PUT", "/configData", put_attributes),
        ("GET", "/deploymentBase/{actionId}", get_deployment),
        ("POST", "/deploymentBase/{actionId}/feedback", post_feedback),
        ("GET", "/confirmationBase/{actionId}", get_confirmation),
        ("POST", "/confirmationBase/{actionId}/feedback", post_confirmation),
        ("GET", "/cancelAction/{actionId}", get_cancel),
        ("POST", "/cancelAction/{actionId}/feedback", post_cancel_feedback),
        ("GET", "/installedBase/{actionId}", get_installed),
        ("PUT", "/installedBase", put_installed),
        ("GET", "/softwaremodules/{softwareModuleId}/artifacts/{fileName}", get_artifact),
    ]
