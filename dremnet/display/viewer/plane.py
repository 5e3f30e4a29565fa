"""A moving target in the plane: which entries of θ are its position, and where it has been."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dremnet.coordinator.metrics.accuracy import truth_of
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats

_TRAIL_STEPS = 100
_MOST_SENSORS = 500


def position_entries(scenario: Scenario) -> list[int] | None:
    """The two entries of θ to draw, or None unless the sensors follow one moving target.

    A position drives no other entry, as a velocity does. So both (x, y, vx, vy) and
    (x, vx, y, vy) are drawn as x and y.
    """
    transition = scenario.dynamics.transition
    if not transition or scenario.dimension < 2 or scenario.has_theta_for_each:
        return None
    drives_others = (transition - np.diag(np.diagonal(transition))).any(axis=0)
    return sorted(np.argsort(drives_others, kind="stable")[:2].tolist())


def describe_plane(
    scenario: Scenario, k: int, estimates: Floats, trials: Sequence[int]
) -> dict[str, Any] | None:
    """The target's latest path up to round k, and that round's estimates of its position."""
    if (entries := position_entries(scenario)) is None:
        return None
    rounds = np.arange(k, -1, -scenario.exchanges)[:_TRAIL_STEPS][::-1]
    return {
        "entries": entries,
        "path": truth_of(scenario, rounds, trials)[:, entries],
        "estimates": estimates[:_MOST_SENSORS, entries],
    }
