"""Host names, addresses and ports, for IPv4 and IPv6, and the Unix-domain sockets beside them.

`dremnet run` pairs each TCP port with such a socket, a *shortcut*, which costs less per message.
Its name is in Linux's abstract namespace, so like a port it ends with its process and leaves no
file. A process that was started by hand has only its port, and is reached there.
"""

import ipaddress
import re
import socket
import sys
from typing import NamedTuple

from dremnet.node.common.errors import InputError

DEFAULT_PORT = 5555
HAS_SHORTCUTS = sys.platform == "linux"


class Endpoint(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        return f"tcp://{self}"


def parse_endpoint(text: str, flag: str, default_port: int) -> Endpoint:
    """Parse HOST, HOST:PORT or [IPV6]:PORT. The host * is every address of this machine."""
    host, port = text.strip().removeprefix("tcp://"), str(default_port)
    if host.startswith("[") and "]" in host:
        host, _, rest = host[1:].partition("]")
        port = rest.partition(":")[2] if rest else port
    elif host.count(":") == 1:
        host, port = host.split(":")
    is_host = is_ip(host) if ":" in host else re.fullmatch(r"[\w.-]+|\*", host)
    if not (is_host and re.fullmatch("[0-9]{1,5}", port) and int(port) < 1 << 16):
        raise InputError(
            f"{flag} '{text}' is not an address. Write HOST:PORT, or [ADDRESS]:PORT for IPv6, "
            "with a port up to 65535."
        )
    if host == "*":  # an IPv6 socket takes IPv4 too, where the machine has both
        host = "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
    return Endpoint(host, int(port))


def resolve(host: str) -> list[str]:
    """The host's IP addresses, IPv4 first. Raises OSError if it has none."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except UnicodeError as error:
        raise socket.gaierror(socket.EAI_NONAME, "not a host name") from error
    return sorted(dict.fromkeys(str(entry[4][0]) for entry in found), key=lambda ip: ":" in ip)


def resolve_flag(endpoint: Endpoint, flag: str) -> Endpoint:
    """The endpoint with an IP address in place of its name."""
    try:
        return endpoint._replace(host=resolve(endpoint.host)[0])
    except OSError as error:
        raise InputError(f"{flag}: the name '{endpoint.host}' was not found.") from error


def is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def is_loopback(ip: str) -> bool:
    return ipaddress.ip_address(ip.removeprefix("::ffff:") if "." in ip else ip).is_loopback


def is_wildcard(ip: str) -> bool:
    return ipaddress.ip_address(ip).is_unspecified


def shortcut_url(endpoint: Endpoint) -> str:
    return f"ipc://@{_name(endpoint)}"


def quickest_url(endpoint: Endpoint) -> str:
    with socket.socket(socket.AF_UNIX) as knock:
        knock.setblocking(False)
        failed = knock.connect_ex(f"\0{_name(endpoint)}")
    return endpoint.url if failed else shortcut_url(endpoint)


def _name(endpoint: Endpoint) -> str:
    return f"dremnet-{endpoint}"
