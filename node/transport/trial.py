"""Tests which hosts can dial each other's addresses, before a run on several hosts."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from dremnet.node.transport.addresses import Endpoint, is_loopback
from dremnet.node.transport.reach import UnreachableError, find_route

_SECONDS = 2.5  # long enough for TCP to try a second time


class Listener(NamedTuple):
    coordinator: str  # the address at which this host reaches the coordinator
    host: str  # the address that a sensor here would advertise; empty on the coordinator's machine
    port: int
    descriptor: int


def start_listening(candidates: list[str], port: int) -> Listener | None:
    """Listen where a sensor would. Return None if no candidate address has the coordinator."""
    for candidate in candidates:
        with suppress(UnreachableError):
            route = find_route(Endpoint(candidate, port), _SECONDS)
            host = "" if is_loopback(route.local_ip) else route.local_ip
            both = not host and socket.has_dualstack_ipv6()
            family = socket.AF_INET6 if both or ":" in host else socket.AF_INET
            server = socket.create_server((host, 0), family=family, dualstack_ipv6=both)
            return Listener(route.coordinator.host, host, server.getsockname()[1], server.detach())
    return None


def can_dial(addresses: list[tuple[str, int]]) -> list[bool]:
    def dial(address: tuple[str, int]) -> bool:
        with suppress(OSError), socket.create_connection((address[0], address[1]), _SECONDS):
            return True
        return False

    with ThreadPoolExecutor(64) as threads:
        return list(threads.map(dial, addresses))


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def address_toward(host: str) -> list[str]:
    """This machine's address on its route to `host`, if there is one. No packet is sent."""
    with suppress(OSError, UnicodeError):
        family, kind, *_, address = socket.getaddrinfo(host, 1, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, kind) as probe:
            probe.connect(address)
            return [probe.getsockname()[0]]
    return []
