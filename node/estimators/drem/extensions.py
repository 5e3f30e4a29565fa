"""DREM's extension step: from a stream of measurements to a d × d system."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dremnet.node.common.arrays import Floats, Mask, triangular_factor, with_outputs
from dremnet.node.estimators.drem.mixing import ROUNDING, Mixed, solve
from dremnet.node.estimators.factors import echelon
from dremnet.node.estimators.row_weights import Huber, OwnFit
from dremnet.node.model.observation import Rows
from dremnet.node.protocol.estimator_settings import EstimatorSettings


class LastRows(NamedTuple):
    """The rows in the window, each as [d, sensor, trial, width], oldest first."""

    phi: Floats
    y: Floats


class Window:
    """The paper's extension: the last d rows. Until there are d of them, δ = 0."""

    def __init__(self, dimension: int) -> None:
        self._dimension = dimension

    def first_memory(self) -> LastRows:
        return LastRows(np.zeros(()), np.zeros(()))

    def mix(self, last: LastRows, rows: Rows) -> tuple[LastRows, Mixed]:
        rows = _at_most_square(rows)
        measured, count = rows.in_turn(), rows.y.shape[-1]
        phi, windows = self._slide(last.phi, measured.phi, measured.present)
        y, outputs = self._slide(last.y, measured.y[..., None], measured.present)
        ends = slice(count - 1, None, count)
        mixed = solve(windows[ends], outputs[ends, ..., 0], ROUNDING * self._dimension)
        return LastRows(phi, y), mixed

    def _slide(self, past: Floats, rows: Floats, present: Mask) -> tuple[Floats, Floats]:
        """Return the last d rows, and the window that ends at each of `rows`.

        Only present rows count. The windows are [row, sensor, trial, d, width].
        """
        d = self._dimension
        if present.all():
            history = np.empty_like(rows, shape=(d + len(rows), *rows.shape[1:]))
            history[:d], history[d:] = past, rows
            windows = sliding_window_view(history[1:], d, axis=0)
            return history[-d:].copy("K"), windows[..., ::-1].swapaxes(-2, -1)
        # Each sensor, and each trial with gaps of its own, counts its present rows separately.
        rows = np.broadcast_to(rows, np.broadcast_shapes(rows.shape, (*present.shape, 1)))
        sensors, trials = np.ogrid[: rows.shape[1], : rows.shape[2]]
        present_first = np.argsort(~present, axis=0, kind="stable")
        past = np.broadcast_to(past, (d, *rows.shape[1:]))
        history = np.concatenate([past, rows[present_first, sensors, trials]])
        newest = d - 1 + np.cumsum(present, axis=0)[..., None]
        windows = history[newest - np.arange(d), sensors[..., None], trials[..., None]]
        return np.moveaxis(windows[-1, :, :, ::-1], 2, 0).copy(), windows


def _at_most_square(rows: Rows) -> Rows:
    """Replace more than d rows by the d rows of their triangular factor, which fit the same θ."""
    if rows.y.shape[-1] <= (d := rows.H.shape[-1]):
        return rows
    both = with_outputs(rows.H, rows.y)
    present_first = np.argsort(~rows.present, axis=-1, kind="stable")[..., :d, None]
    count = rows.present.sum(axis=-1, keepdims=True)
    factor = echelon(triangular_factor(both)[..., :d, :])
    both = np.where(count[..., None] > d, factor, np.take_along_axis(both, present_first, axis=-2))
    return Rows(both[..., :-1], both[..., -1], np.arange(d) < count)


class GramSums(NamedTuple):
    omega: Floats  # Σ φφ'
    outputs: Floats  # Σ φy
    added: Floats  # how many measurements


class RobustSums(NamedTuple):
    """The fields of `GramSums`, and then those of Huber's `OwnFit`."""

    omega: Floats
    outputs: Floats
    added: Floats
    own_factor: Floats
    residuals: Floats


class Kreisselmeier:
    """The sums of all measurements, with forgetting, so exciting rows need not be consecutive."""

    def __init__(self, dimension: int, forgetting: float, huber: float | None) -> None:
        self._dimension, self._forgetting = dimension, forgetting
        self._huber = Huber(huber, dimension, forgetting) if huber else None

    def first_memory(self) -> GramSums | RobustSums:
        sums = GramSums(np.zeros(()), np.zeros(()), np.zeros(()))
        return RobustSums(*sums, *self._huber.first_memory()) if self._huber else sums

    def mix(self, last: Any, rows: Rows) -> tuple[GramSums | RobustSums, Mixed]:
        if not self._huber:
            return self._add(last, rows)
        fit, measured = self._huber.weigh(OwnFit(last.own_factor, last.residuals), rows.in_turn())
        weighted = measured.by_round(len(rows.y))
        sums, mixed = self._add(GramSums(last.omega, last.outputs, last.added), weighted)
        return RobustSums(*sums, *fit), mixed

    def _add(self, sums: GramSums, rows: Rows) -> tuple[GramSums, Mixed]:
        (omega, outputs, count), added = sums, rows.present.sum(axis=-1)
        each = [(rows.H[..., j, :], rows.y[..., j, None]) for j in range(rows.y.shape[-1])]
        omegas = reduce(np.add, (phi[..., :, None] * phi[..., None, :] for phi, _ in each))
        all_outputs = reduce(np.add, (phi * y for phi, y in each))
        keep = np.where(added, self._forgetting, 1.0)[..., None]
        for t in range(len(omegas)):
            # Ω ← λΩ + φφ',  Y ← λY + φy
            if self._forgetting < 1:
                omega, outputs = keep[t, ..., None] * omega, keep[t] * outputs
            omega = np.add(omega, omegas[t], out=omegas[t])
            outputs = np.add(outputs, all_outputs[t], out=all_outputs[t])
        counts = count + np.cumsum(added, axis=0)
        # Rounding piles up in the sums, and must not pass for excitation.
        mixed = solve(omegas, all_outputs, ROUNDING * (self._dimension + counts), is_gram=True)
        return GramSums(omega.copy("K"), outputs.copy("K"), counts[-1]), mixed


def make_extension(settings: EstimatorSettings, dimension: int) -> Window | Kreisselmeier:
    if settings.extension == "window":
        return Window(dimension)
    return Kreisselmeier(dimension, settings.forgetting, settings.huber)
