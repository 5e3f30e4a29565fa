"""Settings that are valid one by one, but together are unlikely to do what the user expects."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from dremnet.coordinator.scenario.drift import Jumps, Walk
from dremnet.coordinator.scenario.faults import FaultSection, MessageFault, Partition
from dremnet.coordinator.scenario.model import DRAWS, SOURCE_SECTIONS, Scenario
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.coordinator.scenario.source import Arx, Gaussian, Periodic, is_stable
from dremnet.coordinator.scenario.topology import Radius
from dremnet.node.common.plugins import is_built_in
from dremnet.node.protocol.numbers import ShortFloats, number_format
from dremnet.topologies import Topology
from dremnet.topologies.kinds import Drawn

_NOTABLE_SHRINKAGE = 1e-3
_LEAST_HUBER = 0.5
_MOST_PHASES = 200


def scenario_warnings(scenario: Scenario) -> Iterator[str]:
    estimator = scenario.estimator
    yield from estimator.ignored()
    if scenario.topology.settings.weights == "push" and scenario.longest_delay:
        yield "With push weights a late message counts as lost, as its sender keeps the weight."
    if estimator.huber and estimator.huber < _LEAST_HUBER and estimator.uses("huber"):
        yield (
            f"estimator.huber is in standard deviations, so {estimator.huber:g} takes most rows "
            "for outliers. The usual value is 1.345."
        )
    if isinstance(numbers := number_format(estimator.bits), ShortFloats):
        yield from _underflow(scenario, numbers)
        yield from _shrinkage(scenario, numbers)
    yield from _unstable_walk(scenario)


def settings_without_effect(scenario: Scenario) -> Iterator[str]:
    """A sentence for each setting that does nothing, apart from ignored estimator keys."""
    topology = scenario.make_topology()
    for key, cause in _idle_keys(scenario, topology):
        yield f"{key} has no effect: {cause}."
    for index, fault in enumerate(scenario.faults):
        if why := why_without_effect(fault, scenario, topology):
            yield f"faults[{index}], {fault.label}, has no effect: {why}."


def _idle_keys(scenario: Scenario, topology: Topology) -> Iterator[tuple[str, str]]:
    """Yield each key that has no effect, with the reason."""
    network, step, last = scenario.network, scenario.estimator.step, scenario.rounds or MAX_ROUNDS
    if scenario.settle is not None and scenario.rounds:
        yield "settle", "`rounds` ends the run"
    takes_time = any(fault.kind in ("latency", "bandwidth") for fault in scenario.faults)
    if network.cutoff and not (scenario.is_clocked or takes_time):
        cause = "no fault of the kind latency or bandwidth makes a message take time"
        yield "network.cutoff", cause
    if network.lookahead > 1 and scenario.period:
        yield "network.lookahead", "with a period, rounds are granted one at a time"
    # A plug-in may use positions and random numbers in any way.
    is_ours = is_built_in(type(topology)) and scenario.source.kind in SOURCE_SECTIONS
    follows_motion = isinstance(scenario.topology, Radius) and not scenario.topology.positions
    if scenario.motion and is_ours and not (follows_motion or scenario.source.kind == "field"):
        yield "motion", "nothing depends on positions"
    # `independent` lists every kind of draw by default, so a full list is not warned about.
    anew = [] if set(scenario.independent) == set(DRAWS) else scenario.independent
    if "topology" in anew and is_ours and not isinstance(topology, Drawn):
        yield "'topology' in independent", f"a {scenario.topology.kind} topology draws nothing"
    if "motion" in anew and not scenario.motion:
        yield "'motion' in independent", "there is none"
    if "initial" in anew and scenario.estimator.initial != "random":
        yield "'initial' in independent", 'estimator.initial is not "random"'
    if step and np.any(step.offset) and not np.any(step.power):
        yield "estimator.step.offset", "its power is 0"
    if isinstance(scenario.drift, Jumps) and scenario.drift.rounds[-1] > last:
        yield "The last of drift.rounds", f"the run ends with round {last:,}"


def why_without_effect(fault: FaultSection, scenario: Scenario, topology: Topology) -> str | None:
    """Why one of the scenario's faults does nothing, if that is so."""
    if fault.span.start > (last := scenario.rounds or MAX_ROUNDS):
        return f"the run ends with round {last:,}"
    if isinstance(fault, Partition) and set(map(len, fault.groups)) <= {0, scenario.sensors}:
        return "all sensors are in one group"
    if isinstance(fault, MessageFault) and 0 < (period := topology.period or 0) <= _MOST_PHASES:
        graphs = map(topology.graph, range(1, period + 1))
        if not topology.settings.among and not any(fault.links_in(g).any() for g in graphs):
            return "the topology has no such link"
    return None


def _underflow(scenario: Scenario, numbers: ShortFloats) -> Iterator[str]:
    """Warn if messages will be too small for the short floats. A sensor cannot tell that itself."""
    source = scenario.source
    size = np.abs(scenario.theta or 0).max()
    if scenario.estimator.kind == "least-squares":  # it sends rows [φ' y], and not θ
        if isinstance(source, Gaussian):
            regressors = source.scale * np.sqrt(np.max(source.covariance or 1))
        elif isinstance(source, Periodic):
            regressors = max(np.abs(cycle).max() for cycle in source.regressors)
        else:
            return
        size = regressors * min(size or 1, 1)
    if 0 < size < numbers.smallest:
        yield (
            f"estimator.bits: messages will hold numbers of about {size:.1g}, but {numbers.bits} "
            f"bits lose digits below {numbers.smallest:.1g}. Raise it, or choose smaller units."
        )


def _shrinkage(scenario: Scenario, numbers: ShortFloats) -> Iterator[str]:
    """Warn if rounding shrinks least squares, as its squared errors add up in R'R like a ridge.

    The divisor 24 in the size of the ridge was found by measurement.
    """
    estimator = scenario.estimator
    if estimator.kind != "least-squares" or scenario.rounds is None:
        return
    rounds = float(scenario.rounds)
    if estimator.forgetting < 1:
        rounds = min(rounds, 2 * scenario.exchanges / (1 - estimator.forgetting))
    if estimator.message == "row":
        rounds /= scenario.dimension
    ridge = rounds * numbers.spacing**2 / 24
    if ridge > _NOTABLE_SHRINKAGE:
        yield (
            f"estimator.bits: with {numbers.bits} bits, rounding pulls least squares toward 0, by "
            f"roughly {ridge / (1 + ridge):.1%} in {scenario.rounds:,} rounds. Each further bit "
            "leaves a quarter of that."
        )


def _unstable_walk(scenario: Scenario) -> Iterator[str]:
    source, drift = scenario.source, scenario.drift
    if not (isinstance(source, Arx) and isinstance(drift, Walk) and scenario.theta):
        return
    reach = 2 * np.sqrt(drift.variance * (scenario.time_steps or 0))
    feedbacks = np.unique(np.atleast_2d(scenario.theta)[:, : source.lags], axis=0)
    moves = product(feedbacks, np.eye(source.lags), (-reach, reach))
    if not all(is_stable((feedback + step * axis).tolist()) for feedback, axis, step in moves):
        yield (
            f"drift.variance: the walk may move θ by {reach:.2g}, which makes the ARX system "
            "unstable, so that its output overflows."
        )
