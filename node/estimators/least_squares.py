"""Distributed least squares in square-root form, after Xie, Zhang and Guo."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.estimators import factors, first_release
from dremnet.node.estimators.algorithm import Algorithm, Diagnostics
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.settings import EstimatorSettings, Order
from dremnet.node.estimators.step import Step
from dremnet.node.protocol.settings import Settings
from dremnet.node.sources import Measurements


@dataclass(frozen=True)
class LeastSquaresSettings(EstimatorSettings):
    order: Order = "atc"
    forgetting: float = 1.0

    def advice(self, key: str) -> str | None:
        if key in ("step", "mu"):
            return "It has no step size. To follow a θ that drifts, set estimator.forgetting."
        return None


class State(NamedTuple):
    anchor: Floats  # the estimate, in directions that the factor does not reach
    factor: Floats  # [R z], as its upper triangle


class Message(NamedTuple):
    factor: Floats


class Inputs(NamedTuple):
    rows: Floats  # [φ' y], or the triangular factor of several


class LeastSquares(Algorithm[State, Message], kind="least-squares"):
    """Add [φ' y] to the local information, and average the information with the neighbours'.

    The information is a triangular factor [R z], and the estimate solves Rθ = z. It converges if
    the sensors' regressors together have full rank; no single sensor's need to.
    """

    settings: LeastSquaresSettings
    settings_type = LeastSquaresSettings
    reduces_inbox = takes_several_rows = True

    def __init__(self, scenario: Settings) -> None:
        super().__init__(scenario)
        self._first_release_until = self.options.get(first_release.UNTIL, 0)
        triangle = first_release.LapackTriangle if self._first_release_until else factors.Triangle
        self._triangle = triangle(self.dimension, self.dimension + 1)
        self._forgets = self.settings.forgetting < 1
        self.takes_backlog = not self._forgets  # or old rows would count as new

    def prepare(self, memory: None, rounds: range, measured: Measurements) -> tuple[None, Inputs]:
        rows = factors.rows_by_round(rounds, measured)
        return None, Inputs(rows if rows.shape[-2] == 1 else triangular_factor(rows))

    def start(self, theta: Floats) -> State:
        return State(theta, np.zeros((*theta.shape[:-1], self._triangle.size)))

    def send(self, state: State, step: Step) -> tuple[State, Message]:
        if self.settings.order == "atc":
            return state, Message(self._adapt(state.factor, step))
        return state, Message(state.factor)

    def update(self, state: State, step: Step, inbox: Inbox[Message]) -> State:
        factor = inbox.reduce(self._combine)
        if self.settings.order == "cta":
            factor = self._adapt(factor, step)
        anchor = state.anchor
        if step.round <= self._first_release_until:
            anchor = first_release.solve(self._triangle.unpack(factor), anchor)
        elif self._forgets:  # a direction that fades away keeps its last estimate
            anchor = factors.solve_nearest(self._triangle.unpack(factor), anchor)
        return State(anchor, factor)

    def estimate(self, state: State) -> Floats:
        if self._forgets:
            return state.anchor
        return factors.solve_nearest(self._triangle.unpack(state.factor), state.anchor)

    def diagnostics(self, state: State) -> Diagnostics:
        return factors.precision(self._triangle.unpack(state.factor)[:, :-1])

    def audit(self, state: State, own_rows: Floats) -> Diagnostics:
        """This site's terms of two sums that show whether each row counts exactly once.

        If so, the corrections of all sites add up to 0, and their leverages to d.
        """
        r, scale = factors.scale_columns(self._triangle.unpack(state.factor)[:, :-1])
        if not (self.takes_backlog and factors.has_full_rank(r)):
            return {}
        # The sensor holds the mean of the n sites' information, so X'X = n R'R.
        whitened = np.linalg.solve(r.T, (own_rows[:, :-1] / scale).T)
        residuals = own_rows @ np.append(-self.estimate(state), 1)
        correction = np.linalg.solve(r, whitened @ residuals) / scale / self.sensors
        leverage = float(np.square(whitened).sum()) / self.sensors
        return {"correction": correction.tolist(), "leverage": [leverage]}

    def _adapt(self, factor: Floats, step: Step) -> Floats:
        rows = step.inputs.rows
        if step.backlog is not None:
            rows = np.concatenate([step.backlog, rows], axis=-2)
        if self._forgets:
            # A round without data forgets nothing, or a long silence would erase everything.
            has_data = rows.any(axis=(-2, -1))[..., None]
            factor = factor * np.where(has_data, self.settings.forgetting**0.5, 1)
        # R'R ← λR'R + φφ', by QR of √λ [R z] stacked on [φ' y]
        return self._triangle.add_rows(factor, rows)

    def _combine(self, inbox: Inbox[Message]) -> Floats:
        # R'R ← Σ_j a_ij R_j'R_j, by QR of the stacked √a_ij [R_j z_j]
        return self._triangle.merge(np.sqrt(inbox.weights) * inbox.messages.factor)
