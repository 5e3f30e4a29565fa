"""Fisher's information Σ φφ'/R about θ, over the sensors that neither misread nor lie.

Where regressors differ from trial to trial, it is the mean over them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.coordinator.scenario.source import Arx, Fir, Gaussian, Periodic, Synthetic
from dremnet.node.common.arrays import Floats, Ints, dot, per_sensor
from dremnet.node.model import SOURCES, Source, make_source
from dremnet.node.protocol.faults import OwnFaults
from dremnet.node.rounds.inputs import block_rounds

_BLOCK_FLOATS = 1 << 16
_MOST_FLOATS = 20_000_000  # of regressors, which take a few seconds to measure again
_MOST_ROUNDS = 500_000
_AVERAGED_FLOATS = 4_000_000
_AVERAGED_TRIALS = (32, 2048)
_TRIED_ROUNDS = range(8)


class Information:
    period = 0  # the information of a round repeats after so many; 0 if it does not
    reach = MAX_ROUNDS  # the last round for which it is known

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension

    def each_round(self) -> Iterator[Floats]:
        """What each round adds, from round 0 on."""
        raise NotImplementedError

    def sums(self, first: int, rounds: Ints) -> Iterator[tuple[Floats, Ints]]:
        """From round `first` up to each of `rounds`, some at a time. Calls come in order."""
        raise NotImplementedError


def information_of(scenario: Scenario) -> Information | None:
    """None where that sum is not the information, as the noise is not Gaussian or φ not known.

    Outliers count as ordinary draws. They only add noise, so the bound without them still holds.
    """
    source = scenario.source
    if not isinstance(source, Synthetic) or isinstance(source, Arx):
        return None
    if source.noise and source.noise.kind not in ("gaussian", "outliers"):
        return None
    sound, n, d = scenario.sound, scenario.sensors, scenario.dimension
    variance, blur = (
        np.broadcast_to(per_sensor(each)[:, 0], n)
        for each in (source.noise_variance, source.regressor_noise_variance)
    )
    if len(scenario.faulty_sensors) == n or blur[sound].any() or not variance[sound].all():
        return None
    precision = sound / np.where(sound, variance, 1)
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
    return _Measured(scenario, precision) if _adds_the_scenarios_noise(scenario) else None


def _adds_the_scenarios_noise(scenario: Scenario) -> bool:
    """A plug-in's own `measure` may add any noise, so its first rounds are looked at."""
    if SOURCES[scenario.source.kind].measure is Source.measure:
        return True
    setup = scenario.setup()
    source = make_source(
        replace(setup, settings=replace(setup.settings, drift=None, faults=OwnFaults()))
    )
    phi, y, present = source.measure(_TRIED_ROUNDS)
    due = dot(phi, np.array(scenario.theta)) + source._noise("noise", _TRIED_ROUNDS, 1)[..., 0]
    return np.allclose(y * present, due * present, rtol=1e-9, atol=0)


class _Cycles(Information):
    """Whole cycles and the start of one more, so a late round costs no more than an early one."""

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
    """The source is measured again, as far as that takes only seconds."""

    def __init__(self, scenario: Scenario, precision: Floats) -> None:
        super().__init__(scenario.dimension)
        floats, trials = scenario.sensors * scenario.dimension, 1
        tried = make_source(scenario.setup(range(2))).measure(_TRIED_ROUNDS).phi
        if tried.shape[2] > 1:
            affordable = _AVERAGED_FLOATS // (floats * (scenario.rounds or MAX_ROUNDS))
            trials = int(np.clip(affordable, *_AVERAGED_TRIALS))
        self.reach = min(_MOST_ROUNDS, _MOST_FLOATS // (floats * trials))
        setup = scenario.setup(range(trials))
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
            phi = self._source.measure(self._rounds).phi * self._scale
            rows = phi.reshape(self._step, -1, self.dimension)
            self._block = rows.swapaxes(1, 2) @ rows / phi.shape[2]
        return self._block[k - self._rounds.start :]
