"""A run or a simulation as NumPy arrays."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.accuracy import CURVES, cramer_rao, error_curves
from dremnet.coordinator.record.estimates import read_errors, read_estimates
from dremnet.coordinator.record.events import Event
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import InputError
from dremnet.workflows.fitting import Fit, read_fit


@dataclass(frozen=True, eq=False)
class Run:
    """Arrays have one row for each recorded round. Sensor i is at index i - 1."""

    scenario: Scenario = field(repr=False)
    summary: Summary = field(repr=False)  # empty while the run goes on
    rounds: Ints = field(repr=False)
    estimates: Floats = field(repr=False)  # [round, sensor, d]; the mean over trials
    mse: Floats = field(repr=False)  # NaN without a truth
    mse_low: Floats = field(repr=False)  # a 95% confidence band; the MSE itself for one trial
    mse_high: Floats = field(repr=False)
    v1: Floats = field(repr=False)  # squared error of the network mean
    v2: Floats = field(repr=False)  # disagreement; v1 + v2 = mse
    events: list[Event] = field(repr=False)
    folder: Path | None

    @property
    def final(self) -> Floats:
        """The last estimates, as [sensor, d]."""
        return self.estimates[-1]

    @property
    def status(self) -> str:
        """completed, interrupted, failed, or unfinished if there is no summary."""
        return self.summary.get("status", "unfinished")

    @cached_property
    def cramer_rao(self) -> Floats:
        """The least MSE that an unbiased estimator could reach; NaN where that is unknown."""
        return cramer_rao(self.scenario, self.rounds)

    @cached_property
    def fit(self) -> Fit:
        """The regression that a completed run of real processes on data files found."""
        if not (self.folder and "sites" in self.summary and self.scenario.source.kind == "files"):
            raise InputError("Only a completed run of real processes on data files has a fit.")
        return read_fit(self.scenario, self.summary, self.folder)

    def __repr__(self) -> str:
        return (
            f"<Run {self.scenario.name!r}: {self.status}, {self.scenario.sensors} sensors, "
            f"{self.rounds[-1]} rounds, mse {self.mse[-1]:.3g}>"
        )


def load_run(folder: str | Path) -> Run:
    """Read a run's folder, even while it grows or after a crash."""
    folder = Path(folder)
    scenario, summary = files.read_scenario(folder), files.read_summary(folder)
    chunks = list(read_estimates(folder, scenario))
    if not chunks:
        raise InputError(f"{folder / files.ESTIMATES} has no whole round.")
    rounds, estimates = map(np.concatenate, zip(*chunks, strict=True))
    if (folder / files.ERRORS).exists():
        table = np.concatenate([np.empty((0, 1 + len(CURVES))), *read_errors(folder)])
        curves = dict(zip(CURVES, table[: len(rounds), 1:].T, strict=True))
    else:
        curves = error_curves(estimates, scenario.theta)
    events = [event for event, _ in files.read_objects(folder / files.EVENTS)]
    return Run(scenario, summary or {}, rounds, estimates, **curves, events=events, folder=folder)
