"""What sensors measure, either round by round or as one row after another."""

from typing import Any, NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Mask, batch_first, batch_last


class Observation(NamedTuple):
    """What a source's `observe` returns. An axis of length 1 stands for "the same for all".

    Attributes:
        H: [round, sensor, trial, row, d]. For y = Hθ + w it holds the regressors. Otherwise it
            holds whatever your estimator needs to know about each row.
        y: The measurements, [round, sensor, trial, row].
        present: Whether each row was measured, [round, sensor, trial, row]. By default all were.
            A row that is not present counts for no estimator and no bound.

    Example:
        class Sometimes(dremnet.Source, kind="sometimes"):
            def observe(self, theta, rounds):
                H = self.normal("H", rounds, self.dimension)[..., None, :]
                y = np.sum(H * theta[..., None, :], axis=-1) + self.noise(rounds, 1)
                return dremnet.Observation(H, y, present=self.uniform("awake", rounds, 1) < 0.5)
    """

    H: Floats
    y: Floats
    present: Mask | None = None


class Rows(NamedTuple):
    """An `Observation` as estimators get it: with all its axes, and 0 in rows that are absent."""

    H: Floats  # [round, sensor, trial or 1, row, d]
    y: Floats  # [round, sensor, trial, row]
    present: Mask  # [round, sensor, trial or 1, row]

    def in_turn(self) -> "Measurements":
        return Measurements(*map(_in_turn, self))


class Measurements(NamedTuple):
    """The rows of consecutive rounds, one after another. Each round has equally many."""

    phi: Floats  # [row, sensor, trial or 1, d]
    y: Floats  # [row, sensor, trial]
    present: Mask  # [row, sensor, trial or 1]; phi and y are 0 where a row is not present

    def by_round(self, rounds: int) -> Rows:
        """The same rows, grouped into this many `rounds`."""
        return Rows(*(_by_round(values, rounds) for values in self))

    def scaled(self, scales: Floats) -> "Measurements":
        """Each row times its scale. `scales` broadcasts against [row, sensor, trial]."""
        return self._replace(phi=self.phi * scales[..., None], y=self.y * scales)

    def only(self, kept: Mask) -> "Measurements":
        """Mark as absent the rows that are not `kept`, which broadcasts against `present`."""
        present = self.present & kept
        phi = batch_first(np.where(present, batch_last(self.phi, 1), 0), 1)
        return Measurements(phi, np.where(present, self.y, 0), present)


def _in_turn(values: Any) -> Any:
    moved = values.transpose(0, 3, 1, 2, *range(4, values.ndim))
    return moved.reshape(-1, *moved.shape[2:])


def _by_round(values: Any, rounds: int) -> Any:
    split = values.reshape(rounds, -1, *values.shape[1:])
    return split.transpose(0, 2, 3, 1, *range(4, split.ndim))
