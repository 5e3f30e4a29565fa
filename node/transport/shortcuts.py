"""Unix-domain sockets beside the TCP ports of `dremnet run`, as they cost less for each message.

Each has a name in Linux's abstract namespace, which like a port ends with its process and leaves no
file. A process that was started by hand has only its port, and is reached there.
"""

import socket
import sys

from dremnet.node.transport.addresses import Endpoint

HAS_SHORTCUTS = sys.platform == "linux"


def shortcut_url(endpoint: Endpoint) -> str:
    return f"ipc://@{_name(endpoint)}"


def quickest_url(endpoint: Endpoint) -> str:
    with socket.socket(socket.AF_UNIX) as knock:
        knock.setblocking(False)
        failed = knock.connect_ex(f"\0{_name(endpoint)}")
    return endpoint.url if failed else shortcut_url(endpoint)


def _name(endpoint: Endpoint) -> str:
    return f"dremnet-{endpoint}"
