"""Under push weights, a sensor that hears nothing for a while gives away all that it knows.

It goes on sending a share of its information in each round, so what it holds falls geometrically.
Its next measurements then outweigh the rest, and its error jumps. Such spells are rare, but they
can make up most of the MSE, and more so the longer the run is.
"""

from itertools import islice

import numpy as np

from dremnet.coordinator.planning.planner import Planner
from dremnet.coordinator.scenario import Scenario
from dremnet.diagnosis.findings import Diagnosis, named

_MOST_ROUNDS, _MOST_SLOTS = 2000, 2_000_000  # in all the rounds that are examined


def check_starvation(diagnosis: Diagnosis, scenario: Scenario) -> None:
    """Warn of starving sensors. Rows from files end, so there a small share does no harm."""
    if scenario.source.is_data or not scenario.rounds:
        return
    planner, n, last = Planner(scenario), scenario.sensors, scenario.rounds
    rounds = min(_MOST_ROUNDS, last, 1 + _MOST_SLOTS // len(planner.topology.graph(1).senders))
    held, harm = np.ones(n), np.zeros(n)
    for plan in islice(planner.scripted(), rounds):
        graph = plan.graph
        held[:] = np.bincount(graph.receivers, plan.weights()[:, 0] * held[graph.senders], n)
        # By the last round a sensor holds as much as `last * held` rows would give, and a new row
        # counts fully. The square of that row's part is set against the bound, 1 / (n * last).
        harm += n * last / (1 + last * held) ** 2 / rounds
    if harm.mean() > 1:
        diagnosis.warn(
            "weights",
            f"With push weights, {named(np.flatnonzero(harm >= harm.max() / 2))} can give away "
            "nearly all information while no message comes in. The error then jumps, and the MSE "
            "may be many times the bound. estimator.kind=pooled has no such fault.",
            serious=True,
        )
