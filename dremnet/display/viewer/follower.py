"""Decides which run the page shows, and turns whatever goes wrong into a message for it."""

import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.display.viewer.sites import Health, SiteWatch
from dremnet.display.viewer.watch import Watch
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
        self._watched: tuple[object, Watch, SiteWatch] | None = None
        self._serial = 0  # tells the page that this is another run

    def course(self, parameter: int) -> Answer:
        def with_health(watch: Watch, sites: SiteWatch) -> Answer:
            course = watch.course(parameter)
            health = sites.health(course["status"], course["last"])
            return course | {"status": health["status"], "health": health}

        return self._ask(with_health)

    def health(self) -> Health:
        answer = self.course(0)
        if "health" in answer:
            return answer["health"]
        status, notice = answer["status"], answer["notice"]
        return Health(status=status, round=0, warnings=[], sites=[], notice=notice)

    def frame(self, k: int) -> Answer:
        return self._ask(lambda watch, _: watch.frame(k))

    def _ask(self, question: Callable[[Watch, SiteWatch], Answer]) -> Answer:
        with self._lock, np.errstate(all="ignore"):
            try:
                with wrap_errors(f"Reading the run in {self._folder}"):
                    if watches := self._watch():
                        return question(*watches) | {"serial": self._serial}
            except DremnetError as error:
                return {"notice": str(error), "status": "unreadable"}
        return {"notice": f"Waiting for a run to start in {self._folder}.", "status": "waiting"}

    def _watch(self) -> tuple[Watch, SiteWatch] | None:
        if (folder := newest_run(self._folder)) is None:
            return None
        # Overwriting and resuming both write the scenario anew. A simulation's errors come last.
        scenario = (folder / files.SCENARIO).lstat()
        identity = folder, scenario.st_ino, scenario.st_mtime_ns, (folder / files.ERRORS).exists()
        if not self._watched or self._watched[0] != identity:
            self._watched = identity, Watch(folder), SiteWatch(folder)
            self._serial += 1
        return self._watched[1:]
