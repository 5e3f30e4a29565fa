"""A run's folder, read piece by piece and thinned to what its figures can show."""

import json
from collections import defaultdict
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dremnet.coordinator.metrics.accuracy import kept_trials, truth_lines, truth_of
from dremnet.coordinator.metrics.band import left_out_text
from dremnet.coordinator.metrics.bound import cramer_rao
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.estimates import read_estimates, read_traffic
from dremnet.coordinator.record.history import EventHistory
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Entry, Outage, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.display.scene.graph import QUANTILES, measure
from dremnet.display.scene.labels import episodes_of, shaded_spans
from dremnet.node.common.arrays import Floats, Ints, mean_of_known
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import wrap_errors

MOST_PARAMETERS = 12
MOST_LINES = 40  # more sensors are drawn as their least, their quartiles and their greatest
TIME_EDGES = np.geomspace(1e-4, 1e8, 24_001)  # in milliseconds, about 0.1% apart
_MOST_MAP_ROWS = 400  # With more sensors, a row of the heat map shows the worst of several.
_ROUNDING = 1e-24  # a disagreement this far under the MSE is rounding
_COUNTS = ("sent", "delivered", "delayed", "duplicates", "silent")
_MOST_ROWS = 8192
# A long curve is thinned to the extremes of each stretch of successive rounds. A stretch is
# narrower than a point on the page, whether the rounds get a linear or a log scale.
_LEAST_STRETCHES = 1024
_STRETCHES_PER_OCTAVE = 64


class Curve(NamedTuple):
    rounds: Ints
    values: Floats  # [round, ...]


def extremes(curve: Curve, starts: Ints) -> Curve:
    """Thin each stretch to its least and greatest value, placed at its ends to follow its trend."""
    rounds, values = curve
    ends = np.append(starts[1:], len(rounds)) - 1
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    falls = values[starts] > values[ends]
    pairs = np.stack([np.where(falls, high, low), np.where(falls, low, high)], axis=1)
    wanted = np.column_stack([starts < ends, np.full(len(starts), True)])
    return Curve(rounds[np.column_stack([starts, ends])[wanted]], pairs[wanted])


class Envelope:
    """Takes a curve of any length piece by piece, in bounded memory and with every spike kept.

    A short curve stays whole, as do the first and the last row.
    """

    def __init__(self) -> None:
        self._pieces: list[Curve] = []
        self._rows = 0

    def add(self, rounds: Ints, values: Floats) -> None:
        self._pieces.append(Curve(rounds, values))
        self._rows += len(rounds)
        if self._rows > _MOST_ROWS:
            whole = self.curve()
            self._pieces = [extremes(whole, _stretch_starts(whole.rounds))]
            self._rows = len(self._pieces[0].rounds)

    def curve(self) -> Curve:
        return Curve(*map(np.concatenate, zip(*self._pieces, strict=True)))


def _stretch_starts(rounds: Ints) -> Ints:
    """Where stretches begin. Widths are powers of two, so a later thinning merges whole ones."""
    wanted = np.minimum(rounds / _STRETCHES_PER_OCTAVE, rounds[-1] / _LEAST_STRETCHES)
    widths = 2 ** np.log2(np.maximum(wanted, 1)).astype(np.int64)
    _, starts = np.unique(rounds - rounds % widths, return_index=True)
    return np.union1d(starts, [1, len(rounds) - 1])


class ErrorCurves:
    """A run's errors by round, as the figures of several runs need them."""

    last_mse: float  # Unlike the end of `mse`, it may be 0.
    traffic: Floats  # the messages sent and the seconds passed, as [round, 2]
    metrics: dict[str, Curve]  # a plug-in's own, as means over sensors

    def __init__(
        self, scenario: Scenario, summary: Summary, errors: Curve, outages: list[Outage]
    ) -> None:
        """`errors` are as `drawn_errors` gives them."""
        self.scenario, self.summary = scenario, summary
        self.trials: int = summary.get("trials", 1)
        self.diverged = summary.get("diverged")  # the round in which it diverged, if it did
        self.rounds, self.last = errors.rounds, int(errors.rounds[-1])
        self.mse, self.mse_low, self.mse_high, self.v1, self.v2 = errors.values.T
        self.episodes = episodes_of(scenario, outages, self.last)
        self.spans = shaded_spans(self.episodes, self.last)

    @cached_property
    def cramer_rao(self) -> Floats:
        return cramer_rao(self.scenario, self.rounds)


def drawn_errors(errors: Floats) -> Floats:
    """The MSE, its band, V1 and V2 as [round, curve]. For the log axis, errors of 0 become NaN."""
    mse, low, high, v1, v2 = errors.T
    v2 = np.where(v2 < _ROUNDING * mse, 0, v2)
    return np.column_stack([_nonzero(mse), low, high, _nonzero(v1), _nonzero(v2)])


