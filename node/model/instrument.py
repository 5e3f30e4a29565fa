"""Makes a synthetic measurement from the truth, the source's observation of it and any faults."""

import numpy as np

from dremnet.node.common.arrays import broadcast, fits, real
from dremnet.node.model.faults import misread, without_skipped
from dremnet.node.model.observation import Measurements, Observation, Rows
from dremnet.node.model.setup import Setup
from dremnet.node.model.source import Source, has_own_observe
from dremnet.node.model.truth import Truth

_GAVE = "observe(theta, rounds) gave"


class Instrument:
    """Takes the measurements of a synthetic scenario."""

    first_round = 0  # measurement 0 only fills DREM's window
    ended = 0  # unlike a file, a synthetic source never ends

    def __init__(self, source: Source, setup: Setup) -> None:
        self.source, self.setup, self.truth = source, setup, Truth(setup)
        self.live = source.live

    def measure(self, rounds: range) -> Measurements:
        setup, theta = self.setup, self.truth.at(rounds)
        batch = len(rounds), len(setup.sensors), len(setup.trials)
        if has_own_observe(type(self.source)):
            theta = np.broadcast_to(theta, (*batch, theta.shape[-1]))
        observed = self.source.observe(theta, rounds)
        measured = _with_all_axes(observed, batch, theta.shape[-1]).in_turn()
        if observed.present is not None:
            measured = measured.only(measured.present)
        rows = len(measured.y) // len(rounds)
        measured = without_skipped(measured, setup, rounds, setup.settings.faults.dropouts)
        return misread(measured, setup.settings, rounds.start * rows, setup.sensors, rows)


def _with_all_axes(observed: Observation, batch: tuple[int, int, int], dimension: int) -> Rows:
    """Broadcast an observation to all its axes, and refuse shapes that have left an axis out."""
    if not isinstance(observed, Observation):
        raise TypeError(f"{_GAVE} a {type(observed).__name__}, not a dremnet.Observation.")
    regressors, y = real(observed.H, f"{_GAVE} H as"), real(observed.y, f"{_GAVE} y as")
    present = np.ones((1,) * 4, bool) if observed.present is None else np.asarray(observed.present)
    if present.dtype != bool:
        raise TypeError(f"{_GAVE} `present` as other than True and False.")
    rows = max(y.shape[-1], 1) if y.ndim == 4 else 1
    for name, shape, last in (
        ("y", y.shape, (rows,)),
        ("H", regressors.shape, (rows, dimension)),
        ("present", present.shape, (rows,)),
    ):
        if not fits(shape, batch + last) or (name == "H" and shape[3:] != last):
            raise ValueError(
                f"{_GAVE} {name} the shape {shape}, where "
                f"[round, sensor, trial, row{', d' * (name == 'H')}] is {batch + last}."
            )
    return Rows(
        broadcast(regressors, (*batch[:2], *regressors.shape[2:])),
        broadcast(y, (*batch, rows)),
        broadcast(present, (*batch[:2], present.shape[2], rows)),
    )
