"""Serves the page's own files, its JSON and the run's health. No request names a file to read."""

import json
import re
import secrets
import socket
import socketserver
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any, NamedTuple
from urllib.parse import parse_qs

from dremnet.display.viewer.follower import Answer, Follower
from dremnet.display.viewer.metrics import CONTENT_TYPE, metrics_text
from dremnet.node.common.errors import InputError
from dremnet.node.transport.addresses import (
    Endpoint,
    is_ip,
    is_loopback,
    parse_endpoint,
    resolve_flag,
)
from dremnet.workflows.status import HEALTHY

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
# /course/PARAMETER/MINUTES gives the run's overview, and /frame/ROUND gives one round.
_DATA_ROUTE = re.compile(r"/(course|frame)/([0-9]{1,10})(?:/([0-9]{1,4}))?")
_LENGTH_DIGITS = 5  # of a request's body
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
# These names cannot be registered in public DNS, so no other site can point one at this machine.
_PRIVATE_NAME = re.compile(r"[\w-]+|.+\.(localhost|local|internal|svc|home\.arpa)")
_NEEDS_TOKEN = "Open the address that `dremnet view` printed, with its token."


class PageAccess(NamedTuple):
    """Who may see the page. A synthetic run needs no token, unless the page can change faults."""

    token: str | None = None  # Without one, every run is open to all.
    open_control: bool = False  # Even changing a synthetic run's faults needs no token.
    insecure: bool = False  # The server may listen beyond loopback.


class PageServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = sys.platform != "win32"  # Windows would share a port that is in use.
    daemon_threads = True
    request_queue_size = 64
    timeout = 0.1

    def __init__(self, follower: Follower, bind: Endpoint, access: PageAccess) -> None:
        address = resolve_flag(bind, "--bind")
        if not (is_loopback(address.host) or access.insecure):
            raise InputError(
                f"The page is not encrypted, so others could listen in on the way to {bind}. Use "
                "an SSH tunnel to loopback, or pass --insecure on a network that you trust."
            )
        self.follower, self.access = follower, access
        self.assets = {
            f"/{asset.name}": (_TYPES[suffix], asset.read_bytes())
            for asset in (files(__package__) / "assets").iterdir()
            if (suffix := asset.name.rpartition(".")[2]) in _TYPES
        }
        self.assets["/"] = self.assets["/index.html"]
        self._names = {bind.host.lower(), socket.gethostname().lower()}
        self.address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        try:
            super().__init__(address, _Handler)
        except OSError as error:
            raise InputError(
                f"Cannot listen on {bind}: {error.strerror}. Choose another --bind; "
                "port 0 takes any free port."
            ) from error
        self.endpoint = address._replace(port=self.server_address[1])

    def answers_to(self, host_header: str) -> bool:
        """Whether a Host header is safe to serve. Another site could point its own name at us."""
        try:
            host = parse_endpoint(host_header, "Host", 80).host.lower()
        except InputError:
            return False
        return is_ip(host) or host in self._names or bool(_PRIVATE_NAME.fullmatch(host))

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may hang up at any time
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 30

    def do_GET(self) -> None:
        path, follower = self.path.partition("?")[0], self.server.follower
        if path in ("/healthz", "/metrics"):
            self._send_health(path, follower.health())
        elif question := _DATA_ROUTE.fullmatch(path):
            kind, number, minutes = question[1], int(question[2]), int(question[3] or 0)
            if kind == "course":
                answer = follower.overview(number, minutes)
            else:
                answer = follower.frame(number)
            if refusal := self._refusal(answer):
                self._send_json(HTTPStatus.FORBIDDEN, {"status": "locked", "notice": refusal})
            else:
                self._send_json(HTTPStatus.OK, answer)
        elif path not in self.server.assets:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page.\n")
        elif path == "/" and (refusal := self._refusal(follower.health())):
            self._send(HTTPStatus.FORBIDDEN, "text/plain", f"{refusal}\n".encode())
        else:
            self._send(HTTPStatus.OK, *self.server.assets[path])

    do_HEAD = do_GET

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        size = int(length) if length.isdecimal() and len(length) <= _LENGTH_DIGITS else 0
        body = self.rfile.read(size)
        if refusal := self._refusal_to_change():
            self._send(HTTPStatus.FORBIDDEN, "text/plain", f"{refusal}\n".encode())
            return
        try:
            answer = self.server.follower.change_faults(json.loads(body))
        except (ValueError, RecursionError):
            answer = {"refusal": "The request is not JSON."}
        status = HTTPStatus.BAD_REQUEST if "refusal" in answer else HTTPStatus.OK
        self._send_json(status, answer)

    def _has_token(self) -> bool:
        """Whether the request has the token, in its query or in its Authorization header."""
        scheme, _, bearer = self.headers.get("Authorization", "").partition(" ")
        given = parse_qs(self.path.partition("?")[2]).get("token", [])
        if scheme.lower() == "bearer":
            given.append(bearer.strip())
        token = self.server.access.token
        return bool(
            token and any(secrets.compare_digest(t.encode(), token.encode()) for t in given)
        )

    def _refusal(self, answer: Answer) -> str | None:
        """Why this request may not have the `answer`, or None if it may."""
        access = self.server.access
        if self._has_token():
            return None
        is_guarded = self.server.follower.control and not access.open_control
        if access.token and (is_guarded or answer["measured"]):
            return _NEEDS_TOKEN
        if not self.server.answers_to(self.headers.get("Host", "")):
            return "Open the page with its token or by its IP address, or give this name to --bind."
        return None

    def _refusal_to_change(self) -> str | None:
        """Why this request may not change the run. Without the token, only our own page may.

        A browser names the site that a request comes from. It also lets no other site send JSON
        without a CORS preflight, which this server never grants.
        """
        host = self.headers.get("Host", "")
        if not self.server.follower.control or self.path.partition("?")[0] != "/faults":
            return "The page only watches. To break the run from it, start `view` with --control."
        if self._has_token():
            return None
        if refusal := self._refusal(self.server.follower.health()):
            return refusal
        is_ours = self.headers.get("Origin") in (None, f"http://{host}", f"https://{host}")
        is_ours &= self.headers.get("Sec-Fetch-Site", "same-origin") == "same-origin"
        if not is_ours:
            return "Another site may not change the run."
        return None if self.headers.get_content_type() == "application/json" else "Send JSON."

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, as the page asks several times a second and would flood the terminal."""

    def _send_health(self, path: str, health: Answer) -> None:
        """Answer /healthz or /metrics. A request that would be refused learns the status alone."""
        health = {"status": health["status"]} if self._refusal(health) else health
        health.pop("measured", None)
        if path == "/metrics":
            self._send(HTTPStatus.OK, CONTENT_TYPE, metrics_text(health))
        elif health["status"] in HEALTHY:
            self._send_json(HTTPStatus.OK, health)
        else:
            self._send_json(HTTPStatus.SERVICE_UNAVAILABLE, health)

    def _send_json(self, status: HTTPStatus, answer: Answer) -> None:
        loose = json.dumps(answer, default=lambda array: array.tolist())
        strict = json.loads(loose, parse_constant=lambda _: None)  # JSON has no NaN
        body = json.dumps(strict, separators=(",", ":"))
        self._send(status, "application/json", f"{body}\n".encode())

    def _send(self, status: HTTPStatus, content_type: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{content_type}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
