"""The fork server on a machine that `dremnet run --hosts` reaches over SSH."""

import os
import socket
import sys
from typing import Any, NoReturn

from dremnet.node.common.output import log_line, printable
from dremnet.node.process.fork_server import ForkServer


class HostServer(ForkServer):
    shortcuts = False  # a shortcut can reach only processes on the same machine
    pause = 1.0

    def __init__(self, outlasts_ssh: bool) -> None:
        super().__init__()
        self._outlasts_ssh = outlasts_ssh
        self._coordinator: tuple[str, int] | None = None

    def goes_on_alone(self) -> bool:
        """Whether the input ended because SSH broke, and not because the launcher died.

        The coordinator's port tells the two apart: it refuses a connection only if the run is gone.
        """
        if not (self._outlasts_ssh and self._sensors and self._coordinator):
            return False
        try:
            socket.create_connection(self._coordinator, self.pause).close()
        except OSError as error:
            return not isinstance(error, ConnectionRefusedError)
        return True

    def log(self, sensor: int, text: str) -> None:
        sys.stderr.write(log_line(f"Sensor {sensor}: {printable(text)}\n", sys.stderr))

    def _handle(self, request: dict[str, Any]) -> None:
        if "coordinator" in request:
            self._coordinator = tuple(request["coordinator"])
        super()._handle(request)


def serve_on_host(outlasts_ssh: bool) -> NoReturn:
    """Answers the call that started it, and from then on takes the launcher's requests."""
    print('{"result": null}', flush=True)
    HostServer(outlasts_ssh).serve()
    os._exit(0)
