"""What a simulation will cost, in microseconds as a model estimates them.

No clock is read, so a diagnosis is the same on a slow or busy machine.
"""

from typing import NamedTuple

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import Files
from dremnet.diagnosis.method import Method

_MOST_TRIALS = 48
_LEAST_ERRORS = 16  # squared errors, of all parameters and trials, that make a usable mean


class Extent(NamedTuple):
    rounds: int
    trials: int
    cost: float


def affordable(scenario: Scenario, rounds: int, budget: float) -> Extent:
    """All the rounds if they fit with enough trials, and then as many more trials as fit."""
    start, per_round, per_trial = _costs(scenario)
    least, most = -(-_LEAST_ERRORS // scenario.dimension), _MOST_TRIALS
    if isinstance(scenario.source, Files):
        least = most = 4 if scenario.faults else 1  # the rows are the same in each trial
    left = max(budget - start, 0)
    trials = max(least, min(most, int((left / rounds - per_round) / per_trial)))
    rounds = min(rounds, int(left / (per_round + trials * per_trial)))
    return Extent(rounds, trials, start + rounds * (per_round + trials * per_trial))


def _costs(scenario: Scenario) -> tuple[float, float, float]:
    """Of starting, of a round, and of each trial in a round."""
    method, topology = Method.of(scenario), scenario.make_topology()
    n, d, slots = scenario.sensors, scenario.dimension, len(topology.graph(1).senders)
    start = 10_000 + 20 * slots
    per_round = 300 + 250 * len(scenario.faults) + 100 * bool(method.trim)
    per_round += 0 if topology.period else 300 + 3 * slots
    per_sensor = 0.2 + d / 4 + bool(method.mixing) * d * d / 15
    per_slot = method.floats / (10 if method.trim else 100) + len(scenario.faults) / 10
    if not method.step:  # it triangulates what it hears
        per_round += 400
        per_slot += 0.5 + method.floats * (d / 200 if method.needs_weights else 0.01)
    if isinstance(source := scenario.source, Files):
        start += 2000 * n
        per_round += n * source.rows_per_round * (3 + d)
    if scenario.graphs_differ_by_trial:
        return start, 0, per_round + n * per_sensor + slots * per_slot
    return start, per_round, n * per_sensor + slots * per_slot
