"""What a run's events tell: who is lost or slow, and when the coordinator was away."""

from collections import deque
from pathlib import Path
from typing import NamedTuple

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.events import Event, describe

MOST_NEWS = 200


class News(NamedTuple):
    round: int
    kind: str
    text: str


class Absence(NamedTuple):
    """A spell without a coordinator. Sensors did rounds `first` to `last`, if any, meanwhile."""

    first: int
    last: int
    seconds: float
    reason: str


class EventHistory:
    """Follows events.jsonl, for `status`, the live page and the report."""

    def __init__(self, folder: Path, sensors: int) -> None:
        self.folder, self._sensors = folder, sensors
        self.news: deque[News] = deque(maxlen=MOST_NEWS)
        self.joined: dict[int, float] = {}  # the time at which each sensor first joined
        self.losses: dict[int, Event] = {}  # the "lost" event of each sensor that is not back
        self.stragglers: dict[int, str] = {}
        self.link_lost_in: dict[tuple[int, ...], int] = {}
        self.is_resting = False
        self.absences: list[Absence] = []
        self._unheard: dict[int, Event] = {}  # the sensors that are out of touch, or down
        self._bytes_read = 0

    def catch_up(self) -> None:
        """Take in the events that were written since the last call."""
        if (path := self.folder / files.EVENTS).exists():
            for event, end in files.read_objects(path, self._bytes_read):
                self.add(event)
                self._bytes_read = end

    def add(self, event: Event) -> None:
        kind, k, text = event["event"], event["round"], describe(event)
        if text and not kind.startswith("fault_"):  # Faults are shown from the scenario.
            self.news.append(News(k, kind, text))
        match kind:
            case "listening":
                self.stragglers.clear()
                self.is_resting = False
            case "resting":
                self.is_resting = True
            case "joined" | "rejoined":
                self.joined.setdefault(event["node"], event["time"])
                self.losses.pop(event["node"], None)
                self._unheard.pop(event["node"], None)
                self.is_resting = False
            case "lost":
                self.losses[event["node"]] = event
                self.stragglers.pop(event["node"], None)
                self._unheard.setdefault(event["node"], event)
            case "straggler":
                self.stragglers[event["node"]] = text or ""
            case "kept_pace":
                self.stragglers.pop(event["node"], None)
            case "link_lost":
                self.link_lost_in[tuple(event["link"])] = k
            case "resumed":
                seconds = event.get("seconds", 0.0)
                self.absences.append(Absence(k + 1, k, seconds, "it was not running"))
                self._unheard.clear()
            case "collected" if self.absences:
                self.absences[-1] = self.absences[-1]._replace(last=event["last_round"])
            case "out_of_touch":
                self._unheard.setdefault(event["node"], event)
            case "in_touch":
                # If no sensor was heard though this one worked on, the coordinator was cut off.
                if len(self._unheard) == self._sensors:
                    began = max(self._unheard.values(), key=lambda each: each["time"])
                    seconds = event["time"] - began["time"]
                    self.absences.append(Absence(began["round"], k, seconds, "it heard no sensor"))
                self._unheard.pop(event["node"], None)
