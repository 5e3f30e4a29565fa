"""What a picture says in words: names for a scenario's parts, and its faults and outages."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dremnet.coordinator.record.schema import Outage
from dremnet.coordinator.scenario import Scenario, faults
from dremnet.coordinator.scenario.source import Files
from dremnet.node.common.output import printable

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def shorten(text: str, longest: int = 40) -> str:
    """Users' text on one line. The middle goes, as names tend to differ at their ends."""
    if len(text) > longest:
        text = f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"
    return printable(text)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def parameter_labels(scenario: Scenario, longest: int = 40) -> list[str]:
    if isinstance(scenario.source, Files):
        return [shorten(name, longest) for name in scenario.parameter_names]
    return [f"θ{index + 1}".translate(_SUBSCRIPTS) for index in range(scenario.dimension)]


def outline(scenario: Scenario, summary: Mapping[str, Any]) -> str:
    """Such as "6 sensors · 2 parameters · drem estimator · ring topology"."""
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
    kind: str  # "sensor" or "link" for an outage, and "fault" for anything else in the script


def episodes_of(scenario: Scenario, outages: list[Outage], last: int) -> list[Episode]:
    """The recorded outages, and the scripted faults that had begun by round `last`."""
    episodes = [
        Episode(
            name_outage(o), o["first_round"], o["last_round"], "sensor" if "node" in o else "link"
        )
        for o in outages
    ]
    for fault in scenario.faults:
        if not isinstance(fault, faults.Crash):  # a crash is among the outages
            kind = "link" if isinstance(fault, faults.Cut | faults.Partition) else "fault"
            episodes.append(Episode(_name(fault), fault.span.start, fault.span[-1], kind))
    return sorted(
        (e._replace(last=min(e.last, last)) for e in episodes if e.first <= last),
        key=lambda episode: episode.first,
    )


def shaded_spans(episodes: list[Episode], last: int) -> list[tuple[int, int]]:
    """The rounds to shade behind a curve. A fault that never lets up would only tint the page."""
    spans: list[tuple[int, int]] = []
    for _, first, end, kind in episodes:
        if kind == "fault" and (first, end) == (1, last):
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


def _name(fault: faults.Fault) -> str:
    name = fault.kind
    if isinstance(fault, faults.Slow):
        return f"sensor {fault.node} slow"
    if isinstance(fault, faults.Falsehood):
        return f"sensor {fault.node} {fault.kind}s"
    if isinstance(fault, faults.Delay):
        name = f"delay by {fault.by}"
    if isinstance(fault, faults.Loss | faults.Delay | faults.Duplicate) and fault.probability < 1:
        name = f"{100 * fault.probability:.3g}% {name}"
    if isinstance(fault, faults.LinkFault) and fault.links:
        (j, i), *more = fault.links
        where = f"{len(fault.links)} links" if more else f"{j} {'→' if fault.one_way else '↔'} {i}"
        name = f"{name}, {where}"
    return name
