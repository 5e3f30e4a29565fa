"""Estimates what a simulation will cost, in microseconds, from the scenario alone.

No clock is read, so a diagnosis is the same on a slow or busy machine.
"""

from typing import NamedTuple

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.data_source import Files
from dremnet.coordinator.scenario.source import Periodic
from dremnet.diagnosis.method import Method
from dremnet.topologies.kinds import Drawn

_LEAST_ERRORS = 16  # A usable mean takes this many squared errors, over parameters and trials.


class Budget(NamedTuple):
    """The work that each part of a diagnosis may do, in estimated microseconds."""

    survey: float  # for each of the two surveys
    simulation: float
    remedies: float  # for all remedies together
    brief_rounds: int | None = None  # The rounds that the check before a run surveys; else None.
    trials: int = 256  # at most
    stretch: float = 2  # as for `affordable`


class Extent(NamedTuple):
    rounds: int
    trials: int
    cost: float


def affordable(
    scenario: Scenario, rounds: int, budget: float, most: int, stretch: float = 1
) -> Extent:
    """The rounds and trials that fit the budget. Rounds come first, then up to `most` trials.

    To reach the last round, it may spend `stretch` times the budget.
    """
    start, per_round, per_trial = _costs(scenario)
    least = -(-_LEAST_ERRORS // scenario.dimension)
    if isinstance(scenario.source, Files):
        least = most = 4 if scenario.all_faults else 1  # the rows are the same in each trial
    left = max(budget - start, 0)
    trials = max(least, min(most, int((left / rounds - per_round) / per_trial)))
    fitting = int(left / (per_round + trials * per_trial))
    if rounds > stretch * max(fitting, 1):
        # The user is told this number, so it is rounded down to one digit, such as 2,000.
        rounds = fitting - fitting % 10 ** (len(str(fitting)) - 1)
    return Extent(rounds, trials, start + rounds * (per_round + trials * per_trial))


def _costs(scenario: Scenario) -> tuple[float, float, float]:
    """The microseconds that it takes to start, to do a round, and to add a trial to a round."""
    method, topology = Method(scenario), scenario.make_topology()
    n, d, slots = scenario.sensors, scenario.dimension, len(topology.graph(1).senders)
    start = 10_000 + 20 * slots
    per_round = 160 + 130 * len(scenario.all_faults) + 50 * bool(method.trim)
    per_round += 0 if topology.period else 300 + 3 * slots
    per_regressor = 1 if scenario.motion else 0.2
    if isinstance(scenario.source, Periodic):
        per_regressor = 0.02
    per_sensor = 0.2 + d * per_regressor + method.mixes * d * d / 30
    per_slot = method.message_floats / (15 if method.trim else 100) + len(scenario.all_faults) / 20
    if not method.step:  # Least squares factorises what it hears in each round.
        per_round += 250
        per_float = d / 200 if method.settings.uses_weights else 0.01
        per_slot += 0.5 + method.message_floats * per_float
        per_sensor += d * d / 15
    if isinstance(source := scenario.source, Files):
        start += 2000 * n
        per_round += n * source.rows_per_round * (3 + d)
    if scenario.graphs_differ_by_trial or (scenario.faults and topology.settings.among):
        per_round += 400
        per_slot += 0.3 if isinstance(topology, Drawn) else 3 + 300 / slots
    return start, per_round, n * per_sensor + slots * per_slot
