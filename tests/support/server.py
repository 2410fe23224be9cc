"""An HTTP server on loopback that misbehaves on request."""
import dataclasses
import http.server
import re
import socketserver
import ssl
import threading
import time
import urllib.parse

from .common import TIMEOUT, run


@dataclasses.dataclass
class Request:
    """What was asked. A hook may change how it is answered."""
    path: str
    headers: object
    data: bytes
    start: int
    end: int
    time: float
    port: int  # the client's, which tells its connections apart
    status: int = 206
    extra: dict = dataclasses.field(default_factory=dict)
    with_length: bool = True
    cut_at: int = None   # closes the connection at this offset
    hang_at: int = None  # goes silent at this offset, until the server is released
    sent: int = 0

    def whole(self):
        self.status, self.start, self.end = 200, 0, len(self.data)


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def do_GET(self):
        server = self.server
        data = server.files.get(urllib.parse.urlsplit(self.path).path)
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        start, last = map(int, asked.groups()) if asked else (0, len(data or b""))
        r = Request(self.path, self.headers, data, start, min(last + 1, len(data or b"")), time.monotonic(),
                    self.client_address[1])
        r.status = 404 if data is None else 416 if start >= len(data) else 206
        server.requests.append(r)
        server.hook(r)

        self.send_response(r.status)
        body = r.status in (200, 206)
        headers = {"Content-Length": r.end - r.start if body else 0} if r.with_length else {"Connection": "close"}
        if r.status == 206:
            headers["Content-Range"] = f"bytes {r.start}-{r.end - 1}/{len(r.data)}"
        for name, value in (headers | r.extra).items():
            self.send_header(name, value)
        self.end_headers()
        if body:
            self.send_body(r)

    def send_body(self, r):
        stop = max(r.start, min(at for at in (r.end, r.cut_at, r.hang_at) if at is not None))
        for at in range(r.start, stop, 65536):
            piece = r.data[at:min(at + 65536, stop)]
            r.sent += len(piece)
            self.wfile.write(piece)
        if stop < r.end:
            self.close_connection = True
            if r.hang_at is not None:
                self.server.hanging.set()
                self.server.released.wait(TIMEOUT)


class Server(http.server.ThreadingHTTPServer):
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, certificate=None, host="127.0.0.1"):
        super().__init__((host, 0), Handler)
        self.files, self.requests = {}, []
        self.hook = lambda request: None
        self.hanging, self.released = threading.Event(), threading.Event()
        if certificate:
            self.context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            self.context.load_cert_chain(*certificate)
            self.socket = self.context.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        self.base = f"http{'s' if certificate else ''}://{host}:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def server_bind(self):
        """Without the look-up of its own name that HTTPServer does."""
        socketserver.TCPServer.server_bind(self)
        self.server_port = self.server_address[1]

    def handle_error(self, request, address):
        """Clients hang up all the time."""

    def publish(self, payload, name="/payload.bin"):
        self.files[name] = getattr(payload, "data", payload)
        return self.base + name

    def always(self, **changes):
        self.hook = lambda request: vars(request).update(changes)

    def hang_at(self, offset):
        self.released.clear()
        self.always(hang_at=offset)

    def recover(self):
        self.always()
        self.released.set()
        self.hanging.clear()

    def sent(self, name=""):
        return sum(request.sent for request in self.requests if name in request.path)

    def close(self):
        self.released.set()
        self.shutdown()
        self.server_close()


def make_certificate(folder, name, issuer=None, when=None, subject="IP:127.0.0.1"):
    """(certificate, key); without an issuer, a CA."""
    paths = folder / f"{name}.crt", folder / f"{name}.key"
    signing = ["-CA", issuer[0], "-CAkey", issuer[1], "-addext", "basicConstraints=CA:FALSE"] if issuer else []
    run(*(["faketime", when] if when else []), "openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt",
        "ec_paramgen_curve:P-256", "-nodes", "-subj", f"/CN={name}", "-addext", f"subjectAltName={subject}",
        "-out", paths[0], "-keyout", paths[1], *signing)
    return paths
