"""Finds a way to the coordinator, says why there is none, and picks this sensor's own address.

ZeroMQ silently retries after any failure, so a plain TCP connection is tried first. It yields the
reason for a failure, whether the other end expects keys, and the local address of the route.
"""

import socket
from typing import NamedTuple

from dremnet.node.common.errors import InputError
from dremnet.node.transport.addresses import (
    Endpoint,
    is_loopback,
    is_wildcard,
    resolve,
    resolve_flag,
)

_GREETING = b"\xff" + bytes(8) + b"\x7f\x03"  # ZMTP 3; the answer names the security mechanism
_MECHANISM = slice(12, 32)


class UnreachableError(Exception):
    """The coordinator cannot be joined now, but perhaps later."""


class Route(NamedTuple):
    coordinator: Endpoint  # by IP address
    local_ip: str
    keyed: bool
    shortcuts: bool = False  # Unix-domain sockets, where there are any


def find_route(coordinator: Endpoint, timeout: float) -> Route:
    try:
        ips = resolve(coordinator.host)
    except OSError as error:
        raise UnreachableError(f"the name '{coordinator.host}' was not found") from error
    reasons = []
    for ip in ips:
        try:
            return _knock(coordinator._replace(host=ip), timeout)
        except ConnectionRefusedError:
            reasons.append("connection refused (is it running, and bound to that address?)")
        except TimeoutError:
            reasons.append("no answer (is the machine up, and the port open in its firewall?)")
        except OSError as error:
            reasons.append((error.strerror or str(error)).lower())
    raise UnreachableError(reasons[0])


def _knock(coordinator: Endpoint, timeout: float) -> Route:
    with socket.create_connection(coordinator, timeout) as connection:
        if connection.getsockname() == connection.getpeername():
            raise ConnectionRefusedError  # TCP can connect a socket to itself on a closed port
        connection.sendall(_GREETING)
        try:
            with connection.makefile("rb") as stream:
                answer = stream.read(_MECHANISM.stop)
        except TimeoutError:
            raise ConnectionError(
                "the port is open but silent (is it another program's?)"
            ) from None
        if not answer:
            raise ConnectionError("it closed the connection")
        if len(answer) < _MECHANISM.stop or answer[0] != _GREETING[0]:
            raise ConnectionError("what answers on that port is not a dremnet coordinator")
        keyed = answer[_MECHANISM].startswith(b"CURVE")
        return Route(coordinator, connection.getsockname()[0], keyed)


def implied_bind(bind: Endpoint | None, advertise: Endpoint | None) -> Endpoint | None:
    """Where to listen: at --bind if given, or else wherever the advertised address may lead."""
    if advertise is None:
        return bind
    host = resolve_flag(advertise, "--advertise").host
    if is_wildcard(host):
        raise InputError(f"--advertise {host} is no address to dial. Give this machine's own.")
    if bind:
        return bind._replace(port=bind.port or advertise.port)
    everywhere = "::" if ":" in host else "0.0.0.0"
    return Endpoint(host if is_loopback(host) else everywhere, advertise.port)


def choose_bind(route: Route, bind: Endpoint | None, wildcard: str) -> Endpoint:
    """Where to listen for peers: by default, on the interface that faces the coordinator."""
    if bind:
        # "Every interface" must include the one that faces the coordinator; :: takes IPv4 too.
        needs_ipv6 = bind.host == "0.0.0.0" and ":" in route.local_ip
        return bind._replace(host="::") if needs_ipv6 else resolve_flag(bind, "--bind")
    # If the coordinator is on this machine and serves other machines, the sensor must do so too.
    return Endpoint(wildcard if wildcard and is_loopback(route.local_ip) else route.local_ip, 0)


def choose_advertised(route: Route, bound: Endpoint | None, advertise: Endpoint | None) -> Endpoint:
    """What peers should dial. An empty host stands for the coordinator's machine."""
    if not bound:
        return Endpoint("", 0)
    beside_coordinator = is_loopback(route.local_ip)
    if advertise:
        flag, host = "--advertise", resolve_flag(advertise, "--advertise").host
    elif is_wildcard(bound.host):
        return bound._replace(host="" if beside_coordinator else route.local_ip)
    else:
        flag, host = "--bind", bound.host
    if is_loopback(host) and not beside_coordinator:
        raise InputError(
            f"{flag} gives the address {host}, which no other machine can reach. "
            f"Leave it out, or give this machine's own address, such as {route.local_ip}."
        )
    return Endpoint(host, (advertise and advertise.port) or bound.port)
