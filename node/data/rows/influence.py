"""The few rows that decide a site's fit, whatever the cause.

Such rows mask each other, and a value like 1e200 wipes out the other digits of a sum. So the
most unusual rows are held apart from the sums as they come. At the end they are let in, for as long
as the fit of the others can explain them (Hadi and Simonoff's forward search).
"""

import math
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Ints, Mask, triangular_factor

_HELD = 32
_SAMPLE = 200  # This many rows of each batch show what is usual in it.
_USUAL = 10  # times the usual deviation from a column's median
_FALSE_ALARMS = 1e-4  # for each site
_LEVERAGE = 1e4  # one row tells this many times as much, in some direction, as all the others
_SHIFT = 0.25  # of the noise: how far the fitted values must move, in RMS
_WIDENING = 1.5  # or else how much larger the residuals must become
_ABSURD = 6  # times the distance of the next row from the rest, at least
_ROUNDING = 1e-9


class Suspect(NamedTuple):
    line: int
    values: Floats  # of its columns


class Influence:
    def __init__(self, intercept: bool) -> None:
        self._intercept, self._count = intercept, 0
        self._held: list[Suspect] = []  # the most unusual first
        self._rows = self._rest = np.zeros((0, 0))  # the held rows, and the factor of the rest

    def add(self, rows: Floats, lines: Ints, values: Floats) -> None:
        """Take in complete `rows` [*regressors, y], and hold the most unusual ones apart."""
        first, before = int(self._intercept), len(self._held)
        if not self._count:
            # A column far from 0 would lose its digits to the intercept.
            self._origin = first * np.sort(rows[:_SAMPLE], axis=0)[min(len(rows), _SAMPLE) // 2]
            self._rest = np.zeros((first + rows.shape[1],) * 2)
            self._rows = self._rest[:0]
        self._count += len(rows)
        stacked = np.ones((len(self._rest) + before + len(rows), len(self._rest)))
        stacked[: -len(rows)] = np.vstack([self._rest, self._rows])
        np.subtract(rows, self._origin, out=stacked[-len(rows) :, first:])
        rows = stacked[len(self._rest) :]
        with np.errstate(all="ignore"):
            sample = _usual(rows[:: 1 + len(rows) // _SAMPLE])
            distances = _distances(triangular_factor(np.vstack([self._rest, sample])), rows)
            order = _largest_first(distances)
            if len(rows) > 4 * _HELD and distances[order[_HELD]] > 1:
                # More rows are far out than can be held, so the sample has missed a kind of row.
                factor = triangular_factor(np.vstack([self._rest, rows[order[_HELD:]]]))
                order = _largest_first(_distances(factor, rows))
        held = order[:_HELD]
        self._held = [
            self._held[i]
            if i < before
            else Suspect(int(lines[i - before]), values[i - before].copy())
            for i in held
        ]
        self._rows = rows[held]
        rows[held] = 0
        self._rest = triangular_factor(stacked)

    @np.errstate(all="ignore")
    def decisive(self) -> tuple[list[Suspect], list[Suspect]]:
        """The rows that the others cannot explain, if the fit changes greatly without them.

        The second list has the absurd ones among them, which a heavy tail cannot account for.
        """
        out = np.arange(min(len(self._held), self._count // 4))
        factor = triangular_factor(np.vstack([self._rest, self._rows[len(out) :]]))
        while len(out) and np.isfinite(factor).all():
            fit = _Fit(factor, self._count - len(out))
            if not (is_explained := fit.explains(self._rows[out], self._count)).any():
                if not fit.is_upset_by(self._rows[out]):
                    break
                absurd = [i for i in fit.absurd(self._rows) if i in out]
                return [self._held[i] for i in out], [self._held[i] for i in absurd]
            factor = triangular_factor(np.vstack([factor, self._rows[out[is_explained]]]))
            out = out[~is_explained]
        return [], []


def _usual(rows: Floats) -> Floats:
    deviations = np.abs(rows - np.sort(rows, axis=0)[len(rows) // 2])
    # A column may be mostly 0, so its typical deviation is the median of those that are not.
    middle = len(rows) - 1 - np.count_nonzero(deviations, axis=0) // 2
    typical = np.take_along_axis(np.sort(deviations, axis=0), middle[None], axis=0)
    return rows[(deviations <= _USUAL * typical).all(axis=1)]


def _scale(factor: Floats) -> Floats:
    sizes = np.abs(factor).max(axis=0)
    return np.where(sizes > 0, sizes, 1)


def _distances(factor: Floats, rows: Floats) -> Floats:
    """Mahalanobis distances: each row's leverage, plus its share of the squared residuals."""
    scale = _scale(factor)
    ridge = triangular_factor(np.vstack([factor / scale, _ROUNDING * np.eye(len(scale))]))
    whitened = rows @ (np.linalg.inv(ridge) / scale[:, None])
    return np.nan_to_num(np.einsum("ij,ij->i", whitened, whitened), nan=np.inf)


def _largest_first(distances: Floats) -> Ints:
    """Order the rows by falling distance. Only the first `_HELD` and the next are sorted."""
    order = np.argpartition(-distances, min(_HELD, len(distances) - 1))
    order[:_HELD] = sorted(order[:_HELD], key=lambda row: (-distances[row], row))
    return order


class _Fit:
    """The fit of the rows that have been let in. It is whitened, and needs no full rank."""

    def __init__(self, factor: Floats, count: int) -> None:
        self._scale, self._count = _scale(factor), count
        scaled, self._y_varies = factor / self._scale, factor[:, -1].any()
        u, sigma, vt = np.linalg.svd(scaled[:, :-1])
        rank = np.count_nonzero(sigma > _ROUNDING)
        self._whiten, self._unseen = vt[:rank].T / sigma[:rank], vt[rank:].T
        along = scaled[:, -1] @ u
        self._theta, self._freedom = along[:rank], count - rank
        self._residual = max(float(np.linalg.norm(along[rank:])), _ROUNDING * count**0.5)

    def explains(self, rows: Floats, among: int) -> Mask:
        phi, errors, is_new = self._whitened(rows)
        if self._freedom < 3:
            return np.ones(len(rows), bool)
        # Student's t² / ν exceeds x with a chance below (1 + x)^(-ν/2).
        limit = math.expm1(2 * math.log(among / _FALSE_ALARMS) / self._freedom)
        leverages = np.square(phi).sum(axis=1)
        is_near = np.square(errors / self._residual) <= limit * (1 + leverages)
        is_near &= leverages <= _LEVERAGE * max(limit, 1)
        # A row in a new direction cannot be judged, so one is let in as a basis for the others.
        is_near = is_near & ~is_new
        is_near[np.flatnonzero(is_new)[-1:]] = True
        return is_near

    def is_upset_by(self, rows: Floats) -> bool:
        phi, errors, _ = self._whitened(rows)
        if np.square(phi).sum(axis=1).max() > _LEVERAGE:
            return True
        rank = phi.shape[1]
        joined = triangular_factor(
            np.vstack([np.eye(rank + 1), np.column_stack([phi, errors / self._residual])])
        )
        shift = np.linalg.norm(np.linalg.solve(joined[:-1, :-1], joined[:-1, -1]))
        return bool(shift > _SHIFT or abs(joined[-1, -1]) > _WIDENING)

    def absurd(self, rows: Floats) -> list[int]:
        """The indices of the `rows` that lie beyond a wide gap in their distances from the fit.

        A heavy tail has gaps too, so the gap must be wider if the rows before it are far out, or if
        few rows may hide a tail. No row is absurd if y is otherwise constant, as y then records
        rare events. The figures here come from seeded studies.
        """
        phi, errors, _ = self._whitened(rows)
        spread = np.square(phi).sum(axis=1) / max(phi.shape[1], 1)
        distances = np.sqrt(self._count * (spread + np.square(errors / self._residual)))
        order = np.argsort(-distances)
        following = np.maximum(distances[order[1:]], 3)
        least = _ABSURD * (1 + 100 / self._count) * np.minimum(np.square(following / 3), 10)
        gaps = np.flatnonzero(distances[order[:-1]] > least * following)
        return order[: gaps[-1] + 1].tolist() if len(gaps) and self._y_varies else []

    def _whitened(self, rows: Floats) -> tuple[Floats, Floats, Mask]:
        scaled = np.clip(rows / self._scale, -1e100, 1e100)
        phi, size = scaled[:, :-1] @ self._whiten, np.abs(scaled[:, :-1]).max(axis=1)
        is_new = np.linalg.norm(scaled[:, :-1] @ self._unseen, axis=1) > 1e-6 * size
        return phi, scaled[:, -1] - phi @ self._theta, is_new
