"""Distributed least squares in square-root form, after Xie, Zhang and Guo."""

from typing import NamedTuple, cast

import numpy as np

from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.common.linear_algebra import Triangle
from dremnet.node.common.random_streams import stream_keys, uniform
from dremnet.node.estimators import factors
from dremnet.node.estimators.inbox import Inbox, keep_remainder
from dremnet.node.estimators.results import Audit, RowShares, SiteResults
from dremnet.node.estimators.row_weights import Huber, OwnFit
from dremnet.node.estimators.step import RoundBlock, Step
from dremnet.node.estimators.summing import Summing
from dremnet.node.model import Measurements
from dremnet.node.protocol.numbers import FULL_BITS
from dremnet.node.protocol.settings import Settings


class FactorState(NamedTuple):
    anchor: Floats  # the estimate, in directions that the factor does not reach
    factor: Floats  # [R z], as its upper triangle


class FactorMessage(NamedTuple):
    factor: Floats  # the whole factor, or one row of it


class NewRows(NamedTuple):
    rows: Floats  # [φ' y], or the triangular factor of several


class LeastSquares(Summing[FactorState, FactorMessage], kind="least-squares"):
    """Add [φ' y] to the local information, and average the information with the neighbours'.

    The information is a triangular factor [R z], and the estimate solves Rθ = z. It converges if
    the sensors' regressors together have full rank; no single sensor's need to.

    With `message = "row"`, all sensors average just one row in each round. Each row of a factor
    is itself a measurement of θ, so the estimate stays unbiased and no information is lost.
    """

    def __init__(self, scenario: Settings) -> None:
        super().__init__(scenario)
        self._triangle = Triangle(self.dimension, self.dimension + 1)
        self._forgets = self.settings.forgetting < 1
        self._huber = None
        if threshold := self.settings.huber:
            forgetting = self.settings.forgetting ** (1 / scenario.rows_per_round)
            self._huber = Huber(threshold, self.dimension, forgetting)
        self._sends_row = self.settings.message == "row"
        self._row_keys = stream_keys(scenario.seed, "row")
        self._entries_are_changed = (
            bool(scenario.faults.attacks or scenario.faults.has_link_noise)
            or self.settings.bits < FULL_BITS
        )

    def first_memory(self) -> OwnFit | None:
        return self._huber.first_memory() if self._huber else None

    def prepare(
        self, memory: OwnFit | None, rounds: range, measured: Measurements
    ) -> tuple[OwnFit | None, NewRows]:
        if self._huber and memory:
            memory, measured = self._huber.weigh(memory, measured)
        rows = self.weighted_rows(rounds, measured)
        rows = rows if rows.shape[-2] == 1 else triangular_factor(rows)
        return memory, NewRows(rows)

    def start(self, theta: Floats) -> FactorState:
        return FactorState(theta, np.zeros((*theta.shape[:-1], self._triangle.size)))

    def send(self, state: FactorState, step: Step) -> tuple[FactorState, FactorMessage]:
        factor = self._adapt(state.factor, step) if self.settings.order == "atc" else state.factor
        if not (self._sends_row or self._entries_are_changed):
            return state, FactorMessage(factor)
        matrix = factors.echelon(self._triangle.unpack(factor))
        if not self._sends_row:
            return state, FactorMessage(self._triangle.pack(matrix))
        # The row is chosen at random, as a fixed rotation can fall in step with a periodic graph.
        drawn = int(self.dimension * uniform(self._row_keys, step.round)[0])
        is_sent = np.arange(self.dimension)[:, None] == drawn
        kept = self._triangle.pack(np.where(is_sent, 0, matrix))
        return FactorState(state.anchor, kept), FactorMessage(
            np.sum(matrix, axis=-2, where=is_sent)
        )

    def update(self, state: FactorState, step: Step, inbox: Inbox[FactorMessage]) -> FactorState:
        if self._sends_row:
            factor = inbox.reduce(self._combine_rows, state.factor)
        else:
            factor = inbox.reduce(self._combine)
        if self.settings.order == "cta":
            factor = self._adapt(factor, step)
        # With forgetting, a direction that fades away keeps its last estimate.
        anchor = self._solve(factor, state.anchor) if self._forgets else state.anchor
        return FactorState(anchor, factor)

    def estimate(self, state: FactorState) -> Floats:
        if self._forgets:
            return state.anchor
        return self._solve(state.factor, state.anchor)

    def keep_own(self, message: Floats, rounded: Floats, weights: Floats) -> Floats:
        return keep_remainder(message, rounded, weights)

    def grow_backlog(self, backlog: Floats, block: RoundBlock, rounds: range) -> Floats:
        """Add one sensor's rows of these `rounds` in `block` to the triangular factor `backlog`.

        The rows are those that `prepare` gave, so they already carry Huber's weights.
        """
        start = block.rounds.start
        rows = cast(NewRows, block.inputs).rows[max(rounds.start - start, 0) : rounds.stop - start]
        rows = rows[:, 0, 0]
        if not len(rows := rows[rows.any(axis=(1, 2))]):  # a round without data forgets nothing
            return backlog
        kept = self.settings.forgetting ** (np.arange(len(rows), -1, -1) / 2)
        return triangular_factor(np.vstack([kept[0] * backlog, *(kept[1:, None, None] * rows)]))

    def results(self, state: FactorState, own_rows: Floats | None) -> SiteResults:
        factor = self._triangle.unpack(state.factor)[:, :-1]
        precision = factors.precision(factor)
        if self._huber:  # with weights that depend on the residuals, (R'R)⁻¹ is no covariance
            precision = precision._replace(unit_errors=None)
        found = SiteResults(precision=precision)
        r, scale = factors.scale_columns(factor)
        if own_rows is None or self._forgets or self._huber or not factors.has_full_rank(r):
            return found
        # The sensor holds the mean of the n sites' information, so X'X = n R'R.
        whitened = np.linalg.solve(r.T, (own_rows[:, :-1] / scale).T)
        residuals = own_rows @ np.append(-self.estimate(state), 1)
        correction = np.linalg.solve(r, whitened @ residuals) / scale / self.sensors
        leverages = np.square(whitened).sum(axis=1)
        found = found._replace(audit=Audit(correction, float(leverages.sum()) / self.sensors))
        if not self._sends_row:
            return found
        # With push weights a sensor's share differs by row, which only the coordinator can tell.
        packed = factor[np.triu_indices(self.dimension)]
        return found._replace(shares=RowShares(packed, residuals @ own_rows[:, :-1], leverages))

    def _solve(self, factor: Floats, anchor: Floats) -> Floats:
        # A column's scale is at most twice its largest entry, so pivots that pass twice the
        # tolerance prove full rank.
        theta = self._triangle.solve_quickly(factor, 2 * factors.RANK_TOLERANCE)
        if theta is None:
            return factors.solve_nearest(self._triangle.unpack(factor), anchor)
        return theta

    def _adapt(self, factor: Floats, step: Step) -> Floats:
        if not step.measures:
            return factor
        rows = step.inputs.rows
        if step.backlog is not None:  # the backlog is weighted as of the round before
            factor = self._triangle.add_rows(factor, step.backlog)
        if self._forgets:
            # A round without data forgets nothing, or a long silence would erase everything.
            has_data = rows.any(axis=(-2, -1))[..., None]
            factor = factor * np.where(has_data, self.settings.forgetting**0.5, 1)
        # R'R ← λR'R + φφ', by QR of √λ [R z] stacked on [φ' y]
        return self._triangle.add_rows(factor, rows)

    def _combine(self, inbox: Inbox[FactorMessage]) -> Floats:
        # R'R ← Σ_j a_ij R_j'R_j, by QR of the stacked √a_ij [R_j z_j]
        return self._triangle.merge(inbox.messages.factor, np.sqrt(inbox.weights))

    def _combine_rows(self, inbox: Inbox[FactorMessage], factor: Floats) -> Floats:
        # R'R ← R'R - r_i r_i' + Σ_j a_ij r_j r_j', of which `send` has done the subtraction
        rows = np.moveaxis(np.sqrt(inbox.weights) * inbox.messages.factor, 0, -2)
        return self._triangle.add_rows(factor, rows)
