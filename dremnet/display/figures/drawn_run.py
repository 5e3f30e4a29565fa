"""A run's folder, read piece by piece and thinned to what its figures can show."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import numpy as np

from dremnet.coordinator.metrics.accuracy import kept_trials, run_curves, truth_lines, truth_of
from dremnet.coordinator.metrics.band import left_out_text
from dremnet.coordinator.metrics.bound import cramer_rao
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.estimates import (
    read_errors,
    read_estimates,
    read_sensor_mse,
    read_traffic,
)
from dremnet.coordinator.record.metrics import each_rounds_metrics, mean_of_known
from dremnet.coordinator.record.schema import CURVES, Outage, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.display.figures.progress import Progress
from dremnet.display.figures.thinning import Curve, Envelope
from dremnet.display.scene.absences import read_absences
from dremnet.display.scene.graph import distances
from dremnet.display.scene.labels import episodes_of, shaded_spans
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import InputError

MOST_PARAMETERS = 12
MOST_LINES = 40  # more sensors are drawn as their least, their quartiles and their greatest
_MOST_ROWS = 400  # With more sensors, a row of the heat map shows the worst of several.
_ROUNDING = 1e-24  # a disagreement this far under the MSE is rounding


class ErrorCurves:
    """A run's errors by round. On a log axis 0 has no place, so it is NaN."""

    traffic: Floats  # the messages sent and the seconds passed, as [round, 2]

    def __init__(self, scenario: Scenario, summary: Summary) -> None:
        self.scenario, self.summary = scenario, summary
        self.trials: int = summary.get("trials", 1)
        self.diverged = summary.get("diverged")  # the round in which it diverged, if it did
        self.metrics: dict[str, Curve] = {}  # a plug-in's own, as means over sensors

    def set_errors(self, rounds: Ints, columns: Floats, outages: list[Outage]) -> None:
        """Set the curves from `columns`, as `error_columns` gives them, and the faults to shade."""
        self.rounds, self.last = rounds, int(rounds[-1])
        self.mse, self.mse_low, self.mse_high, self.v1, self.v2 = columns.T
        self.episodes = episodes_of(self.scenario, outages, self.last)
        self.spans = shaded_spans(self.episodes, self.last)

    def error_columns(self, curves: Mapping[str, Floats]) -> Floats:
        """The curves as columns to draw. Pass the stretches of rounds in their order."""
        mse, v1, v2 = curves["mse"], curves["v1"], curves["v2"]
        self.last_mse = float(mse[-1])
        v2 = np.where(v2 < _ROUNDING * mse, 0, v2)
        columns = _nonzero(mse), curves["mse_low"], curves["mse_high"], _nonzero(v1), _nonzero(v2)
        return np.column_stack(columns)

    @cached_property
    def cramer_rao(self) -> Floats:
        return cramer_rao(self.scenario, self.rounds)


class DrawnRun(ErrorCurves):
    """All that is drawn of a folder."""

    def __init__(self, folder: Path) -> None:
        super().__init__(files.read_scenario(folder), files.read_summary(folder) or {})
        self.folder, self.is_simulated = folder, "trials" in self.summary
        caveats = left_out_text(self.summary), *self.summary.get("caveats", [])
        self.caveats = list(filter(None, caveats))
        n = self.scenario.sensors
        self.map_rows = np.arange(0, n, -(-n // _MOST_ROWS))  # each row's first sensor

        lines, truths, far, spread, errors = (Envelope() for _ in range(5))
        has_sensor_mse = (folder / files.SENSOR_MSE).exists()
        has_errors, self.last = (folder / files.ERRORS).exists(), -1
        for rounds, estimates in read_estimates(folder, self.scenario):
            self.last, self.final = int(rounds[-1]), estimates[-1]
            lines.add(rounds, _lines(estimates))
            truth = truth_of(self.scenario, rounds, kept_trials(self.summary))
            self.last_truth = truth[-1]
            shown = truth_lines(self.scenario, truth)[..., :MOST_PARAMETERS]
            truths.add(rounds, shown.copy() if self.scenario.theta else shown[:, :0])
            if not has_sensor_mse:
                far.add(rounds, self._by_map_row(distances(estimates, truth)))
            spread.add(rounds, _spread(estimates))
            if not has_errors:
                errors.add(rounds, self.error_columns(run_curves(self.scenario, rounds, estimates)))
        if self.last < 0:
            raise InputError(f"{folder / files.ESTIMATES} has no whole round.")
        if has_errors:
            self._read_errors(errors)
        for rows in read_sensor_mse(folder, n) if has_sensor_mse else ():
            far.add(rows[:, 0].astype(np.int64), self._by_map_row(np.sqrt(rows[:, 1:])))
        self.truths = truths.curve()  # [round, line, parameter], with no line without a truth
        self.estimates = lines.curve()  # [round, line, parameter]
        self.distances = far.curve()  # [round, row of the heat map]
        self.spread = spread.curve()
        self._read_metrics()
        self.progress = Progress(folder, n, self.last)
        self.ledger = self.progress.ledger
        self.set_errors(*errors.curve(), self.ledger.outages)
        self.absences = read_absences(folder, n)

    @cached_property
    def traffic(self) -> Floats:  # type: ignore[override]
        return read_traffic(self.folder, self.rounds, self.is_simulated)

    def _by_map_row(self, by_sensor: Floats) -> Floats:
        return np.maximum.reduceat(by_sensor, self.map_rows, axis=1)

    def _read_metrics(self) -> None:
        envelopes, sound = defaultdict[str, Envelope](Envelope), self.scenario.sound
        for k, metrics in each_rounds_metrics(self.folder):
            for name, values in metrics.items() if k <= self.last else ():
                envelopes[name].add(np.array([k]), mean_of_known(values[None, sound]))
        self.metrics = {name: envelope.curve() for name, envelope in envelopes.items()}

    def _read_errors(self, errors: Envelope) -> None:
        reached = -1
        for rows in read_errors(self.folder):
            if len(rows := rows[rows[:, 0] <= self.last]):
                curves = dict(zip(CURVES, rows.T[1:], strict=True))
                errors.add(rows[:, 0].astype(np.int64), self.error_columns(curves))
                reached = rows[-1, 0]
        if reached < self.last:
            raise InputError(f"{self.folder / files.ERRORS} ends before round {self.last:,}.")


def _lines(estimates: Floats) -> Floats:
    shown = estimates[..., :MOST_PARAMETERS]
    if shown.shape[1] <= MOST_LINES:
        return shown.copy()  # a view would keep the other parameters in memory
    return np.quantile(shown, [0, 0.25, 0.5, 0.75, 1], axis=1).swapaxes(0, 1)


def _spread(estimates: Floats) -> Floats:
    size = np.abs(estimates).max(axis=1)
    return _nonzero((np.ptp(estimates, axis=1) / np.where(size > 0, size, 1)).max(axis=1))


def _nonzero(values: Floats) -> Floats:
    return np.where(values == 0, np.nan, values)
