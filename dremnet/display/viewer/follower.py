"""Decides which run the page shows, and turns whatever goes wrong into a message for it."""

import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.display.viewer.health import Health, HealthMonitor
from dremnet.display.viewer.run_view import RunView
from dremnet.node.common.errors import DremnetError
from dremnet.node.common.plugins import wrap_errors

Answer = dict[str, Any]


def is_run(folder: Path) -> bool:
    return (folder / files.SCENARIO).exists() and (folder / files.ESTIMATES).exists()


def newest_run(folder: Path) -> Path | None:
    """The folder itself if it holds a run, or else the subfolder whose run began last."""
    if is_run(folder):
        return folder
    began = {}
    for child in folder.glob("*"):
        with suppress(OSError):  # it was removed just now, or is not ours to read
            if not child.is_symlink() and is_run(child):
                began[child] = (child / files.SCENARIO).lstat().st_mtime_ns, child.name
    return max(began, key=began.__getitem__, default=None)


class Follower:
    def __init__(self, folder: Path) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._shown: tuple[object, RunView, HealthMonitor] | None = None
        self._serial = 0  # tells the page that this is another run

    def overview(self, parameter: int) -> Answer:
        def with_health(view: RunView, sites: HealthMonitor) -> Answer:
            overview = view.overview(parameter)
            health = sites.health(overview["status"], overview["last"])
            return overview | {"status": health["status"], "health": health}

        return self._answer(with_health)

    def health(self) -> Health:
        answer = self.overview(0)
        if "health" in answer:
            return answer["health"]
        status, notice = answer["status"], answer["notice"]
        return Health(status=status, round=0, warnings=[], sites=[], notice=notice)

    def frame(self, k: int) -> Answer:
        return self._answer(lambda view, _: view.frame(k))

    def _answer(self, question: Callable[[RunView, HealthMonitor], Answer]) -> Answer:
        with self._lock, np.errstate(all="ignore"):
            try:
                with wrap_errors(f"Reading the run in {self._folder}"):
                    if views := self._open():
                        return question(*views) | {"serial": self._serial}
            except DremnetError as error:
                return {"notice": str(error), "status": "unreadable"}
        return {"notice": f"Waiting for a run to start in {self._folder}.", "status": "waiting"}

    def _open(self) -> tuple[RunView, HealthMonitor] | None:
        if (folder := newest_run(self._folder)) is None:
            return None
        # Overwriting and resuming both write the scenario anew. A simulation's errors come last.
        scenario = (folder / files.SCENARIO).lstat()
        identity = folder, scenario.st_ino, scenario.st_mtime_ns, (folder / files.ERRORS).exists()
        if not self._shown or self._shown[0] != identity:
            self._shown = identity, RunView(folder), HealthMonitor(folder)
            self._serial += 1
        return self._shown[1:]
