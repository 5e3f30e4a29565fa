"""The information-weighted consensus filter of Kamal, Farrell and Roy-Chowdhury."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask, batch_first, batch_last, dot, per_sensor
from dremnet.node.estimators.algorithm import Algorithm
from dremnet.node.estimators.fields import map_fields
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.step import Step
from dremnet.node.model import Measurements
from dremnet.node.protocol.settings import Settings, time_step

_LEAST_PIVOT = 1e-14  # A pivot below this share of its diagonal entry is rounding error.
_TINY = 1e-100  # the least variance, so that a θ that is known exactly has finite information


class Belief(NamedTuple):
    """A normal distribution of θ, with the covariance P, in information form."""

    matrix: Floats  # the upper triangle of P⁻¹
    vector: Floats  # P⁻¹ times the mean


class KalmanState(NamedTuple):
    matrix: Floats
    vector: Floats
    time: Floats  # the time step that the belief is about, or 0 before the first


class Kalman(Algorithm[KalmanState, Belief], kind="kalman"):
    """Each sensor predicts, adds n times its measurement's information, and averages the result.

    The average over all n sensors is the central filter's belief. Since the prior is averaged too,
    a sensor that cannot observe θ alone is given its neighbours' knowledge, and stays stable.
    """

    def __init__(self, scenario: Settings) -> None:
        super().__init__(scenario)
        drift, d = scenario.drift, self.dimension
        self._motion = drift.matrices(d) if drift.is_random else None
        self._weight = self.sensors / per_sensor(scenario.source.noise_variance)[..., None, None]
        # By default the prior is so wide that it draws no estimate towards its start, in any units.
        vague = max(1e3, 100 * np.abs(scenario.theta or 0).max()) ** 2
        self._prior = self.settings.prior_variance or vague
        self._upper = np.triu_indices(d)
        self._square = np.zeros((d, d), dtype=np.int64)  # each entry's place in the triangle
        self._square[self._upper] = self._square.T[self._upper] = range(len(self._upper[0]))
        self._has_late_messages = scenario.longest_delay > 0

    def prepare(self, memory: None, rounds: range, measured: Measurements) -> tuple[None, Belief]:
        """Compute the information that each round adds: n H'H / R, and n H'y / R."""
        regressors, y, _ = measured.by_round(len(rounds))
        columns, (i, j) = regressors.swapaxes(-2, -1), self._upper
        weighted = self._weight * columns
        return None, Belief(
            dot(weighted[..., i, :], columns[..., j, :]), dot(weighted, y[..., None, :])
        )

    def start(self, theta: Floats) -> KalmanState:
        i, j = self._upper
        matrix = np.zeros_like(theta, shape=(*theta.shape[:-1], len(i))) + (i == j)
        return KalmanState(matrix / self._prior, theta / self._prior, np.zeros_like(theta[..., :1]))

    def send(self, state: KalmanState, step: Step) -> tuple[KalmanState, Belief]:
        # A sensor that was down has missed some time steps, in which θ moved on.
        missed = np.where(state.time > 0, step.time - state.time, step.measures)
        belief = self._predict(Belief(state.matrix, state.vector), missed)
        if step.measures:
            belief = Belief(*map(np.add, belief, step.inputs))
        return state, belief

    def update(self, state: KalmanState, step: Step, inbox: Inbox[Belief]) -> KalmanState:
        if not (self._has_late_messages and self._motion):
            belief = inbox.mean()
        else:
            both = inbox.reduce(lambda some: self._mean_of_late(some, step))
            belief = Belief(both[..., : -self.dimension], both[..., -self.dimension :])
        return KalmanState(*belief, np.full_like(state.time, step.time))

    def estimate(self, state: KalmanState) -> Floats:
        return batch_first(self._moments(Belief(state.matrix, state.vector))[0], 1)

    def _mean_of_late(self, inbox: Inbox[Belief], step: Step) -> Floats:
        """A late message is about an earlier θ, so it is predicted up to the present first."""
        sent_at = time_step(step.round - inbox.ages, step.exchanges)
        beliefs = self._predict(inbox.messages, inbox.arrived * (step.time - sent_at))
        return np.add.reduce(inbox.weights * np.concatenate(beliefs, axis=-1))

    def _predict(self, belief: Belief, steps: Floats | Ints) -> Belief:
        """Predict the belief about θ a number of time `steps` ahead, given as [..., 1]."""
        if self._motion is None or not steps.any():
            return belief
        (mean, covariance), due = self._moments(belief), steps[..., 0].astype(np.int64)
        transition, noise = (each.reshape(each.shape + (1,) * due.ndim) for each in self._motion)
        while True:
            # θ ← Fθ and P ← FPF' + Q. Each pass takes 2^i steps at once if bit i of `due` is set.
            moves: Mask = due % 2 > 0
            mean = np.where(moves, _product(transition, mean[:, None])[:, 0], mean)
            covariance = np.where(moves, _sandwich(transition, covariance) + noise, covariance)
            if not (due := due // 2).any():
                break
            noise = _sandwich(transition, noise) + noise
            transition = _product(transition, transition)
        matrix = _inverse(covariance)
        vector = _product(matrix, mean[:, None])[:, 0]
        new = Belief(batch_first(matrix[self._upper], 1), batch_first(vector, 1))
        return new if steps.all() else map_fields(partial(np.where, steps), new, belief)

    def _moments(self, belief: Belief) -> tuple[Floats, Floats]:
        """The mean as [d, ...], and the covariance as [d, d, ...]."""
        covariance = _inverse(batch_last(belief.matrix, 1)[self._square])
        return _product(covariance, batch_last(belief.vector, 1)[:, None])[:, 0], covariance


# The functions below take [d, d, ...] and work entry by entry. For many small matrices that is
# several times quicker than LAPACK, and a sensor gets the same bits alone as in a batch.


def _product(left: Floats, right: Floats) -> Floats:
    total = left[:, :1] * right[:1]
    for j in range(1, len(right)):
        total += left[:, j, None] * right[j]
    return total


def _sandwich(outer: Floats, inner: Floats) -> Floats:
    return _product(_product(outer, inner), outer.swapaxes(0, 1))


def _inverse(matrix: Floats) -> Floats:
    """Invert a positive definite matrix by Gauss-Jordan elimination, which keeps it symmetric."""
    swept, diagonal = np.array(matrix, order="C"), range(len(matrix))
    least = _LEAST_PIVOT * np.abs(matrix[diagonal, diagonal]) + _TINY
    for j in diagonal:
        pivot = np.maximum(np.abs(swept[j, j]), least[j])
        scaled = swept[j] / pivot
        swept -= swept[j, :, None] * scaled
        swept[j] = swept[:, j] = scaled
        swept[j, j] = -1 / pivot
    return -swept
