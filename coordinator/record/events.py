"""The lines of events.jsonl, their wording, and the observer that hears of them during a run."""

from collections.abc import Sequence
from typing import Required, TypedDict

from dremnet.coordinator.record.schema import Status
from dremnet.node.common.arrays import Floats

_WORDING = {
    "listening": "The coordinator listens on {address}.",
    "resumed": "Resuming after round {round}.",
    "started": "All sensors have joined, and their links are up.",
    "refused": "Refused a sensor: {reason}",
    "lost": "Round {round}: lost sensor {node}: {reason}.",
    "rejoined": "Round {round}: sensor {node} rejoined.",
    "out_of_touch": "Round {round}: sensor {node} is out of touch: {reason}. The record waits.",
    "in_touch": "Round {round}: sensor {node} is in touch again.",
    "collected": "Collecting rounds {round} to {last_round}, which went on without a coordinator.",
    "period_too_short": "Round {round}: the period is too short: {reason}. {remedy}",
    "link_lost": (
        "Round {round}: lost the link from sensor {link[0]} to sensor {link[1]}: {reason}."
    ),
    "link_restored": "Round {round}: the link from sensor {link[0]} to sensor {link[1]} is back.",
    "straggler": "Round {round}: sensor {node} is a straggler: {reason}. {remedy}",
    "kept_pace": "Round {round}: sensor {node} keeps pace again.",
    "feed_ended": "Round {round}: the feed of sensor {node} has ended.",
    "feed_silent": "Round {round}: the feed of sensor {node} has given no row for {seconds:g} s.",
    "feed_resumed": "Round {round}: the feed of sensor {node} gives rows again.",
    "feed_reset": (
        "Round {round}: sensor {node} came back without its saved state, so rows of its feed may "
        "be lost."
    ),
    "site_doubt": "Round {round}: {reason}",
    "started_over": "Round {round}: sensor {node} has withdrawn its rows, and starts over.",
    "resting": (
        "Round {round}: all data has ended and been combined. Rounds go on when a sensor joins."
    ),
    "fault_added": "Round {round}: fault {number} is added: {reason}.",
    "fault_healed": "Round {round}: fault {number} is healed: {reason}.",
    "key_added": "Round {round}: sensor {node} has a new key.",
    "key_revoked": "Round {round}: the key of sensor {node} is revoked.",
    "finished": "Round {round}: the run ended ({status}).",
}
TROUBLE = {"lost", "link_lost", "refused", "straggler", "feed_silent", "site_doubt"}


class Details(TypedDict, total=False):
    """The optional keys of an event. docs/results.md says which event has which."""

    address: str
    node: int
    number: int
    last_round: int
    pid: int
    host: str
    port: int
    link: Sequence[int]
    reason: str
    remedy: str
    seconds: float
    absent: Sequence[int]
    status: Status
    sensors_go_on: bool


class Event(Details, total=False):
    event: Required[str]
    round: Required[int]
    time: float
    run: str  # the run's id, in its first event
    corrected_from: int  # the first round of each start or resume; older records lack it


def describe(event: Event) -> str | None:
    """The sentence that tells the user of an event, or None if the event is not worth telling."""
    if "absent" in event:
        return f"The run starts {event['reason']}, which may join later."
    if event["event"] == "started" and "seconds" in event:  # by the clock, no link is tried first
        return f"All sensors have joined. Round 1 begins in {event['seconds']:g} s."
    if event["event"] == "joined" and event["round"]:
        return f"Round {event['round']}: sensor {event['node']} joined."
    if event.get("sensors_go_on"):
        return f"Round {event['round']}: the coordinator was stopped. The sensors go on."
    wording = _WORDING.get(event["event"])
    if event["event"] == "link_lost" and "remedy" in event:
        wording = f"{wording} If it never worked: {{remedy}}"
    if event["event"] == "lost":  # a sensor's own reason is a whole sentence
        event = event | {"reason": event["reason"].removesuffix(".")}
    return wording and wording.format_map(event)


class Observer:
    """Hears everything and does nothing. The command line has a subclass that prints."""

    def event(self, event: Event) -> None:
        """A line of events.jsonl."""

    def notice(self, text: str) -> None:
        """What the run is waiting for, or a warning."""

    def progress(self, done: int, total: int | None, estimates: Floats | None = None) -> None:
        """Rounds done so far, and the estimates after them as [sensor, d]."""
