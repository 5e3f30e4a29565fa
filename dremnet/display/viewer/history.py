"""The events and outages of a run so far. Each look reads only what is new."""

import json
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.events import Event, describe
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.logs import open_log
from dremnet.coordinator.record.schema import Outage
from dremnet.coordinator.scenario import Scenario
from dremnet.display.scene.absences import Absences
from dremnet.display.scene.labels import episodes_of

_MOST_NEWS = 200
_LOOK_SECONDS = 0.25  # a long record is taken in over several looks


class News(NamedTuple):
    round: int
    kind: str
    text: str


class RunHistory:
    def __init__(self, folder: Path, sensors: int) -> None:
        self._folder = folder
        self._rounds_read = 0
        self._ledger, self._in_outage = Ledger(sensors), False
        self._news: deque[News] = deque(maxlen=_MOST_NEWS)
        self.present: set[int] = set()
        self.lost: dict[int, int] = {}  # sensor id → the round in which it was lost, if still so
        self.absences = Absences(sensors)

    @property
    def outages(self) -> list[Outage]:
        return self._ledger.outages

    def news(self, scenario: Scenario, last: int) -> list[News]:
        """The latest events, and the faults, scripted or added by hand."""
        scripted = []
        for label, first, end, _ in episodes_of(scenario, [], last):
            scripted.append(News(first, "fault", f"Round {first}: a fault begins ({label})."))
            if end < last:
                scripted.append(
                    News(end + 1, "healed", f"Round {end + 1}: a fault is over ({label}).")
                )
        return sorted([*scripted, *self._news], key=lambda news: news.round)[-_MOST_NEWS:]

    def catch_up(self, last: int) -> None:
        """Read the new rounds up to round `last`. A resumed run may write later rounds again."""
        stop = time.monotonic() + _LOOK_SECONDS
        with open_log(self._folder / files.ROUNDS) as log:
            for line in log.lines_from(self._rounds_read):
                in_outage = b'"down"' in line or b'"broken"' in line
                if in_outage or self._in_outage:
                    entry = json.loads(line)
                    if entry["round"] > last:
                        return
                    self._ledger.restore(entry)
                self._in_outage = in_outage
                self._rounds_read += len(line)
                if time.monotonic() > stop:
                    return

    def add(self, event: Event) -> None:
        kind = event["event"]
        self.absences.add(event)
        if kind in ("joined", "rejoined"):
            self.present.add(event["node"])
            self.lost.pop(event["node"], None)
        elif kind == "lost":
            self.present.discard(event["node"])
            self.lost[event["node"]] = event["round"]
        if not kind.startswith("fault_") and (text := describe(event)):
            self._news.append(News(event["round"], kind, text))
