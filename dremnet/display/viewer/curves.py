"""The page's curves, from a few hundred rounds however long the run is."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dremnet.coordinator.metrics.accuracy import truth_lines, truth_of
from dremnet.coordinator.metrics.bound import bound_name, cramer_rao
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.drift import Jumps
from dremnet.display.scene.graph import QUANTILES, measure
from dremnet.node.common.arrays import Floats, Ints

MOST_LINES = 12  # more sensors than this are drawn as a band
_POINTS = (64, 512)
_MOST_JUMPS = 10  # The curves pass exactly through the rounds of this many jumps of θ.
_SAMPLED_FLOATS = 400_000
_BOUND_FLOATS = 8_000_000  # The bound reads every measurement, so it stops early in a huge run.


class _Sample(NamedTuple):
    errors: Floats
    estimates: Floats  # [sensor or quantile, d]
    truth: Floats
    distances: tuple[float, float]  # the median and the largest


class Curves:
    def __init__(self, folder: Path, scenario: Scenario, trials: Sequence[int]) -> None:
        self._folder, self._scenario, self._trials = folder, scenario, trials
        self._floats = scenario.sensors * scenario.dimension
        drift = scenario.drift
        self._jumps = drift.rounds[:_MOST_JUMPS] if isinstance(drift, Jumps) else []
        self._samples: dict[int, _Sample] = {}
        # These samples come from the sensors' latest reports, for rounds not yet on record.
        self._ahead: dict[int, _Sample] = {}
        self._bound: dict[str, Any] = {"rounds": [0], "values": [np.nan]}

    def update(
        self, first: int, last: int, marks: Iterable[int], read: Callable[[int], Floats]
    ) -> None:
        """Sample the rounds from `first` to `last`, including the `marks`, such as outages' ends.

        `read` gives a round's estimates, with NaN for a sensor that is to be left out.
        """
        grid = self._grid(first, last, marks)
        if new := [k for k in grid if k not in self._samples]:
            self._samples |= self._sample(np.array(new), np.array(list(map(read, new))))
        self._samples = {k: self._samples[k] for k in grid}
        self._ahead = {k: sample for k, sample in self._ahead.items() if k > max(last, first)}
        reach = 1 << last.bit_length()
        if self._scenario.source.kind != "gaussian":
            reach = min(reach, _BOUND_FLOATS // self._floats)
        if reach > self._bound["rounds"][-1]:
            rounds = _after_each([0, *self._jumps], reach)
            self._bound = {"rounds": rounds, "values": cramer_rao(self._scenario, rounds)}

    def add_ahead(self, k: int, estimates: Floats) -> None:
        """Carry the curves on to a round that is not yet on record."""
        if len(self._ahead) > _POINTS[1]:
            self._ahead = dict(list(self._ahead.items())[::2])
        self._ahead |= self._sample(np.array([k]), estimates[None])

    @property
    def rounds(self) -> list[int]:
        return [*self._samples, *self._ahead]

    def describe(self, parameter: int) -> dict[str, Any]:
        samples = [*self._samples.values(), *self._ahead.values()]
        errors, estimates, truths, distances = map(np.array, zip(*samples, strict=True))
        return {
            "rounds": self.rounds,
            "errors": errors.T,
            "bound": self._bound | {"label": bound_name(self._scenario)},
            "truths": truth_lines(self._scenario, truths)[..., parameter].T,
            "estimates": estimates[..., parameter].T,
            "banded": self._scenario.sensors > MOST_LINES,
            "decades": _decades(distances),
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
        wanted += [k for jump in self._jumps for k in (jump - 1, jump + every - 1)]
        return sorted({k - k % every for k in wanted if first <= k < last} | {last})

    def _sample(self, rounds: Ints, estimates: Floats) -> dict[int, _Sample]:
        truth = truth_of(self._scenario, rounds, self._trials)
        curves, spread, distances = measure(self._folder, self._scenario, rounds, estimates, truth)
        errors = curves if self._scenario.theta else spread[:, None]
        samples = {}
        for i, k in enumerate(rounds.tolist()):
            counted = ~np.isnan(estimates[i]).all(axis=1)
            counted |= not counted.any()  # If all are left out, the figures are NaN.
            lines, far = estimates[i], distances[i, counted]
            if len(lines) > MOST_LINES:
                lines = np.quantile(lines[counted], QUANTILES, axis=0)
            samples[k] = _Sample(errors[i], lines, truth[i], (np.median(far), far.max()))
        return samples


def _after_each(starts: list[int], reach: int) -> Ints:
    """Rounds up to `reach`, densest just after each of `starts`, where the bound starts anew."""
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
