"""A run or a simulation as NumPy arrays."""

import io
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.accuracy import cramer_rao, error_split
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import InputError
from dremnet.workflows.fitting import Fit, read_fit

CURVES = ("mse", "mse_low", "mse_high", "v1", "v2")


@dataclass(frozen=True, eq=False)
class Run:
    """Arrays have one row for each recorded round. Sensor i is at index i - 1."""

    scenario: Scenario = field(repr=False)
    summary: dict[str, Any] = field(repr=False)  # empty while the run goes on
    rounds: Ints = field(repr=False)
    estimates: Floats = field(repr=False)  # [round, sensor, d]; the mean over trials
    mse: Floats = field(repr=False)  # NaN without a truth
    mse_low: Floats = field(repr=False)  # a 95% confidence band; the MSE itself for one trial
    mse_high: Floats = field(repr=False)
    v1: Floats = field(repr=False)  # squared error of the network mean
    v2: Floats = field(repr=False)  # disagreement; v1 + v2 = mse
    events: list[dict[str, Any]] = field(repr=False)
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
    rounds, estimates = _read_estimates(folder, scenario)
    if (folder / files.ERRORS).exists():
        columns = _read_numbers(folder / files.ERRORS, 1 + len(CURVES))[: len(rounds), 1:]
        curves = dict(zip(CURVES, columns.T, strict=True))
    else:
        v1, v2 = error_split(estimates.swapaxes(0, 1), scenario.theta or [np.nan])
        curves = dict.fromkeys(CURVES, v1 + v2) | {"v1": v1, "v2": v2}
    events = [event for event, _ in files.read_objects(folder / files.EVENTS)]
    return Run(scenario, summary or {}, rounds, estimates, **curves, events=events, folder=folder)


def _read_estimates(folder: Path, scenario: Scenario) -> tuple[Ints, Floats]:
    path, n = folder / files.ESTIMATES, scenario.sensors
    table = _read_numbers(path, 2 + scenario.dimension)
    table = table[: len(table) // n * n].reshape(-1, n, table.shape[1])
    rounds = table[:, 0, 0].astype(np.int64)
    in_order = (table[..., 1] == scenario.ids).all() and (table[..., 0] == rounds[:, None]).all()
    if not (len(rounds) and in_order and (np.diff(rounds) > 0).all()):
        for _ in files.read_estimates(folder, scenario):
            pass  # the slow reader names the line
        raise InputError(f"{path} has no whole round.")
    return rounds, table[..., 2:]


def _read_numbers(path: Path, columns: int) -> Floats:
    try:
        content = path.read_bytes()
        lines = io.BytesIO(content[: content.rfind(b"\n") + 1])
        with warnings.catch_warnings(action="ignore"):  # that there are no rows yet
            table = np.loadtxt(lines, delimiter=",", skiprows=1, ndmin=2)
        if table.size and table.shape[1] != columns:
            raise ValueError(f"{table.shape[1]} columns where {columns} are due")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}") from error
    return table.reshape(-1, columns)