class DrawnRun(ErrorCurves):
    """Everything that the figures need from a run's folder."""

    def __init__(self, folder: Path) -> None:
        scenario, summary = files.read_scenario(folder), files.read_summary(folder) or {}
        self.folder, self.is_simulated = folder, "trials" in summary
        self.caveats = list(filter(None, [left_out_text(summary), *summary.get("caveats", [])]))
        n, last = scenario.sensors, None
        self.map_rows = np.arange(0, n, -(-n // _MOST_MAP_ROWS))  # each row's first sensor
        lines, truths, distances, spreads, errors = (Envelope() for _ in range(5))
        for rounds, estimates in read_estimates(folder, scenario):
            truth = truth_of(scenario, rounds, kept_trials(summary))
            curves, spread, far = measure(folder, scenario, rounds, estimates, truth)
            shown = truth_lines(scenario, truth)[..., :MOST_PARAMETERS]
            lines.add(rounds, _lines(estimates))
            truths.add(rounds, shown.copy() if scenario.theta else shown[:, :0])
            distances.add(rounds, np.maximum.reduceat(far, self.map_rows, axis=1))
            spreads.add(rounds, _nonzero(spread))
            errors.add(rounds, drawn_errors(curves))
            last, self.last_mse = int(rounds[-1]), float(curves[-1, 0])
            self.final, self.last_truth = estimates[-1], truth[-1]
        if last is None:
            raise InputError(f"{folder / files.ESTIMATES} has no whole round.")
        self.estimates = lines.curve()  # [round, line, parameter]
        self.truths = truths.curve()  # [round, line, parameter], with no lines if θ is unknown
        self.distances = distances.curve()  # [round, row of the heat map]
        self.spread = spreads.curve()
        with wrap_errors(f"Reading {folder / files.ROUNDS}"):
            self.progress = Progress(folder / files.ROUNDS, scenario, last)
        self.ledger, self.metrics = self.progress.ledger, self.progress.metrics
        super().__init__(scenario, summary, errors.curve(), self.ledger.outages)
        history = EventHistory(folder, n)
        history.catch_up()
        self.absences = history.absences

    @cached_property
    def traffic(self) -> Floats:  # type: ignore[override]
        return read_traffic(self.folder, self.rounds, self.is_simulated)


class Progress:
    """What rounds.jsonl tells: outages, message counts, the clock and a plug-in's metrics."""

    def __init__(self, path: Path, scenario: Scenario, last: int) -> None:
        """Read up to round `last`, as the run may have gone on since its estimates were read."""
        self.ledger, self.entries = Ledger(scenario.sensors), 0
        self.time_counts = np.zeros(len(TIME_EDGES) - 1)  # a histogram of round times
        totals, times, metrics = Envelope(), Envelope(), defaultdict[str, Envelope](Envelope)
        batch, sound = np.zeros((1, 2 + len(_COUNTS))), scenario.sound
        totals.add(np.array([0]), batch[:, 2:])
        times.add(np.zeros(0, dtype=np.int64), np.zeros(0))
        for block in files.blocks(path):
            lines = files.split(block)
            entries = [entry for entry in _parse(lines, path) if entry["round"] <= last]
            if not entries:
                break
            self.ledger.restore_block(b"\n".join([*lines[: len(entries)], b""]))
            self.entries += len(entries)
            columns = [[e.get(key, 0) for e in entries] for key in ("round", "seconds", *_COUNTS)]
            batch = np.vstack([batch[-1], np.array(columns, dtype=float).T])
            rounds = batch[1:, 0].astype(np.int64)
            taken = 1000 * np.diff(batch[:, 1]) / np.diff(batch[:, 0])
            totals.add(rounds, batch[1:, 2:])
            times.add(rounds, np.where(taken > 0, taken, np.nan))
            self.time_counts += np.histogram(taken, TIME_EDGES)[0]
            for entry in (entry for entry in entries if "metrics" in entry):
                for name, values in entry["metrics"].items():
                    mean = mean_of_known(np.array([values], float)[:, sound])
                    metrics[name].add(np.array([entry["round"]]), mean)
        self.rounds, counts = totals.curve()
        self.counts = dict(zip(_COUNTS, counts.T, strict=True))  # each a running total
        self.times = times.curve()  # of one round, in milliseconds
        self.metrics = {name: envelope.curve() for name, envelope in metrics.items()}

    def time_quantile(self, share: float) -> float:
        below = np.cumsum(self.time_counts)
        return TIME_EDGES[1 + np.searchsorted(below, share * below[-1])]


def _parse(lines: list[bytes], path: Path) -> list[Entry]:
    """Parse the lines as one JSON list, which is several times quicker than line by line."""
    try:
        return json.loads(b"[%b]" % b",".join(lines))
    except ValueError:
        for _ in files.read_objects(path):
            pass  # This raises an error that names the line.
        raise


def _lines(estimates: Floats) -> Floats:
    shown = estimates[..., :MOST_PARAMETERS]
    if shown.shape[1] <= MOST_LINES:
        return shown.copy()  # a view would keep the other parameters in memory
    return np.quantile(shown, QUANTILES, axis=1).swapaxes(0, 1)


def _nonzero(values: Floats) -> Floats:
    return np.where(values == 0, np.nan, values)
