"""A run or a simulation as NumPy arrays."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dremnet.coordinator.metrics.accuracy import (
    errors_of_one_trial,
    kept_trials,
    run_curves,
    truth_of,
)
from dremnet.coordinator.metrics.band import left_out_text, no_band_text, quartiles
from dremnet.coordinator.metrics.bound import bound_name, cramer_rao
from dremnet.coordinator.metrics.divergence import divergence_text
from dremnet.coordinator.record import estimates as tables
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.events import Event
from dremnet.coordinator.record.schema import CURVES, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.frames import data_frame, html_table, with_metric_columns
from dremnet.node.common.arrays import Floats, Ints, mean_of_known
from dremnet.node.common.errors import InputError
from dremnet.regression.fitting import Fit, read_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dremnet.display.figures.drawn_run import ErrorCurves


@dataclass(frozen=True, eq=False)
class Run:
    """The result of a run or a simulation, as NumPy arrays.

    Arrays have one row for each recorded round. Sensor i is at index i - 1.

    Attributes:
        scenario: What was run.
        summary: The content of summary.json. It is empty while the run goes on.
        rounds: The recorded rounds, from 0.
        estimates: [round, sensor, d]. For several trials, their mean.
        mse: The mean squared error. It is NaN without a true θ.
        mse_low, mse_high: Its 95% confidence band. It is NaN where it could not be trusted.
        v1, v2: Its two parts: the squared error of the network mean, and the disagreement.
        events: What happened on the way, such as a sensor that was lost.
        folder: Where the record is, if one was written.
        mse_by_sensor: Each sensor's MSE, as [round, sensor].
        trial_mse: Each trial's MSE in the last round.
        metrics: By name, those of the `Algorithm`, as [round, sensor] and as a mean over trials.
            They are NaN in round 0, and where a sensor was down or asleep.

    Example:
        run = dremnet.simulate("example1", trials=10)
        print(run.final, run.mse[-1])
    """

    scenario: Scenario
    summary: Summary
    rounds: Ints
    estimates: Floats
    mse: Floats
    mse_low: Floats  # With one trial, both edges of the band are the MSE itself.
    mse_high: Floats
    v1: Floats
    v2: Floats
    events: list[Event]
    folder: Path | None
    mse_by_sensor: Floats
    trial_mse: Floats
    metrics: dict[str, Floats]
    _traffic: Floats | None = None  # If it is None, it is read from the folder.
    # [round, 2]: the seconds and the MSE of a comparison's variant, also in unrecorded rounds
    _timeline: Floats | None = None

    @property
    def final(self) -> Floats:
        """The last estimates, as [sensor, d]."""
        return self.estimates[-1]

    @property
    def status(self) -> str:
        """completed, interrupted, failed, or unfinished if there is no summary."""
        return self.summary.get("status", "unfinished")

    @property
    def diverged(self) -> int | None:
        """The round in which the estimates ran away, if they did."""
        return self.summary.get("diverged")

    @property
    def mse_quartiles(self) -> Floats:
        """The lower quartile, the median and the upper quartile of `trial_mse`."""
        return quartiles(self.trial_mse)

    @property
    def mse_median(self) -> float:
        """The MSE of a typical trial, in the last round."""
        return float(self.mse_quartiles[1])

    @property
    def seconds(self) -> Floats:
        """The time at the end of each round: measured for real processes, and else computed."""
        return self._traffic_by_round[:, 1]

    @property
    def messages_sent(self) -> Floats:
        """How many have been sent by the end of each round, as a mean over trials."""
        return self._traffic_by_round[:, 0]

    @cached_property
    def _traffic_by_round(self) -> Floats:
        if self._traffic is not None:
            return self._traffic
        assert self.folder
        return tables.read_traffic(self.folder, self.rounds, is_simulated="trials" in self.summary)

    @cached_property
    def truth(self) -> Floats:
        """θ as [round, d], or as [round, sensor, d] if each sensor has its own.

        Of a random path it is the mean over trials. It is NaN without a truth.
        """
        return truth_of(self.scenario, self.rounds, kept_trials(self.summary))

    @cached_property
    def cramer_rao(self) -> Floats:
        """The least MSE that an unbiased estimator could reach; NaN where that is unknown.

        If θ takes a random path, it is the MSE of the central Kalman filter.
        """
        return cramer_rao(self.scenario, self.rounds)

    @cached_property
    def fit(self) -> Fit:
        """The regression that a completed run of real processes on data files found."""
        if not (self.folder and "sites" in self.summary and self.scenario.source.is_data):
            raise InputError("Only a completed run of real processes on data files has a fit.")
        return read_fit(self.scenario, self.summary, self.folder)

    def to_pandas(self, by_sensor: bool = False) -> Any:
        """A data frame of the error curves, by round. It needs pandas.

        Args:
            by_sensor: Give each sensor's estimates and MSE instead, by round and sensor.

        Example:
            print(dremnet.simulate("example1").to_pandas(by_sensor=True).loc[1000])
        """
        if not by_sensor:
            curves = {name: getattr(self, name) for name in (*CURVES, "cramer_rao")}
            curves = with_metric_columns(curves | {"round": self.rounds}, self._metric_curves)
            return data_frame(curves, "round")
        ids, names = self.scenario.ids, self.scenario.parameter_names
        index = {"round": self.rounds.repeat(len(ids)), "sensor": np.tile(ids, len(self.rounds))}
        values = {**index, "mse": self.mse_by_sensor.ravel()}
        for name, column in zip(names, self.estimates.reshape(-1, len(names)).T, strict=True):
            values[f"{name} (estimate)" if name in values else name] = column
        metrics = {name: each.ravel() for name, each in self.metrics.items()}
        return data_frame(with_metric_columns(values, metrics), list(index))

    def plot(
        self,
        kind: str = "mse",
        ax: "Axes | None" = None,
        db: bool = False,
        label: str | None = None,
    ) -> "Axes":
        """Draw the MSE, and return the Matplotlib axes.

        Args:
            kind: What it is drawn against: rounds ("mse"), seconds ("time") or bytes ("cost").
                The name of one of `metrics` draws that against rounds.
            ax: The axes to draw on. By default they are those of a new figure.
            db: Show it in decibels.
            label: The curve's name in the legend.

        Example:
            dremnet.simulate("example1", trials=10).plot(db=True).figure.savefig("mse.pdf")
        """
        from dremnet.display.figures.plotting import plot  # matplotlib is slow to load
        from dremnet.display.figures.variants import Variants

        curves = {label or self.scenario.name: self._error_curves()}
        return plot(kind, Variants(curves, {}, db=db), ax)

    @property
    def _metric_curves(self) -> dict[str, Floats]:
        """Each metric's mean over the sensors that the MSE covers, by round."""
        sound = self.scenario.sound  # the sensors that neither misread nor lie
        return {name: mean_of_known(values[:, sound]) for name, values in self.metrics.items()}

    def _error_curves(self) -> "ErrorCurves":
        from dremnet.display.figures.drawn_run import Curve, ErrorCurves, drawn_errors

        errors = drawn_errors(np.column_stack([getattr(self, name) for name in CURVES]))
        outages = self.summary.get("outages", [])
        curves = ErrorCurves(self.scenario, self.summary, Curve(self.rounds, errors), outages)
        curves.metrics = {k: Curve(self.rounds, v) for k, v in self._metric_curves.items()}
        curves.last_mse, curves.traffic = self.mse[-1], self._traffic_by_round
        return curves

    def _repr_html_(self) -> str:
        scenario, remarks = self.scenario, []
        columns: dict[str, Any] = {"sensor": scenario.ids}
        for name, column in zip(scenario.parameter_names, self.final.T, strict=True):
            columns[f"{name} (estimate)" if name in ("sensor", "error") else name] = column
        if self.diverged:
            remarks.append(divergence_text(self.diverged))
        if scenario.theta:
            columns["error"] = np.sqrt(self.mse_by_sensor[-1])
            remarks.append(f"MSE {self.mse[-1]:.3g}.")
            if len(self.trial_mse) > 1 and not no_band_text(self.summary):
                low, high, trials = self.mse_low[-1], self.mse_high[-1], len(self.trial_mse)
                remarks[-1] += f" 95% band {low:.3g} to {high:.3g}, from {trials:,} trials."
            if bound := self.summary.get("cramer_rao"):
                remarks[-1] += f" {bound_name(scenario)} {bound:.3g}."
        remarks += filter(None, [left_out_text(self.summary), no_band_text(self.summary)])
        title = f"{scenario.name}: {self._ending()}, {self.rounds[-1]:,} rounds"
        return html_table(title, columns, [*remarks, *self.summary.get("caveats", ())])

    def _ending(self) -> str:
        return f"diverged in round {self.diverged}" if self.diverged else self.status

    def __repr__(self) -> str:
        return (
            f"<Run {self.scenario.name!r}: {self._ending()}, {self.scenario.sensors} sensors, "
            f"{self.rounds[-1]} rounds, mse {self.mse[-1]:.3g}>"
        )


