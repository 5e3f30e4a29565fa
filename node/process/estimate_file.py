"""Shows a site its own estimate: in a file that is replaced, or as a line for each round.

A round that a sensor has reported may still be cancelled, which only the next tick reveals. That
can take a whole period, so a round is shown after a short wait anyway, and taken back if cancelled.
"""

import json
import math
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dremnet.node.common.errors import InputError
from dremnet.node.common.files import replacing
from dremnet.node.protocol.codec import WIRE_FLOAT
from dremnet.node.rounds.history import Snapshot
from dremnet.node.rounds.site import LocalSite

STANDARD_OUTPUT = "-"
_BEGINNING = b'{"round": '
_POLL_SECONDS = 0.05
_CONFIRMATION_SECONDS = 0.25
_WITHHELD = (
    "The estimate is withheld, as the sites' columns hold unlike quantities. "
    "`dremnet status` on the coordinator's machine names them, and the remedy."
)


class _Result(NamedTuple):
    round: int
    estimate: bytes
    time: float


class EstimateFile:
    """Publishes the estimate from a thread, so that a slow disk or reader holds up no round."""

    def __init__(self, target: str, warn: Callable[[str], None]) -> None:
        self._path = None if target == STANDARD_OUTPUT else _writable(target)
        self._warn = warn
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._site: LocalSite | None = None
        self._is_withheld = False
        self._names: list[str] = []
        self._cancellable_seconds = 0.0
        self._due: list[_Result] = []
        self._unconfirmed: list[_Result] = []  # reported to the coordinator, but not yet shown
        self._last: _Result | None = None  # the last result that was queued for writing
        self._confirmed: _Result | None = None  # the last result known to be on record
        self._writer = threading.Thread(target=self._keep_writing, daemon=True)
        self._writer.start()

    def begin(self, site: LocalSite, deadline: float) -> Callable[[bool], None]:
        """Start to follow `site`, which has just joined.

        Returns a function to call with False after each report, and with True after each tick.
        """
        data, snapshots = site.settings.data, site.history.snapshots
        numbered = [f"theta_{index + 1}" for index in range(site.settings.dimension)]
        self._names = list(data.names) if data else numbered
        self._site, self._cancellable_seconds = site, 2 * deadline
        self._note(snapshots, True)
        return partial(self._note, snapshots)

    def finish(self, last_round: int) -> None:
        snapshots = self._site.history.snapshots if self._site else ()
        if recorded := [each for each in snapshots if each.round <= last_round]:
            self._note(recorded, True)

    def _note(self, snapshots: Sequence[Snapshot], is_confirmed: bool) -> None:
        now, newest = time.time(), snapshots[-1]
        with self._lock:
            last, result = self._last, _Result(newest.round, newest.estimate, now)
            if last and newest.round > last.round:
                new = takewhile(lambda each: each.round > last.round, reversed(snapshots))
                self._unconfirmed = [_Result(each.round, each.estimate, now) for each in new][::-1]
            else:
                self._unconfirmed = [] if last and last[:2] == result[:2] else [result]
            if is_confirmed:
                self._confirmed = result
                self._release()

    def close(self) -> None:
        """Stop writing, after taking back any round that was shown but may yet be cancelled."""
        with self._lock:
            last, confirmed = self._last, self._confirmed
            is_recent = last and time.time() - last.time < self._cancellable_seconds
            if last and confirmed and last.round > confirmed.round and is_recent:
                self._due.append(confirmed)
            self._unconfirmed = []
        self._closing.set()
        self._writer.join()

    def _release(self) -> None:
        if self._unconfirmed:
            self._due += self._unconfirmed
            self._last, self._unconfirmed = self._unconfirmed[-1], []

    def _keep_writing(self) -> None:
        unwritten: list[_Result] = []
        is_last = False
        while not is_last:
            is_last = self._closing.wait(_POLL_SECONDS)
            with self._lock:
                waiting = self._unconfirmed
                if waiting and abs(time.time() - waiting[0].time) > _CONFIRMATION_SECONDS:
                    self._release()
                due, self._due = self._due or unwritten, []
                if self._site and self._site.are_sites_unlike != self._is_withheld:
                    self._is_withheld = not self._is_withheld
                    due = due or [*filter(None, [self._last])]
                    if self._is_withheld:
                        self._warn(_WITHHELD)
            if not (path := self._path):
                sys.stdout.write("".join(self._line(result) for result in due if result.round))
            elif due:
                try:
                    with replacing(path, durable=True) as file:
                        file.write(self._line(due[-1]).encode())
                    unwritten = []
                except OSError as error:
                    if not unwritten:
                        self._warn(f"Cannot write {path}: {error.strerror}. It is tried again.")
                    unwritten = due[-1:]

    def _line(self, result: _Result) -> str:
        values = np.frombuffer(result.estimate, WIRE_FLOAT).tolist()
        values = [math.nan] * len(values) if self._is_withheld else values
        content = {
            "round": result.round,
            "time": round(result.time, 3),
            "names": self._names,
            "estimate": [value if math.isfinite(value) else None for value in values],
        }
        return json.dumps(content) + "\n"


def _writable(target: str) -> Path:
    path = Path(target)
    if path.exists() and not path.is_file():
        raise InputError(
            f"--estimate-file {target} is not a plain file. Pass - for a line in each round."
        )
    with suppress(OSError), path.open("rb") as file:
        if file.read(len(_BEGINNING)).rstrip(b"\0") not in (b"", _BEGINNING):
            raise InputError(
                f"--estimate-file would replace {target}, which holds no estimate. Name another."
            )
    path = path.resolve()  # so that a symbolic link is followed and not replaced
    trial = path.with_name(f".{path.name}.part")
    try:
        trial.touch()
        trial.unlink()
    except OSError as error:
        raise InputError(f"--estimate-file {target}: {error.strerror}.") from None
    return path
