"""What a picture says in words: names for a scenario's parts, and its faults and outages."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dremnet.coordinator.planning.planner import SCRIPTED_CRASH
from dremnet.coordinator.record.schema import Outage
from dremnet.coordinator.scenario import Scenario, faults
from dremnet.coordinator.scenario.data_source import Files
from dremnet.node.common.output import printable

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def shorten(text: str, longest: int = 40) -> str:
    """Fit a user's text on one line. The middle is cut, as names tend to differ at their ends."""
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
    return printable(text)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def rough(value: float, digits: int = 2) -> str:
    """A number rounded to `digits`, such as "1,300" where the format `g` gives "1.3e+03"."""
    return f"{float(f'{value:.{digits}g}'):,g}"


def parameter_labels(scenario: Scenario, longest: int = 40) -> list[str]:
    if isinstance(scenario.source, Files):
        return [shorten(name, longest) for name in scenario.parameter_names]
    return [f"θ{index + 1}".translate(_SUBSCRIPTS) for index in range(scenario.dimension)]


def outline(scenario: Scenario, summary: Mapping[str, Any]) -> str:
    """A run in one line, such as "6 sensors · 2 parameters · drem estimator · ring topology"."""
    parts = [
        count(scenario.sensors, "sensor"),
        count(scenario.dimension, "parameter"),
        f"{scenario.estimator.kind} estimator",
        f"{scenario.topology.kind} topology",
    ]
    if trials := summary.get("trials"):
        parts.append("simulated" if trials == 1 else f"{trials:,} trials")
    return " · ".join(parts)


class Episode(NamedTuple):
    """A stretch of rounds in which something was wrong."""

    label: str
    first: int
    last: int
    kind: str  # "sensor" (down), "link" (dead or cut), "chance" (down by churn) or another "fault"


def episodes_of(scenario: Scenario, outages: list[Outage], last: int) -> list[Episode]:
    """The recorded outages, and the scripted faults that had begun by round `last`."""
    churns = [fault.span for fault in scenario.faults if isinstance(fault, faults.Churn)]

    def kind_of(outage: Outage) -> str:
        if outage["reason"] == SCRIPTED_CRASH and any(outage["first_round"] in s for s in churns):
            return "chance"
        return "sensor" if "node" in outage else "link"

    episodes = [
        Episode(name_outage(o), o["first_round"], o["last_round"], kind_of(o)) for o in outages
    ]
    for fault in scenario.faults:
        if fault.span and not isinstance(fault, faults.Pause):  # a pause is among the outages
            kind = "link" if isinstance(fault, faults.Cut | faults.Partition) else "fault"
            episodes.append(Episode(fault.label, fault.span.start, fault.span.stop - 1, kind))
    return sorted(
        (e._replace(last=min(e.last, last)) for e in episodes if e.first <= last),
        key=lambda episode: episode.first,
    )


def shaded_spans(episodes: list[Episode], last: int) -> list[tuple[int, int]]:
    """The rounds to shade. Churn and lasting faults are omitted, as they would tint everything."""
    spans: list[tuple[int, int]] = []
    for _, first, end, kind in episodes:
        if kind == "chance" or (kind == "fault" and (first, end) == (1, last)):
            continue
        if spans and first <= spans[-1][1] + 1:
            spans[-1] = (spans[-1][0], max(spans[-1][1], end))
        else:
            spans.append((first, end))
    return spans


def name_outage(outage: Outage) -> str:
    if "node" in outage:
        return f"sensor {outage['node']} down"
    return "link {} → {} dead".format(*outage["link"])
