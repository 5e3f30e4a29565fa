"""ZeroMQ sockets with safe options, CURVE, and the allow-list that says who sent a frame."""

import errno
import math
import struct
import threading
import time
from collections.abc import Callable, Sequence

import zmq
from zmq.utils import z85

from dremnet.node.common.errors import InputError, RunError
from dremnet.node.transport.addresses import Endpoint, is_loopback, quickest_url, shortcut_url
from dremnet.node.transport.keys import Key

Socket = zmq.Socket[bytes]
Context = zmq.Context[Socket]

ANYONE = 0  # the owner of every frame in a network with no key for each member
NOBODY = -1  # the owner of frames whose key has been revoked since it connected
LARGEST_FRAME = 1 << 26  # A larger frame is not read, and its sender is disconnected.
_MAX_SOCKETS = 1 << 14
_BACKLOG = 4096
_RELEASE_SECONDS = 1.0
_KEEPALIVES = 4  # a connection is freed when this many in a row are unanswered
_SHORTEST_KEEPALIVE, _LONGEST_KEEPALIVE = 2, 3600  # seconds between them


def new_context() -> Context:
    context: Context = zmq.Context()
    context.set(zmq.MAX_SOCKETS, _MAX_SOCKETS)
    context.setsockopt(zmq.LINGER, 0)
    context.setsockopt(zmq.MAXMSGSIZE, LARGEST_FRAME)
    return context


def new_socket(context: Context, kind: int) -> Socket:
    try:
        return context.socket(kind)
    except zmq.ZMQError as error:
        advice = " Raise `ulimit -Hn`." if error.errno == errno.EMFILE else ""
        raise RunError(f"Cannot open a socket: {error.strerror.lower()}.{advice}") from error


def free_when_vanished(socket: Socket, deadline: float) -> None:
    """Close a connection whose other end has lost its power or its line, after five deadlines.

    The two kernels exchange the keepalives, so a process that is only paused keeps its connection.
    """
    pause = min(max(math.ceil(deadline), _SHORTEST_KEEPALIVE), _LONGEST_KEEPALIVE)
    socket.tcp_keepalive, socket.tcp_keepalive_cnt = 1, _KEEPALIVES
    socket.tcp_keepalive_idle = socket.tcp_keepalive_intvl = pause
    socket.tcp_maxrt = 1000 * pause * (1 + _KEEPALIVES)  # the same limit for unacknowledged data


def require_protection(endpoint: Endpoint, key: Key | None, insecure: bool) -> None:
    if not (key or insecure or is_loopback(endpoint.host)):
        raise InputError(
            f"Listening on {endpoint.host} lets other machines in. Make keys with `dremnet keys` "
            "and pass this member's with --key, or pass --insecure on a network that you trust."
        )


def listen(socket: Socket, endpoint: Endpoint, key: Key | None, shortcut: bool = False) -> Endpoint:
    """Bind, and return the endpoint with the port that was taken."""
    if key:
        socket.curve_server = True
        socket.curve_secretkey = key.secret
    socket.ipv6 = ":" in endpoint.host
    socket.backlog = _BACKLOG
    try:
        _bind(socket, endpoint.url)
        port = int(socket.getsockopt_string(zmq.LAST_ENDPOINT).split(":")[-1])
        endpoint = endpoint._replace(port=port)
        if shortcut:
            _bind(socket, shortcut_url(endpoint))
    except zmq.ZMQError as error:
        cause = {
            errno.EADDRINUSE: "the port is in use. Choose another, or stop what holds it",
            errno.EADDRNOTAVAIL: "this machine has no such address",
            errno.EACCES: "only root may use a port below 1024",
            errno.ENODEV: "this machine has no such address",
        }.get(error.errno or 0, error.strerror)
        raise InputError(f"Cannot listen on {endpoint}: {cause}.") from error
    return endpoint


def _bind(socket: Socket, url: str) -> None:
    """Bind, and retry briefly if the port is in use, as ZeroMQ frees ports in the background."""
    give_up = time.monotonic() + _RELEASE_SECONDS
    while True:
        try:
            socket.bind(url)
            return
        except zmq.ZMQError as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() > give_up:
                raise
        time.sleep(0.02)


def dial(
    socket: Socket, endpoint: Endpoint, key: Key | None, server_key: bytes, shortcut: bool = False
) -> None:
    if key:
        socket.curve_publickey, socket.curve_secretkey = key.public, key.secret
        socket.curve_serverkey = server_key
    socket.ipv6 = ":" in endpoint.host
    socket.connect(quickest_url(endpoint) if shortcut else endpoint.url)


def readable(sockets: list[Socket], seconds: float) -> list[Socket]:
    """Wait up to `seconds` until any of the sockets has a frame, and return those that have."""
    polled = [(socket, zmq.POLLIN) for socket in sockets]
    ready = dict(zmq.zmq_poll(polled, math.ceil(1000 * max(seconds, 0))))
    return [socket for socket in sockets if socket in ready]


def next_event(monitor: Socket) -> tuple[int, int]:
    """Read a monitor event's kind and value. pyzmq's parser would load the slow asyncio."""
    return struct.unpack("=hi", monitor.recv_multipart()[0])


class Authenticator:
    """Answers ZeroMQ's authentication requests (ZAP). Without it, CURVE admits any client key."""

    def __init__(self, context: Context, refused: Callable[[str], None] | None = None) -> None:
        self._ids: dict[str, int] = {}
        self._refused = refused
        requests = context.socket(zmq.REP)
        requests.bind("inproc://zeromq.zap.01")
        threading.Thread(target=self._serve, args=(requests,), daemon=True).start()

    def allow(self, public_keys: Sequence[bytes]) -> None:
        self._ids = {key.decode("latin-1"): id_ for id_, key in enumerate(public_keys, 1) if key}

    def allow_shared(self, key: Key) -> None:
        self._ids = {key.public.decode(): ANYONE}

    def owner(self, frame: zmq.Frame) -> int:
        """The sensor whose key sent `frame`, or NOBODY if that key is no longer on the list."""
        return self._ids.get(str(frame.get("User-Id")), NOBODY)

    def _serve(self, requests: Socket) -> None:
        with requests:
            try:
                while True:
                    version, request, _, address, _, _, *credentials = requests.recv_multipart()
                    key = z85.encode(b"".join(credentials))
                    is_listed = key.decode() in self._ids
                    if not is_listed and self._refused:
                        self._refused(address.decode())
                    code, user = (b"200", key) if is_listed else (b"400", b"")
                    requests.send_multipart([version, request, code, b"", user, b""])
            except zmq.ContextTerminated:
                return
