"""DREM's extension step: from a stream of measurements to a d × d system in each round."""

from typing import Any

import numpy as np

from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.estimators.mixing import ROUNDING, Mixed, solve
from dremnet.node.sources import Measurements


class Window:
    """The paper's extension: the last d measurements. Until there are d of them, δ = 0."""

    def __init__(self, dimension: int) -> None:
        self._dimension = dimension
        self._past: dict[str, Floats] = {}

    def mix(self, measured: Measurements) -> Mixed:
        windows = self._slide("phi", measured.phi, measured.present)
        outputs = self._slide("y", measured.y[..., None], measured.present)[..., 0]
        return solve(windows, outputs, ROUNDING * self._dimension)

    def _slide(self, name: str, rows: Floats, present: Mask) -> Floats:
        """Each round's last d present rows, newest first: [round, sensor, trial, d, width]."""
        d, sensors = self._dimension, np.arange(rows.shape[1])
        past = self._past.get(name, np.zeros((d, *rows.shape[1:])))
        present_first = np.argsort(~present[..., 0], axis=0, kind="stable")
        history = np.concatenate([past, rows[present_first, sensors]])
        newest = d - 1 + np.cumsum(present, axis=0)
        windows = history[newest - np.arange(d), sensors[:, None]]
        self._past[name] = np.moveaxis(windows[-1, :, ::-1], 1, 0).copy()
        return np.moveaxis(windows, 2, 3)


class Kreisselmeier:
    """Every measurement so far, with forgetting: excitation need not come in d rounds running."""

    def __init__(self, dimension: int, forgetting: float) -> None:
        self._forgetting = forgetting
        self._omega: Floats = np.zeros(())
        self._outputs: Floats = np.zeros(())
        self._terms_summed: Floats = np.full((), float(dimension))

    def mix(self, measured: Measurements) -> Mixed:
        phi, y, present = measured
        omega = phi[..., :, None] * phi[..., None, :]
        outputs = phi * y[..., None]
        keep = np.where(present, self._forgetting, 1.0)[..., None]
        for t in range(len(phi)):
            # Ω ← λΩ + φφ',  Y ← λY + φy
            self._omega = omega[t] = keep[t, ..., None] * self._omega + omega[t]
            self._outputs = outputs[t] = keep[t] * self._outputs + outputs[t]
        # Rounding piles up in the sums, and must not pass for excitation.
        terms_summed = self._terms_summed + np.cumsum(present, axis=0)
        self._terms_summed = terms_summed[-1]
        return solve(omega, outputs, ROUNDING * terms_summed)


def make_extension(settings: dict[str, Any], dimension: int) -> Window | Kreisselmeier:
    if settings["extension"] == "window":
        return Window(dimension)
    return Kreisselmeier(dimension, settings["forgetting"])
