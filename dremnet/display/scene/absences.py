"""When a run's coordinator was away, as its events tell."""

from pathlib import Path
from typing import NamedTuple

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.events import Event


class Absence(NamedTuple):
    """A spell without a coordinator. Sensors did rounds `first` to `last`, if any, meanwhile."""

    first: int
    last: int
    seconds: float
    reason: str


class Absences:
    """Finds the coordinator's absences in a run's events, which `add` must get in order."""

    def __init__(self, sensors: int) -> None:
        self.found: list[Absence] = []
        self._sensors = sensors
        self._unheard: dict[int, Event] = {}  # the sensors that are out of touch, or down

    def add(self, event: Event) -> None:
        kind, k = event["event"], event["round"]
        if kind == "resumed":
            self.found.append(Absence(k + 1, k, event.get("seconds", 0.0), "it was not running"))
            self._unheard.clear()
        elif kind == "collected" and self.found:
            self.found[-1] = self.found[-1]._replace(last=event["last_round"])
        elif kind in ("out_of_touch", "lost"):
            self._unheard.setdefault(event["node"], event)
        elif kind in ("in_touch", "rejoined"):
            # A sensor that is in touch again has gone on meanwhile, so it was not the one to fail.
            if kind == "in_touch" and len(self._unheard) == self._sensors:
                began = max(self._unheard.values(), key=lambda each: each["time"])
                seconds = event["time"] - began["time"]
                self.found.append(Absence(began["round"], k, seconds, "it heard no sensor"))
            self._unheard.pop(event["node"], None)


def read_absences(folder: Path, sensors: int) -> list[Absence]:
    absences, path = Absences(sensors), folder / files.EVENTS
    for event, _ in files.read_objects(path) if path.exists() else ():
        absences.add(event)
    return absences.found
