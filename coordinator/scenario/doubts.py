"""Settings that are valid one by one, but together are unlikely to do what the user expects."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from dremnet.coordinator.scenario.drift import Walk
from dremnet.coordinator.scenario.model import Scenario
from dremnet.coordinator.scenario.source import Arx, Gaussian, Periodic, is_stable
from dremnet.node.protocol.numbers import ShortFloats, number_format

_NOTABLE_SHRINKAGE = 1e-3
_LEAST_HUBER = 0.5


def doubts(scenario: Scenario) -> Iterator[str]:
    """A warning for each."""
    estimator = scenario.estimator
    yield from estimator.ignored()
    if getattr(scenario.topology, "weights", None) == "push" and scenario.longest_delay:
        yield "With push weights a late message counts as lost, as its sender keeps the weight."
    if estimator.huber and estimator.huber < _LEAST_HUBER and estimator.settings.uses("huber"):
        yield (
            f"estimator.huber is in standard deviations, so {estimator.huber:g} takes most rows "
            "for outliers. The usual value is 1.345."
        )
    if isinstance(numbers := number_format(estimator.bits), ShortFloats):
        yield from _underflow(scenario, numbers)
        yield from _shrinkage(scenario, numbers)
    yield from _unstable_walk(scenario)


def _underflow(scenario: Scenario, numbers: ShortFloats) -> Iterator[str]:
    """A sensor cannot tell: a tiny number may just be news that has come a long way."""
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
    """The squares of rounding errors add up in R'R as a ridge does. The factor 24 is measured."""
    estimator = scenario.estimator
    if estimator.kind != "least-squares" or scenario.rounds is None:
        return
    rounds = float(scenario.rounds)
    if estimator.forgetting < 1:
        rounds = min(rounds, 2 / (1 - estimator.forgetting))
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
    reach = 2 * np.sqrt(drift.variance * (scenario.rounds or 0))
    feedback = np.array(scenario.theta[: source.lags])
    moves = product(np.eye(source.lags), (-reach, reach))
    if not all(is_stable((feedback + step * axis).tolist()) for axis, step in moves):
        yield (
            f"drift.variance: the walk may move θ by {reach:.2g}, which makes the ARX system "
            "unstable, so that its output overflows."
        )
