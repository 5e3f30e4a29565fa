"""How a run tells whoever started it what is going on."""

from collections.abc import Iterable

from dremnet.coordinator.record.events import Event
from dremnet.node.common.arrays import Floats

_MOST_LISTED = 12


class Observer:
    """Hears everything and does nothing. The command line has a subclass that prints."""

    def event(self, event: Event) -> None:
        """A line of events.jsonl."""

    def notice(self, text: str) -> None:
        """What the run is waiting for, or a warning."""

    def progress(self, done: int, total: int | None, estimates: Floats | None = None) -> None:
        """Rounds done so far, and the estimates after them as [sensor, d]."""


def name_sensors(ids: Iterable[int]) -> str:
    """Such as "sensor 2", or "sensors 1-5, 9"."""
    runs: list[list[int]] = []
    for sensor in sorted(ids):
        if runs and runs[-1][-1] == sensor - 1:
            runs[-1].append(sensor)
        else:
            runs.append([sensor])
    names = [f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    noun = "sensor" if sum(map(len, runs)) == 1 else "sensors"
    return f"{noun} {list_some(names, ', ')}"


def list_some(items: list[str], separator: str) -> str:
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return separator.join(items[:_MOST_LISTED]) + more
