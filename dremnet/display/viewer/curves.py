"""The page's curves, from a few hundred rounds however long the run is."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dremnet.coordinator.metrics.accuracy import run_curves, truth_lines, truth_of
from dremnet.coordinator.metrics.bound import bound_name, cramer_rao
from dremnet.coordinator.planning.stop_rule import disagreement
from dremnet.coordinator.record.estimates import parse_rows
from dremnet.coordinator.record.logs import Log
from dremnet.coordinator.record.schema import CURVES
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.drift import Jumps
from dremnet.display.scene.graph import distances
from dremnet.node.common.arrays import Floats, Ints, Mask

MOST_LINES = 12  # more sensors than this are drawn as a band
_QUANTILES = (0, 0.25, 0.5, 0.75, 1)
_POINTS = (64, 512)
_MOST_JUMPS = 10  # The curves pass exactly through the rounds of this many jumps of θ.
_SAMPLED_FLOATS = 400_000
_BOUND_FLOATS = 8_000_000  # the bound takes in every measurement, so a huge run shows its start


class Simulated(NamedTuple):
    """The logs and trials that only a simulation has. A missing file reads as empty."""

    errors: Log
    sensor_mse: Log
    trials: Sequence[int]


class _Sample(NamedTuple):
    errors: list[float]
    estimates: Floats  # [sensor or quantile, d]
    truth: Floats
    distances: tuple[float, float]  # the median and the largest


class Curves:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._ahead: dict[int, _Sample] = {}  # from the latest news, while the record waits
        self._floats = scenario.sensors * scenario.dimension
        self._samples: dict[int, _Sample] = {}
        self._trials: Sequence[int] = range(1)
        self._bound: dict[str, Any] = {"rounds": [0], "values": [np.nan]}

    def update(
        self,
        first: int,
        last: int,
        marks: Iterable[int],
        read: Callable[[int], Floats],
        simulated: Simulated,
    ) -> None:
        """Sample the rounds from `first` to `last`, including the `marks`, such as outages' ends.

        `read` gives a round's estimates, with NaN for a sensor that is to be left out.
        """
        if simulated.trials != self._trials:  # A late summary changes what the samples mean.
            self._samples, self._trials = {}, simulated.trials
        grid = self._grid(first, last, marks)
        if new := [k for k in grid if k not in self._samples]:
            truths = truth_of(self._scenario, np.array(new), simulated.trials)
            for k, truth in zip(new, truths, strict=True):
                self._samples[k] = self._sample(k, read(k), truth, simulated)
        self._samples = {k: self._samples[k] for k in grid}
        self._ahead = {k: sample for k, sample in self._ahead.items() if k > max(last, first)}
        reach = 1 << last.bit_length()
        if self._scenario.source.kind != "gaussian":
            reach = min(reach, _BOUND_FLOATS // self._floats)
        if reach > self._bound["rounds"][-1]:
            rounds = _after_each([0, *_jumps(self._scenario)], reach)
            self._bound = {"rounds": rounds, "values": cramer_rao(self._scenario, rounds)}

    def add_news(self, k: int, estimates: Floats, simulated: Simulated) -> None:
        """Carry the curves on to a round that is not yet on record."""
        if len(self._ahead) > _POINTS[1]:
            self._ahead = dict(list(self._ahead.items())[::2])
        truth = truth_of(self._scenario, np.array([k]))[0]
        self._ahead[k] = self._sample(k, estimates, truth, simulated)

    @property
    def rounds(self) -> list[int]:
        return [*self._samples, *self._ahead]

    def describe(self, parameter: int) -> dict[str, Any]:
        samples = [*self._samples.values(), *self._ahead.values()]
        truths = np.array([sample.truth for sample in samples])
        return {
            "rounds": self.rounds,
            "errors": np.transpose([sample.errors for sample in samples]),
            "bound": self._bound | {"label": bound_name(self._scenario)},
            "truths": truth_lines(self._scenario, truths)[..., parameter].T,
            "estimates": np.transpose([sample.estimates[:, parameter] for sample in samples]),
            "banded": self._scenario.sensors > MOST_LINES,
            "decades": _decades(np.array([sample.distances for sample in samples])),
        }

    def _grid(self, first: int, last: int, marks: Iterable[int]) -> list[int]:
        """The rounds to sample: in even steps, and for a log axis also in growing ones.

        They stay the same as the run goes on, so that earlier samples can be used again.
        """
        every = self._scenario.record_every
        points = int(np.clip(_SAMPLED_FLOATS // self._floats, *_POINTS))
        stride = every << ((last - first) // every // points).bit_length()
        growing = every * 2 ** np.arange(0, (last // every).bit_length(), 32 / points)
        # The steps are multiples of the stride, so they stay put while a window of time slides.
        steps = range(first - first % stride, last, stride)
        wanted = [first + -first % every, *steps, *growing.astype(int).tolist(), *marks]
        wanted += [k for jump in _jumps(self._scenario) for k in (jump - 1, jump + every - 1)]
        return sorted({k - k % every for k in wanted if first <= k < last} | {last})

    def _sample(self, k: int, estimates: Floats, truth: Floats, simulated: Simulated) -> _Sample:
        curves = errors_in(self._scenario, k, estimates, simulated)
        counted = _counted(estimates)
        far = distances_in(k, estimates, truth, simulated)[counted]
        if len(estimates) > MOST_LINES:
            estimates = np.quantile(estimates[counted], _QUANTILES, axis=0)
        return _Sample(curves, estimates, truth, (float(np.median(far)), float(far.max())))


def errors_in(scenario: Scenario, k: int, estimates: Floats, simulated: Simulated) -> list[float]:
    """Round k's line of errors.csv. Without a truth, it is the sensors' spread alone."""
    if lines := simulated.errors.lines_of(k):
        return parse_rows(lines, 1 + len(CURVES))[0, 1:].tolist()
    if not scenario.theta:
        return [disagreement(estimates[_counted(estimates)])]
    curves = run_curves(scenario, np.array([k]), estimates[None])
    return [float(curves[name][0]) for name in CURVES]


def distances_in(k: int, estimates: Floats, truth: Floats, simulated: Simulated) -> Floats:
    if lines := simulated.sensor_mse.lines_of(k):
        return np.sqrt(parse_rows(lines, 1 + len(estimates))[0, 1:])
    far, counted = np.full(len(estimates), np.nan), _counted(estimates)
    far[counted] = distances(estimates[counted], truth[counted] if truth.ndim == 2 else truth)
    return far


def _counted(estimates: Floats) -> Mask:
    """The sensors that are not left out, or else all."""
    counted = np.asarray(~np.isnan(estimates).all(axis=1))
    return counted if counted.any() else ~counted


def _jumps(scenario: Scenario) -> list[int]:
    return scenario.drift.rounds[:_MOST_JUMPS] if isinstance(scenario.drift, Jumps) else []


def _after_each(starts: list[int], reach: int) -> Ints:
    """Rounds up to `reach` that are densest where the bound starts anew."""
    offsets = np.geomspace(1, reach + 2, 200).round().astype(np.int64) - 2
    rounds = np.unique(np.add.outer(starts, offsets))
    return rounds[(rounds >= 1) & (rounds <= reach)]


def _decades(values: Floats) -> tuple[int, int]:
    """The powers of ten that the colours span."""
    powers = np.log10(values[(values > 0) & np.isfinite(values)])
    if not powers.size:
        return -2, 1
    high = int(np.ceil(powers.max()))
    return min(int(np.floor(powers.min())), high - 2), high
