"""Fisher's information Σ φφ'/R about θ, over the sensors that neither misread nor lie.

Where regressors differ from trial to trial, it is the mean over them.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.coordinator.scenario.source import (
    Arx,
    Fir,
    Gaussian,
    MatrixSource,
    Periodic,
    Synthetic,
)
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.model import SOURCES, make_source
from dremnet.node.model.linearity import NOT_LINEAR, is_linear, is_linear_in, without_misreadings
from dremnet.node.rounds.inputs import block_rounds

_BLOCK_FLOATS = 1 << 16
_MOST_FLOATS = 20_000_000  # of regressors, which take a few seconds to measure again
_MOST_ROUNDS = 500_000
_AVERAGED_FLOATS = 4_000_000
_AVERAGED_TRIALS = (32, 2048)
_TRIED_ROUNDS = range(8)
_GAUSSIAN = ("gaussian", "outliers")


class Information:
    period = 0  # the rounds after which the information repeats; 0 if it does not
    reach = MAX_ROUNDS  # the last round for which it is known

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension

    def each_round(self) -> Iterator[Floats]:
        """What each round adds, from round 0 on."""
        raise NotImplementedError

    def sums(self, first: int, rounds: Ints) -> Iterator[tuple[Floats, Ints]]:
        """Yield in parts the sums from round `first` to each of `rounds`. Calls must ascend."""
        raise NotImplementedError


def why_no_information(scenario: Scenario) -> str | None:
    """Why Σ φφ'/R is not Fisher's information in this scenario, or None if it is.

    Outliers count as ordinary draws. They only add noise, so the bound without them still holds.
    """
    source, sound = scenario.source, scenario.sound
    if not isinstance(source, Synthetic):
        return "the noise of data is not known"
    if source.kind not in SOURCES:
        return f"the plug-in of the source '{source.kind}' is not loaded"
    variance = np.broadcast_to(source.noise_variance, scenario.sensors)[sound]
    blur = np.broadcast_to(source.regressor_noise_variance, scenario.sensors)[sound]
    causes = {
        "each sensor has a θ of its own": scenario.has_theta_for_each,
        "the regressors hold past outputs": isinstance(source, Arx),
        "the noise is not Gaussian": source.noise and source.noise.kind not in _GAUSSIAN,
        "no sensor is sound": len(scenario.faulty_sensors) == scenario.sensors,
        "the regressors have noise": blur.any(),
        "some measurements have no noise": not variance.all(),
        "the source is live": SOURCES[source.kind].live,
    }
    cause = next((cause for cause, holds in causes.items() if holds), None)
    return cause or (None if is_linear(scenario.setup()) else NOT_LINEAR)


def information_of(scenario: Scenario) -> Information | None:
    source = scenario.source
    if not isinstance(source, Synthetic) or why_no_information(scenario):
        return None
    sound, n, d = scenario.sound, scenario.sensors, scenario.dimension
    precision = sound / np.where(sound, source.noise_variance, 1)
    dropouts = scenario.settings().faults.dropouts
    if any(each.rounds.start or each.rounds.stop <= (scenario.rounds or 0) for each in dropouts):
        return _Measured(scenario, precision)  # as the information changes along the way
    kept = np.prod([1 - each.by_sensor(n) for each in dropouts], axis=0)
    whole, precision = precision, precision * kept
    if isinstance(source, Gaussian):
        covariance = np.array(source.covariance or np.eye(d))
        if source.has_covariance_for_each:
            return _Cycles([source.scale**2 * np.tensordot(precision, covariance, 1)[None]])
        return _Cycles([source.scale**2 * precision.sum() * covariance[None]])
    if isinstance(source, Fir):  # E φφ' is the input's autocorrelation, ρ^|i - j|
        lags = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
        return _Cycles([precision.sum() * source.correlation ** lags[None]])
    if isinstance(source, Periodic):
        by_length: dict[int, list[Floats]] = {}
        for cycle, scale in zip(source.regressors, np.sqrt(precision), strict=True):
            by_length.setdefault(len(cycle), []).append(scale * np.array(cycle))
        phis = [np.stack(cycles, axis=1) for cycles in by_length.values()]
        return _Cycles([phi.swapaxes(1, 2) @ phi for phi in phis])
    if isinstance(source, MatrixSource):
        scales = np.sqrt(precision)
        rows = np.vstack([scales[i] * np.array(h) for i, h in enumerate(source.matrices)])
        return _Cycles([(rows.T @ rows)[None]])
    return _Measured(scenario, whole)  # its measurements already reflect the dropouts


class _Cycles(Information):
    """Information that repeats. Whole cycles are summed at once, so late rounds cost no more."""

    def __init__(self, cycles: list[Floats]) -> None:
        super().__init__(cycles[0].shape[-1])
        self._cycles, self.period = cycles, math.lcm(*map(len, cycles))

    def each_round(self) -> Iterator[Floats]:
        return (np.sum([cycle[k % len(cycle)] for cycle in self._cycles], axis=0) for k in count())

    def sums(self, first: int, rounds: Ints) -> Iterator[tuple[Floats, Ints]]:
        sums = [np.cumsum(np.roll(cycle, -first, axis=0), axis=0) for cycle in self._cycles]
        step = max(1, _BLOCK_FLOATS // self.dimension**2)
        for start in range(0, len(rounds), step):
            k = rounds[start : start + step] - first
            parts = [(k // len(s))[:, None, None] * s[-1] + s[k % len(s)] for s in sums]
            yield np.sum(parts, axis=0), np.minimum(k, self.period)


class _Measured(Information):
    """Information found by measuring the source again, for the rounds that a few seconds allow."""

    def __init__(self, scenario: Scenario, precision: Floats) -> None:
        super().__init__(scenario.dimension)
        tried = make_source(scenario.setup(range(2))).measure(_TRIED_ROUNDS).phi
        floats, trials = tried[:, :, 0].size // len(_TRIED_ROUNDS), 1
        if tried.shape[2] > 1:
            affordable = _AVERAGED_FLOATS // (floats * (scenario.rounds or MAX_ROUNDS))
            trials = int(np.clip(affordable, *_AVERAGED_TRIALS))
        self.reach = min(_MOST_ROUNDS, _MOST_FLOATS // (floats * trials))
        setup = without_misreadings(scenario.setup(range(trials)))
        self._source, self._step = make_source(setup), block_rounds(setup)
        self._scale = np.sqrt(precision)[:, None, None]
        self._rounds, self._block = range(0), np.zeros(0)

    def each_round(self) -> Iterator[Floats]:
        return (self._from(k)[0] for k in count())

    def sums(self, first: int, rounds: Ints) -> Iterator[tuple[Floats, Ints]]:
        total = np.zeros((self.dimension, self.dimension))
        while first <= rounds[-1]:
            sums = total + np.cumsum(self._from(first), axis=0)
            wanted = rounds[slice(*np.searchsorted(rounds, [first, first + len(sums)]))]
            if wanted.size:
                yield sums[wanted - first], wanted
            first, total = first + len(sums), sums[-1]

    def _from(self, k: int) -> Floats:
        """What round k and the rest of its block add."""
        while k not in self._rounds:
            self._rounds = range(self._rounds.stop, self._rounds.stop + self._step)
            measured = self._source.measure(self._rounds)
            # A source may leave its linear range late, as one that saturates does.
            stays_linear = is_linear_in(self._source, self._rounds, measured)
            phi = np.where(stays_linear[:, None, None, None], measured.phi * self._scale, np.nan)
            rows = phi.reshape(self._step, -1, self.dimension)
            self._block = rows.swapaxes(1, 2) @ rows / phi.shape[2]
        return self._block[k - self._rounds.start :]
