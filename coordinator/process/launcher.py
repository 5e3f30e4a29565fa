"""Starts and kills the sensor processes of `dremnet run`, through each machine's fork server."""

import json
import os
import signal
import subprocess
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dremnet.coordinator.hosts.connection import Connection
from dremnet.coordinator.hosts.hosts import HERE, Access, Hosts
from dremnet.coordinator.hosts.pipes import LineProcess
from dremnet.node.common.errors import RunError, error_for_status, warn
from dremnet.node.common.output import name_sensors
from dremnet.node.data.pipe import LocalFeeds
from dremnet.node.process.handover import Handover
from dremnet.node.transport.addresses import Endpoint
from dremnet.node.transport.keys import read_key

_SENSOR_TIMEOUT = 600.0  # long, as the coordinator may pause but never ends before its sensors
_EXIT_SECONDS = 30.0
_MOST_RESTARTS = 10


@dataclass(frozen=True)
class OwnSensors:
    """The sensors that `dremnet run` starts, and what it hands to them."""

    fork_server: subprocess.Popen[bytes] | None  # None if no sensor runs on this machine
    data: Sequence[str] = ()  # each sensor's file, by its path on that sensor's machine
    plugins: Handover = Handover()  # noqa: RUF009 - immutable
    restarts: bool = False  # a sensor that dies is started again, and the rounds wait for it
    hosts: Hosts | None = None
    places: Mapping[int, str] = field(default_factory=dict)  # the host of each remote sensor


class Launcher:
    def __init__(self, own: OwnSensors, coordinator: Endpoint, keys: Path | None) -> None:
        self._own, self._keys, self.restarts = own, keys, own.restarts
        self.running: set[int] = set()
        self._deaths = Counter[int]()
        self._cut_off: set[str] = set()
        self._servers: dict[str, Connection | _LocalServer] = {}
        self._access = {HERE: Access(coordinator)}
        if own.hosts:
            names = {*own.places.values(), *([HERE] if own.fork_server else [])}
            self._access = own.hosts.find_access(names, coordinator)
            self._servers |= own.hosts.start_fork_servers(names - {HERE}, own.plugins)
        if own.fork_server:
            self._servers[HERE] = _LocalServer(own.fork_server)
            self._servers[HERE].send({"handover": own.plugins})
        here = [path for sensor, path in enumerate(own.data, 1) if sensor not in own.places]
        self._feeds = LocalFeeds(here if own.restarts else ())

    def start(self, sensor: int) -> None:
        if (host := self._host_of(sensor)) in self._cut_off:
            return
        self.running.add(sensor)
        data = self._own.data[sensor - 1] if self._own.data else None
        request = self._access[host]._asdict() | {"sensor": sensor, "wait": _SENSOR_TIMEOUT}
        request |= {"data": data, "state": None if host else self._feeds.state_folder(data)}
        # The key travels on the fork server's private input, and so is on no host's disk.
        if key := self._keys and read_key(self._keys, sensor):
            request["key"] = [half.decode() for half in (key.public, key.secret, key.coordinator)]
        self._servers[host].send(request)

    def kill(self, sensor: int) -> None:
        if (host := self._host_of(sensor)) not in self._cut_off:
            self.running.discard(sensor)
            self._servers[host].send({"kill": sensor})

    def deaths(self) -> Iterator[tuple[int, int, str]]:
        """The sensor, process id and cause of each new death. A sensor's own error is raised."""
        self._feeds.forward_eof()
        for host, report in self._reports():
            if report is None:
                self._lose(host)
                continue
            sensor, code = report["sensor"], report["code"]
            if "error" in report:
                where = f"{host}: " if host else ""
                raise error_for_status(code, f"Sensor {sensor}: {where}{report['error']}")
            self.running.discard(sensor)
            cause = f"exited with status {code}" if code >= 0 else f"was killed by signal {-code}"
            yield sensor, report["pid"], f"its process {cause}"
            if self.restarts:
                self._restart(sensor, cause)

    def close(self) -> None:
        """End all the sensors, and return when none is left on any machine that can be reached."""
        for server in self._servers.values():
            server.send({"end": True})
        for server in self._servers.values():
            server.close()
        self._feeds.close()
        list(self._reports())  # for the last warnings

    def _host_of(self, sensor: int) -> str:
        return self._own.places.get(sensor, HERE)

    def _reports(self) -> Iterator[tuple[str, dict[str, Any] | None]]:
        """Pass warnings on, and yield each host's other reports. None means its server is gone."""
        for host, server in self._servers.items():
            while not server.lines.empty():
                report = json.loads(server.lines.get() or "null")
                if report and "warning" in report:
                    warn(f"Sensor {report['sensor']}: {report['warning']}")
                elif report != {}:  # an empty one only keeps the connection in use
                    yield host, report

    def _lose(self, host: str) -> None:
        """Go on without a host's connection, or fail if the result needs every sensor's rows."""
        if not host:
            raise RunError("The process that starts the sensors ended, and they with it.")
        assert self._own.hosts
        its = {sensor for sensor, place in self._own.places.items() if place == host}
        goes_on = self._own.hosts.outlast_ssh
        if self.restarts and not goes_on:
            raise RunError(f"The SSH connection to {host} broke, so its rows cannot be counted.")
        self._cut_off.add(host)
        self.running -= set() if goes_on else its
        fate = "go on, but cannot be started again" if goes_on else "have ended"
        warn(f"The SSH connection to {host} broke. Its processes ({name_sensors(its)}) {fate}.")

    def _restart(self, sensor: int, cause: str) -> None:
        self._deaths[sensor] += 1
        if self._deaths[sensor] > _MOST_RESTARTS:
            raise RunError(
                f"Sensor {sensor} died {self._deaths[sensor]} times; its last process {cause}. "
                "If memory ran out, fit fewer files at once."
            )
        self.start(sensor)


class _LocalServer(LineProcess):
    def close(self) -> None:
        self.hang_up(_EXIT_SECONDS)
        if self.process.returncode != 0:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
        self.reader.join(_EXIT_SECONDS)
