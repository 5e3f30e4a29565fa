"""How a scenario and its parts are called in a picture."""

from collections.abc import Mapping
from typing import Any

from dremnet.coordinator.scenario import Scenario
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
