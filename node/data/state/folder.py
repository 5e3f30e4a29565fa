"""Where a sensor's state files are, and whether the one that it finds there may be used."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile

from dremnet.node.common.errors import InputError
from dremnet.node.common.files import make_folder
from dremnet.node.data.state.journal import DamagedError
from dremnet.node.data.state.saved import (
    CannotSaveError,
    Owner,
    Saved,
    read_bookmark,
    read_state,
)
from dremnet.node.estimators.fields import Fields
from dremnet.node.protocol.codec import MalformedError

_FORMER_RUNS = 8


class StateFolder:
    """The folder with a state file for each run and sensor. Nothing here deletes one."""

    def __init__(self, folder: Path | None, warn: Callable[[str], None]) -> None:
        """Use `folder`, or else the user's own. Raises CannotSaveError if it is not writable."""
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
        self.folder, self._warn = folder or Path(home, "dremnet"), warn
        try:
            make_folder(self.folder, 0o700)
            TemporaryFile(dir=self.folder).close()
        except OSError as error:
            remedy = "Name another folder with --state DIR, or do without with --no-state."
            raise CannotSaveError(self.folder, error, remedy) from error

    def load(
        self,
        owner: Owner,
        state: Fields,
        memory: Fields | None,
        last_round: int,
        starts_over: bool = False,
    ) -> Saved | None:
        """Load the state if it is usable. `last_round` is this sensor's last on record."""
        path = self.path(owner)
        try:
            saved = read_state(path, state, memory)
        except FileNotFoundError:
            if last_round:
                self._warn(f"{self.folder} has no state of this run, so the sensor begins anew.")
            return None
        except DamagedError as error:
            self._set_aside(path, f"is damaged: {error}")
            return None
        except OSError as error:
            raise InputError(f"Cannot read the state in {path}: {error.strerror}.") from error
        if (saved.owner.run, saved.owner.sensor) != (owner.run, owner.sensor):
            self._set_aside(path, "is that of another run or sensor")
        elif saved.owner.is_live != owner.is_live and not starts_over:
            was = "a live feed" if saved.owner.is_live else "a file"
            raise InputError(
                f"In this run the sensor has read {was}, as {path} shows. Give it the same --data "
                "and --follow as before, or remove that file to begin anew."
            )
        elif saved.owner.fields != owner.fields:
            self._set_aside(path, "has other fields than the algorithm has now")
        elif owner.is_live and not any(each.round >= last_round for each in saved.snapshots):
            self._set_aside(path, f"is an old copy: it ends before round {last_round:,}")
        else:
            return saved
        return None

    def former_runs(self, owner: Owner) -> list[tuple[int, bytes]]:
        """The count of rows and the bookmark of this sensor's feed in other runs, latest first."""
        found = []
        paths = set(self.folder.glob(f"run-*-sensor-{owner.sensor}.state")) - {self.path(owner)}
        for path in sorted(paths, key=lambda each: -each.stat().st_mtime)[:_FORMER_RUNS]:
            with suppress(OSError, DamagedError, InputError):
                found.append(read_bookmark(path))
        return [(rows, bookmark) for rows, bookmark in found if bookmark]

    def path(self, owner: Owner) -> Path:
        if not re.fullmatch("[0-9a-f]{1,64}", owner.run):  # it comes from the coordinator
            raise MalformedError("not the id of a run")
        return self.folder / f"run-{owner.run}-sensor-{owner.sensor}.state"

    def _set_aside(self, path: Path, fault: str) -> None:
        aside = path.with_suffix(".unused")
        with suppress(OSError):
            path = path.replace(aside)
        self._warn(f"The saved state {fault}. It is kept as {path}, and the sensor begins anew.")
