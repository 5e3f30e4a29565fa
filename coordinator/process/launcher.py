"""Starts and kills the sensor processes of `dremnet run`, through the fork server."""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dremnet.coordinator.process.local_feeds import LocalFeeds
from dremnet.coordinator.rounds.reception import sensor_error
from dremnet.node.common.errors import RunError
from dremnet.node.common.platforms import ONE_BLAS_THREAD
from dremnet.node.process.handover import Handover
from dremnet.node.transport.addresses import Endpoint

_SENSOR_PATIENCE = 600.0  # their coordinator cannot go away without them; it can only be paused
_EXIT_SECONDS = 30.0
_MOST_RESTARTS = 10


def start_fork_server() -> subprocess.Popen[bytes]:
    """It takes a while to load, so it is started before whatever else a run must prepare."""
    search_path = filter(None, sys.path)
    return subprocess.Popen(
        # -P, or a user's own queue.py in the working directory would hide the library's.
        [sys.executable, "-P", "-m", "dremnet.node.process.fork_server"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | ONE_BLAS_THREAD | {"PYTHONPATH": os.pathsep.join(search_path)},
        process_group=0,  # Ctrl-C is for the coordinator, which ends the run in order
    )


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
            "wait": _SENSOR_PATIENCE,
        }
        self.running: set[int] = set()
        self._news: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        self._fork_server = fork_server
        self._reader = threading.Thread(target=self._read_news, daemon=True)
        self._reader.start()
        self._ask({"handover": plugins})

    def start(self, sensor: int) -> None:
        self.running.add(sensor)
        data = self._data[sensor - 1] if self._data else None
        state = self._feeds.state_folder(data)
        self._ask(self._request | {"sensor": sensor, "data": data, "state": state})

    def kill(self, sensor: int) -> None:
        self.running.discard(sensor)
        self._ask({"kill": sensor})

    def deaths(self) -> Iterator[tuple[int, int, str]]:
        """The sensor, process id and cause of each new death. An error of a sensor is raised."""
        self._feeds.pass_on_endings()
        while not self._news.empty():
            news = self._news.get()
            if news is None:
                raise RunError("The process that starts the sensors ended, and they with it.")
            sensor, code = news["sensor"], news["code"]
            if "error" in news:
                raise sensor_error(sensor, news["error"], code)
            self.running.discard(sensor)
            cause = f"exited with status {code}" if code >= 0 else f"was killed by signal {-code}"
            yield sensor, news["pid"], f"its process {cause}"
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

    def _restart(self, sensor: int, cause: str) -> None:
        self._deaths[sensor] += 1
        if self._deaths[sensor] > _MOST_RESTARTS:
            raise RunError(
                f"Sensor {sensor} died {self._deaths[sensor]} times; its last process {cause}. "
                "If memory ran out, fit fewer files at once."
            )
        self.start(sensor)

    def _ask(self, request: dict[str, Any]) -> None:
        assert self._fork_server.stdin
        with suppress(BrokenPipeError):  # `deaths` reports that
            self._fork_server.stdin.write(json.dumps(request).encode() + b"\n")
            self._fork_server.stdin.flush()

    def _read_news(self) -> None:
        assert self._fork_server.stdout
        for line in self._fork_server.stdout:
            self._news.put(json.loads(line))
        self._news.put(None)
