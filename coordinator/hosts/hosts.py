"""The hosts of one run: logs in to each, makes it ready, and works out who can dial whom."""

import os
import shlex
import socket
import sys
import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from dremnet.coordinator.hosts import bootstrap
from dremnet.coordinator.hosts.connection import Connection
from dremnet.coordinator.hosts.installing import (
    Say,
    install_libraries,
    install_plugins,
    install_sensor,
    libraries_to_read,
)
from dremnet.coordinator.record.ownership import start_host_log
from dremnet.coordinator.scenario.paths import split_host
from dremnet.node.common.errors import DremnetError, InputError
from dremnet.node.common.platforms import ONE_BLAS_THREAD
from dremnet.node.process.handover import Handover
from dremnet.node.transport import trial
from dremnet.node.transport.addresses import Endpoint, is_wildcard

Result = TypeVar("Result")
HERE = ""  # stands for the coordinator's own machine among the hosts' names
_LOOPBACK = "127.0.0.1"


class Access(NamedTuple):
    """How the sensors of one host take part."""

    coordinator: Endpoint
    outbound_only: bool = False


class Hosts:
    def __init__(self, ssh: str | None, say: Say) -> None:
        try:
            self._ssh = shlex.split(ssh or "ssh")
        except ValueError as error:
            raise InputError(f"--ssh is not a command: {str(error).lower()}.") from None
        self.say = say
        self.outlast_ssh = False  # whether sensors go on when their host's connection breaks
        self.connections: dict[str, Connection] = {}
        self._tunnels: list[Connection] = []
        self._ends: dict[str, list[str]] = {}  # the addresses of each SSH connection's two ends
        # At a terminal the client may ask a question, so the hosts take turns to log in.
        self._turn = threading.Lock() if sys.stdin and sys.stdin.isatty() else nullcontext()

    def connect(self, names: Iterable[str]) -> None:
        """Log in to each new host, and install there what its sensors need."""
        if new := [name for name in dict.fromkeys(names) if name not in self.connections]:
            self.say(f"Connecting to {', '.join(new)}.")
            self.on_each(self._prepare, new)

    def look(self, function: Callable[..., Any], file: str, *arguments: Any) -> Any:
        """Call `function` with the path of a data file, on the machine that has it."""
        name, path = split_host(file)
        return self.look_at(name, function, path, *arguments)

    def look_at(self, name: str, function: Callable[..., Any], path: str, *arguments: Any) -> Any:
        if name:
            self.connect([name])
            install_libraries(self.connections[name], libraries_to_read(path), self.say)
        return self._call(name, function, path, *arguments)

    def on_each(self, task: Callable[[str], Result], names: Iterable[str]) -> dict[str, Result]:
        """Run `task` for all the hosts at once. One error names every host that failed."""
        results, errors = {}, []
        threads = ThreadPoolExecutor(64)
        try:
            tasks = {threads.submit(task, name): name for name in names}
            for done in as_completed(tasks):
                try:
                    results[tasks[done]] = done.result()
                except DremnetError as error:
                    errors.append(error)
        finally:
            threads.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for a login
        if errors:
            raise type(errors[0])(" ".join(sorted(map(str, errors))))
        return results

    @property
    def default_bind(self) -> Endpoint:
        uses_ipv6 = any(":" in end for ends in self._ends.values() for end in ends)
        return Endpoint("::" if uses_ipv6 else "0.0.0.0", 0)

    def find_access(self, names: Iterable[str], coordinator: Endpoint) -> dict[str, Access]:
        """How each host's sensors connect. Those that cannot be dialled get relayed messages."""
        names = sorted({*names})
        found = self.on_each(lambda name: self._listen(name, coordinator), names)
        direct = {name: trial.Listener(*each) for name, each in found.items() if each}
        try:
            reached = self.on_each(lambda name: self._dial(name, direct), names)
        finally:
            for name, listener in direct.items():
                self._call(name, os.close, listener.descriptor)
        access = {}
        for name in names:
            if name not in direct:
                access[name] = Access(self._tunnel(name, coordinator), outbound_only=True)
                continue
            unable = [other or "this machine" for other in names if name not in reached[other]]
            if unable:
                self.say(
                    f"{name or 'This machine'} cannot be dialled from {', '.join(unable)}, so "
                    "messages for it go through the coordinator."
                )
            access[name] = Access(coordinator._replace(host=direct[name].coordinator), bool(unable))
        return access

    def start_fork_servers(self, names: Iterable[str], plugins: Handover) -> dict[str, Connection]:
        """Start each host's fork server. The host then takes a launcher's requests, not `call`."""
        from dremnet.node.process.fork_server import serve_on_host  # this module needs Unix

        def start(name: str) -> Connection:
            host = self.connections[name]
            copies = install_plugins(host, plugins, self.say)
            host.call(serve_on_host, self.outlast_ssh)
            host.send({"handover": copies})
            return host

        return self.on_each(start, names)

    def keep_logs(self, folder: Path) -> None:
        for name, host in self.connections.items():
            host.log_to(start_host_log(folder, name))

    def close(self) -> None:
        everyone = [*self.connections.values(), *self._tunnels]
        with ThreadPoolExecutor(64) as threads:
            threads.map(Connection.close, everyone)

    def _prepare(self, name: str) -> None:
        with self._turn:
            host = self.connections[name] = Connection(name, self._ssh)
            host.await_login()
        self._ends[name] = host.call(bootstrap.prepare, ONE_BLAS_THREAD)
        install_sensor(host, self.say)

    def _call(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.connections[name].call(function, *arguments) if name else function(*arguments)

    def _listen(self, name: str, coordinator: Endpoint) -> Any:
        """Have a host find an address at which it can dial the coordinator, and open a test port.

        The likeliest address is the one from which this machine logged in to the host.
        """
        candidates = [coordinator.host]
        if is_wildcard(coordinator.host):
            candidates = [_LOOPBACK]
            if name:
                ours, theirs = self._ends[name] or (socket.gethostname(), name.rpartition("@")[2])
                candidates = [ours, *trial.address_toward(theirs), _LOOPBACK]
        return self._call(
            name, trial.start_listening, [*dict.fromkeys(candidates)], coordinator.port
        )

    def _dial(self, name: str, direct: Mapping[str, trial.Listener]) -> set[str]:
        """The hosts that this one can dial."""
        home = direct[name].coordinator if name in direct else _LOOPBACK
        addresses = [(each.host or home, each.port) for each in direct.values()]
        answers = self._call(name, trial.can_dial, addresses)
        return {other for other, answered in zip(direct, answers, strict=True) if answered}

    def _tunnel(self, name: str, coordinator: Endpoint) -> Endpoint:
        """Open an SSH tunnel for a host that cannot dial the coordinator, and return its entry."""
        self.say(f"{name} cannot dial this machine, so its messages travel over SSH.")
        entrance = Endpoint(_LOOPBACK, self._call(name, trial.free_port))
        target = (
            coordinator._replace(host=_LOOPBACK) if is_wildcard(coordinator.host) else coordinator
        )
        flags = "-o", "ExitOnForwardFailure=yes", "-R", f"{entrance}:{target}"
        self._tunnels.append(tunnel := Connection(name, [*self._ssh, *flags]))
        try:
            tunnel.await_login()
        except InputError as error:
            raise InputError(
                f"{error} Or give --bind an address and port of this machine that {name} can dial."
            ) from None
        return entrance
