"""Least squares in which each row counts exactly once, whatever the network does.

Each site sums up its own rows, and every sensor passes on the newest summary that it has of each
site. Keeping the newer of two is idempotent and needs no weights, so loss, delay, duplicates and
one-way links can only make a summary arrive later.

A site on a live feed that loses its saved state starts a new *series* of summaries. Its old rows
live on in the others' hands, and it inherits them when they come round. Until then the old summary
outranks the new series, or the only copies would be overwritten.

A site that starts over begins a new *epoch*. Its summaries then outrank all those of earlier
epochs, whatever their rows, so withdrawn rows cannot come back with a sensor that was away.
"""

from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Mask, triangular_factor
from dremnet.node.common.linear_algebra import Triangle
from dremnet.node.estimators import factors, site_fits
from dremnet.node.estimators.inbox import Inbox
from dremnet.node.estimators.results import Holdings, SiteResults
from dremnet.node.estimators.step import Step
from dremnet.node.estimators.summing import Summing
from dremnet.node.model import Measurements
from dremnet.node.protocol.settings import Settings

# A summary is one row of floats, all 0 for a site that has not been heard of. It begins with the
# fields of `_Header`, and ends with the upper triangle of the QR factor of the rows [φ' y].
_FACTOR = slice(4, None)
_EPOCHS = 2.0**52  # a version above this encodes an epoch, so messages need no field for it
_MOST_FLOATS = 1 << 17  # in a message, which is then 1 MB
_MOST_SITES = 1000  # each sensor's work grows with their number


class PooledState(NamedTuple):
    initial: Floats  # the estimate, in directions that no row has reached
    summaries: Floats  # [..., site, summary]
    inheritance: Floats  # this site's last summary of an earlier series


class Summaries(NamedTuple):
    summaries: Floats


class OwnSummary(NamedTuple):
    """The rows that this site has taken in its present series."""

    summary: Floats
    fading: Floats  # the weight that forgetting has left to a factor from before this series


class _Header(NamedTuple):
    series: Floats  # the round in which its series began
    inherited: Floats  # how many of its rows come from earlier series
    version: Floats  # counts the rounds of its series, unless the site has started over
    rows: Floats

    @property
    def epoch(self) -> Floats:
        """The round in which the site last started over, or 0."""
        return np.maximum(self.version - _EPOCHS, 0)


def _header(summaries: Floats) -> _Header:
    """The header fields of `summaries`, as views through which they can be changed."""
    return _Header(summaries[..., 0], summaries[..., 1], summaries[..., 2], summaries[..., 3])


def summary_size(dimension: int) -> int:
    return _FACTOR.start + (dimension + 1) * (dimension + 2) // 2


