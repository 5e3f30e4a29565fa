"""Starts and kills the sensor processes of `dremnet run`, through the fork server."""

import json
import os
import queue
import select
import signal
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from dremnet.coordinator.rounds.reception import sensor_error
from dremnet.node.common.errors import RunError, warn
from dremnet.node.data.pipe import is_live
from dremnet.node.process.handover import Handover
from dremnet.node.transport.addresses import Endpoint

_SENSOR_TIMEOUT = 600.0  # their coordinator cannot go away without them; it can only be paused
_EXIT_SECONDS = 30.0
_MOST_RESTARTS = 10


class Launcher:
    def __init__(
        self,
        fork_server: subprocess.Popen[bytes],
        coordinator: Endpoint,
        data: Sequence[str],
        plugins: Handover,
        keys: Path | None,
        restarts: bool,
    ) -> None:
        self._data, self.restarts = data, restarts
        self._deaths = Counter[int]()
        self._feeds = LocalFeeds(data if restarts else ())
        self._request = {
            "coordinator": coordinator,
            "key": keys and str(keys),
            "wait": _SENSOR_TIMEOUT,
        }
        self.running: set[int] = set()
        self._exits: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        self._warnings: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._fork_server = fork_server
        self._reader = threading.Thread(target=self._read_exits, daemon=True)
        self._reader.start()
        self._send({"handover": plugins})

    def start(self, sensor: int) -> None:
        self.running.add(sensor)
        data = self._data[sensor - 1] if self._data else None
        state = self._feeds.state_folder(data)
        self._send(self._request | {"sensor": sensor, "data": data, "state": state})

    def kill(self, sensor: int) -> None:
        self.running.discard(sensor)
        self._send({"kill": sensor})

    def deaths(self) -> Iterator[tuple[int, int, str]]:
        """The sensor, process id and cause of each new death. An error of a sensor is raised."""
        self._feeds.forward_eof()
        self._pass_on_warnings()
        while not self._exits.empty():
            ended = self._exits.get()
            if ended is None:
                raise RunError("The process that starts the sensors ended, and they with it.")
            sensor, code = ended["sensor"], ended["code"]
            if "error" in ended:
                raise sensor_error(sensor, ended["error"], code)
            self.running.discard(sensor)
            cause = f"exited with status {code}" if code >= 0 else f"was killed by signal {-code}"
            yield sensor, ended["pid"], f"its process {cause}"
            if self.restarts:
                self._restart(sensor, cause)

    def close(self) -> None:
        """Returns when no sensor is left."""
        assert self._fork_server.stdin and self._fork_server.stdout
        with suppress(BrokenPipeError):
            self._fork_server.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._fork_server.wait(_EXIT_SECONDS)
        if self._fork_server.returncode != 0:
            with suppress(ProcessLookupError):
                os.killpg(self._fork_server.pid, signal.SIGKILL)
            self._fork_server.wait()
        self._reader.join(_EXIT_SECONDS)
        self._fork_server.stdout.close()
        self._feeds.close()
        self._pass_on_warnings()

    def _pass_on_warnings(self) -> None:
        while not self._warnings.empty():
            warn(self._warnings.get())

    def _restart(self, sensor: int, cause: str) -> None:
        self._deaths[sensor] += 1
        if self._deaths[sensor] > _MOST_RESTARTS:
            raise RunError(
                f"Sensor {sensor} died {self._deaths[sensor]} times; its last process {cause}. "
                "If memory ran out, fit fewer files at once."
            )
        self.start(sensor)

    def _send(self, request: dict[str, Any]) -> None:
        assert self._fork_server.stdin
        with suppress(BrokenPipeError):  # `deaths` reports that
            self._fork_server.stdin.write(json.dumps(request).encode() + b"\n")
            self._fork_server.stdin.flush()

    def _read_exits(self) -> None:
        assert self._fork_server.stdout
        for line in self._fork_server.stdout:
            if "warning" in (report := json.loads(line)):
                self._warnings.put(f"Sensor {report['sensor']}: {report['warning']}")
            else:
                self._exits.put(report)
        self._exits.put(None)


class LocalFeeds:
    """Lets a sensor be killed and replaced while it reads a live feed.

    It saves its state in a private folder, which goes when the run ends. Its named pipe is held
    open, as a pipe without a reader drops its rows, and kills its writer.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self._live = set(filter(is_live, paths))
        self._folder = TemporaryDirectory(prefix="dremnet-state-") if self._live else None
        self._held: dict[int, str] = {}
        # Only Linux tells a pipe whose writer has gone from one that has yet to have a writer.
        for path in self._live if sys.platform == "linux" else ():
            with suppress(OSError):  # its sensor says what is wrong
                if Path(path).is_fifo():
                    self._held[os.open(path, os.O_RDONLY | os.O_NONBLOCK)] = path

    def state_folder(self, path: str | None) -> str | None:
        return self._folder.name if self._folder and path in self._live else None

    def forward_eof(self) -> None:
        """A sensor that opens a pipe after its writer has gone would wait for another for ever."""
        for descriptor, path in self._held.items():
            poller = select.poll()
            poller.register(descriptor, select.POLLHUP)
            if poller.poll(0):
                with suppress(OSError):
                    os.close(os.open(path, os.O_WRONLY | os.O_NONBLOCK))

    def close(self) -> None:
        for descriptor in self._held:
            os.close(descriptor)
        if self._folder:
            self._folder.cleanup()