def load_run(folder: str | Path) -> Run:
    """Read a run's folder, even while it grows or after a crash.

    Args:
        folder: What `run` or `simulate` wrote.

    Example:
        dremnet.simulate("example1", out="saved")
        print(dremnet.load_run("saved").final)
    """
    folder = Path(folder)
    scenario, summary = files.read_scenario(folder), files.read_summary(folder) or {}
    chunks = list(tables.read_estimates(folder, scenario))
    if not chunks:
        raise InputError(f"{folder / files.ESTIMATES} has no whole round.")
    rounds, estimates = map(np.concatenate, zip(*chunks, strict=True))
    curves = tables.read_curves(folder, rounds) or run_curves(scenario, rounds, estimates)
    events = [event for event, _ in files.read_objects(folder / files.EVENTS)]
    trials = kept_trials(summary)
    # These stay unknown for several trials whose tables an older release did not write.
    by_sensor, trial_mse = np.full(estimates.shape[:2], np.nan), np.full(len(trials), np.nan)
    if (folder / files.SENSOR_MSE).exists():
        by_sensor = tables.read_rows(folder / files.SENSOR_MSE, rounds, scenario.sensors)
        if summary and (folder / files.TRIAL_MSE).exists():
            trial_mse = tables.read_trial_mse(folder, len(trials))
    elif len(trials) == 1:
        by_sensor = errors_of_one_trial(scenario, rounds, estimates, trials[0]).by_sensor
        trial_mse = curves["mse"][-1:]
    return Run(
        scenario,
        summary,
        rounds,
        estimates,
        **curves,
        events=events,
        folder=folder,
        mse_by_sensor=by_sensor,
        trial_mse=trial_mse,
        metrics=tables.read_metrics(folder, rounds, scenario.sensors),
    )