def most_sites(dimension: int) -> int:
    return min(_MOST_FLOATS // summary_size(dimension), _MOST_SITES)


class Pooled(Summing[PooledState, Summaries], kind="pooled"):
    def __init__(self, scenario: Settings) -> None:
        super().__init__(scenario)
        self._triangle = Triangle(self.dimension + 1, self.dimension + 1)
        self._estimates_noise = self.settings.weighting == "estimated"
        self._has_attacks = bool(scenario.faults.attacks)
        data = scenario.data
        self._is_wanted = ~np.isin(np.arange(self.sensors) + 1, data.exclude if data else ())
        self._has_epochs = data is not None  # only a site on data can start over
        # This marks the terms for which each site has a coefficient of its own.
        self._own = np.array(data.own_terms) if data and data.own_terms else None

    def first_memory(self) -> OwnSummary:
        return OwnSummary(np.zeros(summary_size(self.dimension)), np.ones(1))

    def prepare(
        self, memory: OwnSummary, rounds: range, measured: Measurements
    ) -> tuple[OwnSummary, OwnSummary]:
        rows = self.weighted_rows(rounds, measured)
        counts = measured.by_round(len(rounds)).present.sum(axis=-1)
        summaries = np.empty((*rows.shape[:3], memory.summary.shape[-1]))
        fadings = np.empty((*rows.shape[:3], 1))
        before, fading = memory
        for k, summary, new, count in zip(rounds, summaries, rows, counts, strict=True):
            summary[:], header = before, _header(summary)
            if k and count.any():  # measurement 0 only fills DREM's window
                # A round without data forgets nothing, or a long silence would erase everything.
                kept = np.where(count[..., None], self.settings.forgetting**0.5, 1)
                # R'R ← λR'R + Σφφ'
                grown = self._stack(kept * summary[..., _FACTOR], new)
                np.copyto(summary[..., _FACTOR], grown, where=count[..., None] > 0)
                header.rows[:] += count
                fading = kept * fading
            header.series[header.series == 0] = k
            header.version[:] += 1
            before, fadings[k - rounds.start] = summary, fading
        return OwnSummary(before.copy(), fading), OwnSummary(summaries, fadings)

    def start(self, theta: Floats) -> PooledState:
        nothing = np.zeros((*theta.shape[:-1], self.sensors, summary_size(self.dimension)))
        return PooledState(theta, nothing, nothing[..., 0, :])

    def send(self, state: PooledState, step: Step) -> tuple[PooledState, Summaries]:
        own, fading = step.inputs
        if (inherited := _header(state.inheritance).rows).any():
            own, earlier = own.copy(), state.inheritance
            own[..., _FACTOR] = self._stack(
                fading * earlier[..., _FACTOR], self._triangle.unpack(own[..., _FACTOR])
            )
            _header(own).inherited[...] = inherited
            _header(own).rows[...] += inherited
        if self._has_epochs and (epoch := _header(state.inheritance).epoch).any():
            own = own.copy()
            np.copyto(_header(own).version, _EPOCHS + epoch, where=epoch > 0)
        summaries = np.where(self._is_own(step), own[..., None, :], state.summaries)
        sent = summaries
        if self._has_attacks:
            # A lie changes single entries, so every sensor sends its factors in one unique form.
            sent, by_site = summaries.copy(), self._triangle.unpack(summaries[..., _FACTOR])
            sent[..., _FACTOR] = self._triangle.pack(factors.echelon(by_site))
        return state._replace(summaries=summaries), Summaries(sent)

    def update(self, state: PooledState, step: Step, inbox: Inbox[Summaries]) -> PooledState:
        newest, is_own = inbox.reduce(_newest), self._is_own(step)
        # Each sum has one term, so it picks out the summary of this sensor's own site.
        heard, own = (np.sum(each, axis=-2, where=is_own) for each in (newest, state.summaries))
        is_inheritance = (_header(heard).series < _header(own).series)[..., None]
        inheritance = np.where(is_inheritance, heard, state.inheritance)
        if self._has_epochs and (later := _header(heard).epoch > _header(own).epoch).any():
            # The others know a later epoch than this site does. A site that reads a file has
            # nothing to inherit, so it begins the next epoch.
            anew = _withdrawal(_header(heard).epoch + 1, own.shape)
            inheritance = np.where(later[..., None] & ~is_inheritance, anew, inheritance)
        return PooledState(state.initial, np.where(is_own, state.summaries, newest), inheritance)

    def withdraw(self, state: PooledState, sensor: int, k: int) -> PooledState:
        """The state of one sensor that starts over in round k. It keeps the others' rows."""
        summaries, epoch = state.summaries.copy(), np.array(max(k, self.epoch(state) + 1))
        summaries[sensor - 1] = nothing = _withdrawal(epoch, state.inheritance.shape)
        return PooledState(state.initial, summaries, nothing)

    def epoch(self, state: PooledState) -> int:
        """The round in which this one sensor last started over, or 0."""
        return int(_header(state.inheritance).epoch)

    def estimate(self, state: PooledState) -> Floats:
        state = self._without_excluded(state)
        by_site, own = self._weighted(state), self._own
        if own is None:
            return factors.solve_nearest(site_fits.pool(by_site)[..., :-1, :], state.initial)
        # Each site's own terms are eliminated. In θ they are the mean over all rows.
        theta, p = np.zeros(by_site.shape[:-3] + own.shape), int(own.sum())
        if not own.all():
            pooled = site_fits.pool(site_fits.own_terms_first(by_site, own)[..., p:, p:])
            theta[..., ~own] = factors.solve_nearest(pooled[..., :-1, :], state.initial[..., ~own])
        each = site_fits.with_own_terms(by_site, own, theta[..., None, :])
        rows = _header(state.summaries).rows[..., None]
        return np.where(own, (rows * each).sum(axis=-2) / np.maximum(rows.sum(axis=-2), 1), theta)

    def results(self, state: PooledState, own_rows: Floats | None) -> SiteResults:
        epochs, state = _header(state.summaries).epoch, self._without_excluded(state)
        by_site, theta = self._triangle.unpack(state.summaries[:, _FACTOR]), self.estimate(state)
        if self._own is not None:
            theta = site_fits.with_own_terms(by_site, self._own, theta)
        misfit = by_site[..., -1] - (by_site[..., :-1] @ theta[..., None])[..., 0]
        residuals = np.hypot.reduce(misfit, axis=-1)
        weighted, header = self._weighted(state), _header(state.summaries)
        pooled = site_fits.pool(weighted)
        if self._estimates_noise and pooled[-1, -1]:
            # The weights' common scale is free. This one lets plain residuals give standard errors.
            pooled *= np.hypot.reduce(residuals) / pooled[-1, -1]
        are_comparable = self.settings.forgetting == 1 and self._own is None
        dissent = are_comparable and site_fits.odd_sites(factors.echelon(weighted), header.rows)
        return SiteResults(
            precision=factors.precision(pooled[:-1, :-1]),
            holdings=Holdings(
                header.rows, header.inherited, residuals, epochs if epochs.any() else None
            ),
            dissent=dissent or None,
        )

    def _without_excluded(self, state: PooledState) -> PooledState:
        """Zero the summaries of excluded sites. They are still passed on, so a site can return."""
        if self._is_wanted.all():
            return state
        return state._replace(summaries=np.where(self._is_wanted[:, None], state.summaries, 0))

    def _is_own(self, step: Step) -> Mask:
        return (np.arange(1, self.sensors + 1) == step.sensor)[..., None]

    def _stack(self, factor: Floats, rows: Floats) -> Floats:
        stacked = np.concatenate([self._triangle.unpack(factor), rows], axis=-2)
        grown = triangular_factor(stacked)
        if self._estimates_noise:  # the noise is read from the factor, which must be unique
            grown = factors.echelon(grown)
        return self._triangle.pack(grown)

    def _weighted(self, state: PooledState) -> Floats:
        by_site = self._triangle.unpack(state.summaries[..., _FACTOR])
        if self._estimates_noise:
            return site_fits.weigh_by_noise(by_site, _header(state.summaries).rows)
        return by_site


def _withdrawal(epoch: Floats, shape: tuple[int, ...]) -> Floats:
    """An empty summary of this `epoch`, which the site's later summaries inherit."""
    summary = np.zeros(shape)
    _header(summary).version[...] = _EPOCHS + epoch
    return summary


def _newest(inbox: Inbox[Summaries]) -> Floats:
    """For each site, the summary that outranks all others. An absent message outranks none."""
    best, *others = summaries = inbox.messages.summaries
    has_epochs = _header(summaries).version.max() > _EPOCHS
    for other in others:
        new, old = _header(other), _header(best)
        wins = _outranks(new, old)
        if has_epochs:  # versions then encode epochs, so the number of rows tells which is newer
            is_tied = (new.series == old.series) & (new.inherited == old.inherited)
            wins = np.where(is_tied & (new.epoch > 0), new.rows > old.rows, wins)
            wins = np.where(new.epoch == old.epoch, wins, new.epoch > old.epoch)
        best = np.where(wins[..., None], other, best)
    return best


def _outranks(new: _Header, old: _Header) -> Mask:
    gap, inherited = new.series - old.series, new.inherited - old.inherited
    is_later = (inherited > 0) | ((inherited == 0) & (new.version > old.version))
    # Of two series the later wins, but only once it has inherited the rows of the earlier.
    has_inherited, is_yet_to_inherit = new.inherited >= old.rows, new.rows > old.inherited
    return np.where(gap == 0, is_later, np.where(gap > 0, has_inherited, is_yet_to_inherit))
