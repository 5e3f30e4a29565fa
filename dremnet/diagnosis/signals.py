"""The survey of the regressors: what each sensor sees in the first trial."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.coordinator.scenario.source import Arx, Fir, Gaussian, MatrixSource, Periodic
from dremnet.diagnosis.method import Method
from dremnet.node.common.arrays import Floats, Mask, triangular_factor
from dremnet.node.estimators.drem.extensions import make_extension
from dremnet.node.model import SOURCES
from dremnet.node.rounds.inputs import block_rounds

_PER_FILE = 2000  # It takes this many microseconds to open a data file.
_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Signals:
    """What the survey found. Arrays by round start at round 1, and regressors carry no noise."""

    rounds: int  # how many were examined
    from_files: bool
    ended: bool  # the data files end there
    complete: bool  # later rounds would show nothing new
    factors: Floats  # [sensor, d + 1, d + 1]: triangular, with R'R = Σ [φ; y][φ; y]'
    counts: Floats  # [sensor]: measurements
    log_delta: Floats  # [round, sensor]: log |δ|, for the kinds that mix

    def pooled(self, sensors: np.ndarray | slice = slice(None)) -> Floats:
        """The factor of these sensors' measurements together."""
        return triangular_factor(self.factors[sensors].reshape(-1, self.factors.shape[-1]))

    def fit(self) -> Floats:
        """The pooled least-squares fit; the shortest one, if there are many."""
        factor = self.pooled()
        scale = np.abs(factor[:, :-1]).max(axis=0)
        scale[scale == 0] = 1
        return np.linalg.lstsq(factor[:, :-1] / scale, factor[:, -1], _RANK_TOLERANCE)[0] / scale

    def least_power(self, sensors: np.ndarray | slice = slice(None)) -> float:
        """The least eigenvalue of the mean of φφ'."""
        sigma = np.linalg.svd(np.nan_to_num(self.pooled(sensors)[:-1, :-1]), compute_uv=False)
        return float(sigma[-1] ** 2 / max(self.counts[sensors].sum(), 1))

    @property
    def most_power(self) -> float:
        """The largest of the sensors' means of φ'φ."""
        sums = np.square(self.factors[..., :-1]).sum(axis=(1, 2))
        return float(np.max(sums / np.maximum(self.counts, 1)))

    @property
    def excited(self) -> Mask:
        """The sensors at which δ is not always 0."""
        return self.log_delta.max(axis=0) > -np.inf

    @property
    def full_rank(self) -> Mask:
        """The sensors whose own regressors span every direction, sooner or later."""
        return rank(self.factors) == self.factors.shape[-1] - 1


def rank(factors: Floats) -> np.ndarray:
    sigma = np.linalg.svd(_unit_columns(factors), compute_uv=False)
    return (sigma > _RANK_TOLERANCE).sum(axis=-1)


def undetermined(factor: Floats) -> Mask:
    """The parameters that take part in a direction which no regressor has."""
    _, sigma, vt = np.linalg.svd(_unit_columns(factor))
    return (np.abs(vt[sigma <= _RANK_TOLERANCE]) > 1e-6).any(axis=0)


def survey_signals(
    scenario: Scenario, method: Method, budget: float, enough: int | None, read_files: bool
) -> Signals | None:
    """Examine the measurements, or return None if they are live, elsewhere, or take too long."""
    source, n, d = scenario.source, scenario.sensors, scenario.dimension
    can_read = source.is_at_hand and read_files if source.is_data else not SOURCES[source.kind].live
    if not can_read:
        return None
    paths, batch = source.paths(), scenario.settings().rows_per_round
    # Microseconds for one sensor's measurement
    cost = 0.5 + d / 5 + d * d / 200 + method.mixes * (1.5 + d * d / 10 + d**3 / 3000)
    cost += bool(paths) * (3 + d)
    budget -= n * (5 + d * d / 5 + d**3 / 1000) + len(paths) * _PER_FILE
    affordable = int(budget / (cost * n * batch + (10 if paths else 100)))
    # More than `telling` rounds show nothing new: periodic regressors repeat after one cycle, and
    # random ones soon have full rank.
    telling = 2 * d + 1 if isinstance(source, Gaussian | Arx | Fir | MatrixSource) else MAX_ROUNDS
    if isinstance(source, Periodic):
        telling = max(map(len, source.regressors)) + d
    last = scenario.time_steps or MAX_ROUNDS
    if enough and isinstance(source, Periodic):
        enough = max(enough, 2 * telling)
    wanted = min(last, affordable, max(enough, 10 * d) if enough else last)
    if wanted * batch < min(last, d):
        return None

    setup = scenario.setup().with_source(regressor_noise_variance=0.0)
    measuring = source.open(setup)
    extension = make_extension(method.settings, d) if method.mixes else None
    memory: Any = extension.first_memory() if extension else None
    factors, counts, log_delta = np.zeros((n, d + 1, d + 1)), np.zeros(n), [np.zeros((0, n))]
    step = max(block_rounds(setup), -(-d // batch))
    for first in range(measuring.first_round, wanted + 1, step):
        block = range(first, min(first + step, wanted + 1))
        measured = measuring.measure(block)
        phi = measured.phi[:, :, 0]
        rows = np.concatenate([phi, measured.y], axis=-1).swapaxes(0, 1)
        factors = triangular_factor(np.concatenate([factors, rows], axis=1))
        # A step's gradient sums over the rows of a vector measurement, so that counts as one.
        by_round = measured.by_round(len(measured.y) if paths else len(block))
        counts += np.sum(by_round.present[:, :, 0].any(axis=-1), axis=0)
        if extension:
            memory, mixed = extension.mix(memory, by_round)
            log_delta.append(np.where(by_round.present.any(-1), mixed.log_size, -np.inf)[..., 0])
        if measuring.ended:
            break
    rounds = max(min(wanted, (measuring.ended or MAX_ROUNDS) - 1), 1)
    kept = slice(1 - measuring.first_round, rounds + 1 - measuring.first_round)
    complete = bool(measuring.ended) or rounds >= min(last, telling)
    deltas = np.concatenate(log_delta)[kept]
    return Signals(rounds, bool(paths), bool(measuring.ended), complete, factors, counts, deltas)


def _unit_columns(factors: Floats) -> Floats:
    """The regressors' block of each factor, scaled so that units do not decide the rank."""
    r = np.nan_to_num(factors[..., :-1, :-1])
    scale = np.abs(r).max(axis=-2, keepdims=True)
    return r / np.where(scale > 0, scale, 1)
