"""Decides which run the page shows, and turns whatever goes wrong into a message for it."""

import threading
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.ownership import RUN_FILES
from dremnet.coordinator.rounds.injection import FaultRequest
from dremnet.coordinator.scenario.dependencies import is_measured
from dremnet.display.viewer.run_view import RunView
from dremnet.node.common.errors import DremnetError, InputError
from dremnet.node.common.plugins import wrap_errors
from dremnet.workflows.injecting import change_faults, faults_in_force
from dremnet.workflows.status import Status

Answer = dict[str, Any]


class Follower:
    def __init__(self, folder: Path, control: bool = False) -> None:
        """With `control`, the page may change the run's faults."""
        self.control, self._faults_read = control, 0
        self._folder, self._lock = folder, threading.Lock()
        self._shown: tuple[object, RunView] | None = None
        self._serial = 0  # It goes up whenever the run is opened anew, so the page starts afresh.

    def overview(self, parameter: int, minutes: int = 0) -> Answer:
        def with_faults(view: RunView) -> Answer:
            overview = view.overview(parameter, minutes)
            return overview | {"control": self.control, "faults": _listed(view.folder)}

        return self._answer(with_faults)

    def health(self) -> Answer:
        """The run's `Status.to_dict`, with a `notice` if there is no run that can be read."""
        answer = self.overview(0)
        if "health" in answer:
            return answer["health"] | {"measured": answer["measured"]}
        return Status(answer["status"], 0, [], []).to_dict() | answer

    def frame(self, k: int) -> Answer:
        return self._answer(lambda view: view.frame(k))

    def change_faults(self, asked: Any) -> Answer:
        """Pass a `FaultRequest` on to the run, if its `serial` is that of the run on show."""
        with self._lock:
            shown, serial = self._shown, self._serial
        try:
            if not (shown and isinstance(asked, dict) and asked.pop("serial", None) == serial):
                raise InputError("The page shows another run than the newest. Try again.")
            folder = shown[1].folder
            change = change_faults(folder, FaultRequest.model_validate(asked))
            return {"done": " ".join([str(change), *change.warnings]), "faults": _listed(folder)}
        except (DremnetError, ValidationError) as error:
            return {"refusal": str(error)}

    def _answer(self, question: Callable[[RunView], Answer]) -> Answer:
        """Ask the shown run a `question`. The answer says if it may hold `measured` data."""
        with self._lock, np.errstate(all="ignore"):
            try:
                with wrap_errors(f"Reading the run in {self._folder}"):
                    if view := self._open():
                        measured = is_measured(view.scenario)
                        return question(view) | {"serial": self._serial, "measured": measured}
            except DremnetError as error:
                return {"notice": str(error), "status": "unreadable", "measured": True}
        notice = f"Waiting for a run to start in {self._folder}."
        return {"notice": notice, "status": "waiting", "measured": False}

    def _open(self) -> RunView | None:
        if (folder := files.newest_run(self._folder)) is None:
            return None
        files.require_plain_files(folder, RUN_FILES)
        # Overwriting and resuming both write the scenario anew. A simulation's errors come later.
        scenario = (folder / files.SCENARIO).lstat()
        identity = (
            (folder, scenario.st_ino, scenario.st_mtime_ns, (folder / files.ERRORS).exists()),
            [log.lstat().st_ino for name in files.LOGS if (log := folder / name).exists()],
            files.first_kept_round(folder),  # trimming replaces the logs
        )
        if not self._shown or self._shown[0] != identity:
            self._shown = identity, RunView(folder)
            self._serial += 1
        faults = folder / files.FAULTS
        if faults.exists() and (written := faults.stat().st_mtime_ns) != self._faults_read:
            self._faults_read = written
            self._shown[1].reread_faults()
        return self._shown[1]


def _listed(folder: Path) -> list[dict[str, Any]]:
    return list(map(asdict, faults_in_force(folder)))
