"""Least squares in which each row counts exactly once, whatever the network does.

Each site sums up its own rows, and every sensor passes on the newest summary that it has of each
site. Keeping the newer of two is idempotent and needs no weights, so loss, delay, duplicates and
one-way links can only make a summary arrive later.

A site on a live feed that loses its saved state starts a new *series* of summaries. Its old rows
live on in the others' hands, and it inherits them when they come round. Until then the old summary
outranks the new series, or the only copies would be overwritten.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Mask, triangular_factor
from dremnet.node.estimators import factors, site_fits
from dremnet.node.estimators.algorithm import MAX_ROWS_PER_ROUND, Algorithm, Diagnostics
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.row_weights import known_scales, scaled
from dremnet.node.estimators.settings import EstimatorSettings, Weighting
from dremnet.node.estimators.step import Step
from dremnet.node.protocol.numbers import FULL_BITS
from dremnet.node.protocol.settings import Settings
from dremnet.node.sources import Measurements

# A summary is one row of floats. All are 0 for a site that has not been heard of.
SERIES = 0  # the round in which its series began
INHERITED = 1  # how many of its rows come from earlier series
VERSION = 2  # counts the rounds of its series
ROWS = 3
FACTOR = slice(4, None)  # [R z] over [0 residual], as its upper triangle
_MOST_FLOATS = 1 << 17  # in a message, which is then 1 MB
_MOST_SITES = 1000  # each sensor's work grows with their number


@dataclass(frozen=True)
class PooledSettings(EstimatorSettings):
    forgetting: float = 1.0
    weighting: Weighting = "equal"

    def __post_init__(self) -> None:
        if self.bits < FULL_BITS:
            raise ValueError(
                "estimator.bits: pooled sends counts that must arrive exactly, so it needs 64. "
                "least-squares takes fewer."
            )
        if self.weighting == "estimated" and self.forgetting < 1:
            raise ValueError(
                "estimator.weighting: 'estimated' needs all of a site's residuals, so it does not "
                "go with estimator.forgetting."
            )

    @property
    def uses_weights(self) -> bool:
        return False

    def require_room(self, sensors: int, dimension: int) -> None:
        if sensors > most_sites(dimension):
            raise ValueError(
                f"estimator.kind: pooled sends a summary of every site in each message, so with "
                f"{dimension} parameters it takes at most {most_sites(dimension):,} sensors. "
                "least-squares takes more."
            )

    def advice(self, key: str) -> str | None:
        if key in ("step", "mu"):
            return "It has no step size. To follow a θ that drifts, set estimator.forgetting."
        return None


class State(NamedTuple):
    initial: Floats  # the estimate, in directions that no row has reached
    summaries: Floats  # [..., site, summary]
    inheritance: Floats  # this site's last summary of an earlier series


class Message(NamedTuple):
    summaries: Floats


class Own(NamedTuple):
    """The rows that this site has taken in its present series."""

    summary: Floats
    fading: Floats  # what forgetting has left of a factor from before them


def summary_size(dimension: int) -> int:
    return FACTOR.start + (dimension + 1) * (dimension + 2) // 2


def most_sites(dimension: int) -> int:
    return min(_MOST_FLOATS // summary_size(dimension), _MOST_SITES)


class Pooled(Algorithm[State, Message], kind="pooled"):
    settings: PooledSettings
    settings_type = PooledSettings

    def __init__(self, scenario: Settings) -> None:
        super().__init__(scenario)
        self._triangle = factors.Triangle(self.dimension + 1, self.dimension + 1)
        self._scales = known_scales(scenario)
        self._estimates_noise = self.settings.weighting == "estimated"
        self._lies = bool(scenario.faults_of("lie"))

    def misses_rows(self, is_back: bool) -> bool:
        return not is_back

    def rounds_to_spread(self, longest_path: int) -> int:
        return longest_path

    @classmethod
    def max_rows_per_round(cls) -> int:
        return MAX_ROWS_PER_ROUND

    def first_memory(self) -> Own:
        return Own(np.zeros(summary_size(self.dimension)), np.ones(1))

    def prepare(self, memory: Own, rounds: range, measured: Measurements) -> tuple[Own, Own]:
        if self._scales is not None:
            measured = scaled(measured, self._scales)
        rows = factors.rows_by_round(rounds, measured)
        counts = measured.present.reshape(len(rounds), -1, *measured.present.shape[1:]).sum(axis=1)
        summaries = np.empty((*rows.shape[:3], memory.summary.shape[-1]))
        fadings = np.empty((*rows.shape[:3], 1))
        before, fading = memory
        for k, summary, new, count in zip(rounds, summaries, rows, counts, strict=True):
            summary[:] = before
            if k and count.any():  # measurement 0 only fills DREM's window
                # A round without data forgets nothing, or a long silence would erase everything.
                kept = np.where(count[..., None], self.settings.forgetting**0.5, 1)
                # R'R ← λR'R + Σφφ'
                grown = self._stack(kept * summary[..., FACTOR], new)
                np.copyto(summary[..., FACTOR], grown, where=count[..., None] > 0)
                summary[..., ROWS] += count
                fading = kept * fading
            summary[..., SERIES] = np.where(summary[..., SERIES], summary[..., SERIES], k)
            summary[..., VERSION] += 1
            before, fadings[k - rounds.start] = summary, fading
        return Own(before.copy(), fading), Own(summaries, fadings)

    def start(self, theta: Floats) -> State:
        nothing = np.zeros((*theta.shape[:-1], self.sensors, summary_size(self.dimension)))
        return State(theta, nothing, nothing[..., 0, :])

    def send(self, state: State, step: Step) -> tuple[State, Message]:
        own, fading = step.inputs
        if state.inheritance[..., ROWS].any():
            own, earlier = own.copy(), state.inheritance
            own[..., FACTOR] = self._stack(
                fading * earlier[..., FACTOR], self._triangle.unpack(own[..., FACTOR])
            )
            own[..., INHERITED] = earlier[..., ROWS]
            own[..., ROWS] += earlier[..., ROWS]
        summaries = np.where(self._is_own(step), own[..., None, :], state.summaries)
        sent = summaries
        if self._lies:
            # A lie changes single entries, also of sites whose processes know nothing of it.
            sent, by_site = summaries.copy(), self._triangle.unpack(summaries[..., FACTOR])
            sent[..., FACTOR] = self._triangle.pack(factors.echelon(by_site))
        return state._replace(summaries=summaries), Message(sent)

    def update(self, state: State, step: Step, inbox: Inbox[Message]) -> State:
        newest, is_own = inbox.reduce(_newest), self._is_own(step)
        heard, own = (np.sum(each, axis=-2, where=is_own) for each in (newest, state.summaries))
        is_inheritance = (heard[..., SERIES] < own[..., SERIES])[..., None]
        inheritance = np.where(is_inheritance, heard, state.inheritance)
        return State(state.initial, np.where(is_own, state.summaries, newest), inheritance)

    def estimate(self, state: State) -> Floats:
        pooled = site_fits.pool(self._weighted(state))
        return factors.solve_nearest(pooled[..., :-1, :], state.initial)

    def diagnostics(self, state: State) -> Diagnostics:
        by_site = self._triangle.unpack(state.summaries[:, FACTOR])
        residuals = np.hypot.reduce(by_site @ np.append(self.estimate(state), -1), axis=-1)
        weighted, rows = self._weighted(state), state.summaries[:, ROWS]
        pooled = site_fits.pool(weighted)
        if self._estimates_noise and pooled[-1, -1]:
            # Weights have no scale. With this one, standard errors follow from the plain residuals.
            pooled *= np.hypot.reduce(residuals) / pooled[-1, -1]
        found = factors.precision(pooled[:-1, :-1])
        if self.settings.forgetting == 1:
            found |= site_fits.odd_sites(factors.echelon(weighted), rows)
        return found | {
            "rows_held": rows.tolist(),
            "rows_inherited": state.summaries[:, INHERITED].tolist(),
            "residuals_held": residuals.tolist(),
        }

    def _is_own(self, step: Step) -> Mask:
        return (np.arange(1, self.sensors + 1) == step.sensor)[..., None]

    def _stack(self, factor: Floats, rows: Floats) -> Floats:
        stacked = np.concatenate([self._triangle.unpack(factor), rows], axis=-2)
        grown = triangular_factor(stacked)
        if self._estimates_noise:  # then it matters which of the equal factors it is
            grown = factors.echelon(grown)
        return self._triangle.pack(grown)

    def _weighted(self, state: State) -> Floats:
        by_site = self._triangle.unpack(state.summaries[..., FACTOR])
        if self._estimates_noise:
            return site_fits.weigh_by_noise(by_site, state.summaries[..., ROWS])
        return by_site


def _newest(inbox: Inbox[Message]) -> Floats:
    """For each site, the summary that outranks all others. An absent message outranks none."""
    best, *others = inbox.messages.summaries
    for other in others:
        best = np.where(_outranks(other, best)[..., None], other, best)
    return best


def _outranks(new: Floats, old: Floats) -> Mask:
    gap = new[..., SERIES] - old[..., SERIES]
    inherited = new[..., INHERITED] - old[..., INHERITED]
    is_later = (inherited > 0) | ((inherited == 0) & (new[..., VERSION] > old[..., VERSION]))
    # Of two series the later wins, but only once it has inherited the rows of the earlier.
    has_inherited = new[..., INHERITED] >= old[..., ROWS]
    is_yet_to_inherit = new[..., ROWS] > old[..., INHERITED]
    return np.where(gap == 0, is_later, np.where(gap > 0, has_inherited, is_yet_to_inherit))
