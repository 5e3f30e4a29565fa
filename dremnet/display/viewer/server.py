"""Serves the page's own files, its JSON and the run's health. No request names a file to read."""

import json
import math
import re
import socket
import socketserver
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any

import numpy as np

from dremnet.display.viewer.follower import Follower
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

_TYPES = {
    "html": "text/html",
    "css": "text/css",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}
_DATA_ROUTE = re.compile(r"/(course|frame)/([0-9]{1,10})")
_LENGTH_DIGITS = 5  # of a request's body
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class PageServer(socketserver.ThreadingTCPServer):
    allow_reuse_address = sys.platform != "win32"  # there, it would share a port that is in use
    daemon_threads = True
    request_queue_size = 64
    timeout = 0.1

    def __init__(self, follower: Follower, bind: Endpoint, insecure: bool) -> None:
        address = resolve_flag(bind, "--bind")
        self._is_local = is_loopback(address.host)
        if not (self._is_local or insecure):
            raise InputError(
                f"Anyone who can reach {bind} could {'break' if follower.control else 'watch'} the "
                "run, as the page has no password. Use an SSH tunnel to loopback, or pass "
                "--insecure on a network that you trust."
            )
        self.follower = follower
        self.assets = {
            f"/{asset.name}": (_TYPES[suffix], asset.read_bytes())
            for asset in (files(__package__) / "assets").iterdir()
            if (suffix := asset.name.rpartition(".")[2]) in _TYPES
        }
        self.assets["/"] = self.assets["/index.html"]
        self._names = {"localhost", bind.host.lower()}
        if not self._is_local:
            self._names.add(socket.gethostname().lower())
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
        """Another site can point a name of its own at this machine, so other names are refused."""
        try:
            host = parse_endpoint(host_header, "Host", 80).host.lower()
        except InputError:
            return False
        return host in self._names or (is_ip(host) and (is_loopback(host) or not self._is_local))

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may hang up at any time
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: PageServer
    timeout = 30

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if not self.server.answers_to(self.headers.get("Host", "")):
            advice = b"Open the page by its IP address, or give this name to --bind.\n"
            self._send(HTTPStatus.FORBIDDEN, "text/plain", advice)
        elif path in self.server.assets:
            self._send(HTTPStatus.OK, *self.server.assets[path])
        elif question := _DATA_ROUTE.fullmatch(path):
            follower = self.server.follower
            ask = follower.overview if question[1] == "course" else follower.frame
            answer = json.dumps(_jsonable(ask(int(question[2]))), separators=(",", ":"))
            self._send(HTTPStatus.OK, "application/json", answer.encode())
        elif path == "/healthz":
            health = self.server.follower.health()
            is_healthy = health["status"] in HEALTHY
            status = HTTPStatus.OK if is_healthy else HTTPStatus.SERVICE_UNAVAILABLE
            self._send(status, "application/json", f"{json.dumps(health)}\n".encode())
        elif path == "/metrics":
            self._send(HTTPStatus.OK, CONTENT_TYPE, metrics_text(self.server.follower.health()))
        else:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", b"There is no such page.\n")

    do_HEAD = do_GET

    def do_POST(self) -> None:
        length = self.headers.get("Content-Length", "")
        size = int(length) if length.isdecimal() and len(length) <= _LENGTH_DIGITS else 0
        body = self.rfile.read(size)
        if refusal := self._refusal():
            self._send(HTTPStatus.FORBIDDEN, "text/plain", f"{refusal}\n".encode())
            return
        try:
            answer = self.server.follower.change_faults(json.loads(body))
        except (ValueError, RecursionError):
            answer = {"refusal": "The request is not JSON."}
        status = HTTPStatus.BAD_REQUEST if "refusal" in answer else HTTPStatus.OK
        self._send(status, "application/json", json.dumps(answer).encode())

    def _refusal(self) -> str | None:
        """Only this page may change the run.

        A browser names the site that a request comes from. It also lets no other site send JSON
        without asking first, and that question gets no answer here.
        """
        host = self.headers.get("Host", "")
        if not self.server.follower.control or self.path != "/faults":
            return "The page only watches. To break the run from it, start `view` with --control."
        is_ours = self.headers.get("Origin", f"http://{host}") == f"http://{host}"
        is_ours &= self.headers.get("Sec-Fetch-Site", "same-origin") == "same-origin"
        if not (is_ours and self.server.answers_to(host)):
            return "Another site may not change the run."
        return None if self.headers.get_content_type() == "application/json" else "Send JSON."

    def log_message(self, format: str, *args: Any) -> None:
        """The page asks several times a second, which would flood the terminal."""

    def _send(self, status: HTTPStatus, content_type: str, body: bytes) -> None:
        self.send_response(status)
        self.send_header("Content-Type", f"{content_type}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        for name, value in _HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


def _jsonable(value: Any) -> Any:
    """JSON has neither arrays of NumPy's kind nor NaN."""
    if isinstance(value, np.ndarray):
        return np.ma.masked_invalid(value).tolist()
    if isinstance(value, dict):
        return {key: _jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
