"""The page's curves, from a few hundred rounds however long the run is."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from dremnet.coordinator.planning.stop_rule import disagreement
from dremnet.coordinator.record.accuracy import CURVES, cramer_rao, error_curves
from dremnet.coordinator.record.estimates import parse_rows
from dremnet.coordinator.scenario import Scenario
from dremnet.display.scene.distances import distances
from dremnet.display.viewer.logs import Log
from dremnet.node.common.arrays import Floats

MOST_LINES = 12  # more sensors than this are drawn as a band
_QUANTILES = (0, 0.25, 0.5, 0.75, 1)
_POINTS = (64, 512)
_SAMPLED_FLOATS = 400_000
_BOUND_FLOATS = 8_000_000  # the bound takes in every measurement, so a huge run shows its start


class _Sample(NamedTuple):
    errors: list[float]
    estimates: Floats  # [sensor or quantile, d]
    distances: tuple[float, float]  # the median and the largest


class Curves:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._floats = scenario.sensors * scenario.dimension
        self._samples: dict[int, _Sample] = {}
        self._bound: dict[str, Any] = {"rounds": [0], "values": [np.nan]}

    def update(
        self, last: int, marks: Iterable[int], read: Callable[[int], Floats], errors: Log
    ) -> None:
        """`marks` are rounds that must be among the samples, such as the ends of an outage."""
        self._samples = {
            k: self._samples.get(k) or self._sample(k, read(k), errors)
            for k in self._grid(last, marks)
        }
        reach = 1 << last.bit_length()
        if self._scenario.source.kind != "gaussian":
            reach = min(reach, _BOUND_FLOATS // self._floats)
        if reach > self._bound["rounds"][-1]:
            rounds = np.unique(np.geomspace(1, reach, 200).round().astype(np.int64))
            self._bound = {"rounds": rounds, "values": cramer_rao(self._scenario, rounds)}

    def describe(self, parameter: int) -> dict[str, Any]:
        samples = self._samples.values()
        return {
            "rounds": list(self._samples),
            "errors": np.transpose([sample.errors for sample in samples]),
            "bound": self._bound,
            "estimates": np.transpose([sample.estimates[:, parameter] for sample in samples]),
            "banded": self._scenario.sensors > MOST_LINES,
            "decades": _decades(np.array([sample.distances for sample in samples])),
        }

    def _grid(self, last: int, marks: Iterable[int]) -> list[int]:
        """Even steps and, for a log axis, growing ones. Both stay put as the run goes on."""
        every = self._scenario.record_every
        points = int(np.clip(_SAMPLED_FLOATS // self._floats, *_POINTS))
        stride = every << (last // every // points).bit_length()
        growing = every * 2 ** np.arange(0, (last // every).bit_length(), 32 / points)
        wanted = [*range(0, last, stride), *growing.astype(int).tolist(), *marks]
        return sorted({k - k % every for k in wanted if 0 <= k < last} | {last})

    def _sample(self, k: int, estimates: Floats, errors: Log) -> _Sample:
        theta = self._scenario.theta
        curves = errors_in(k, estimates, theta, errors)
        far = distances(estimates, theta)
        if len(estimates) > MOST_LINES:
            estimates = np.quantile(estimates, _QUANTILES, axis=0)
        return _Sample(curves, estimates, (float(np.median(far)), float(far.max())))


def errors_in(k: int, estimates: Floats, theta: list[float] | None, simulated: Log) -> list[float]:
    """As in errors.csv, which a simulation has. Without a truth, the sensors' spread alone."""
    if lines := simulated.lines_of(k):
        return parse_rows(lines, 1 + len(CURVES))[0, 1:].tolist()
    if not theta:
        return [disagreement(estimates)]
    curves = error_curves(estimates[None], theta)
    return [float(curves[name][0]) for name in CURVES]


def _decades(values: Floats) -> tuple[int, int]:
    """The powers of ten that the colours span."""
    powers = np.log10(values[(values > 0) & np.isfinite(values)])
    if not powers.size:
        return -2, 1
    high = int(np.ceil(powers.max()))
    return min(int(np.floor(powers.min())), high - 2), high
