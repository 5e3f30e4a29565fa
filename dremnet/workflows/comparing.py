"""Simulations side by side, and their folder: comparison.json, comparison.csv and one run each."""

import json
import math
import re
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dremnet.coordinator.metrics.band import no_band_text
from dremnet.coordinator.metrics.bound import cramer_rao
from dremnet.coordinator.metrics.divergence import divergence_text
from dremnet.coordinator.metrics.summary import isolation_text
from dremnet.coordinator.process.interrupts import InterruptedRunError, stop_requests
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.log_writer import FolderLock
from dremnet.coordinator.record.ownership import keep_private, prepare_folder, remove_run
from dremnet.coordinator.record.schema import CURVES
from dremnet.coordinator.scenario.dependencies import is_measured, require_readable_data
from dremnet.frames import data_frame, html_table, json_safe, with_metric_columns
from dremnet.node.common.arrays import mean_of_known
from dremnet.node.common.csv_text import csv_text
from dremnet.node.common.errors import DivergenceError, DremnetError, InputError, RunError
from dremnet.node.common.files import replacing
from dremnet.node.data.pipe import require_rereadable
from dremnet.results import Run, load_run
from dremnet.simulator.cluster import worker_pool
from dremnet.simulator.monte_carlo import require_record_room, require_trials, share_batches
from dremnet.simulator.simulation import Study, simulate_together
from dremnet.simulator.workers import Workers
from dremnet.workflows.variants import Variant, settings_used

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FORMAT = 1
INDEX = "comparison.json"
CURVES_FILE = "comparison.csv"
_SHOWN = ("label", "mse", "mse_low", "mse_high", "mse_median", "ratio", "worst_rmse", "bytes_sent")
_BOUND_SAMPLES = 1000
Outcome = TypeVar("Outcome")
_RUN_FOLDER = re.compile(r"\d+-[\w.-]*")
_MOST_AT_ONCE = 16  # groups of variants, as each holds its results in this process's memory
_INDEX_BYTES = 4096  # kept free on the disk for each variant's entry in the index


@dataclass(frozen=True, eq=False)
class Comparison:
    """Simulations of several variants of a scenario, on the same noise.

    Attributes:
        name: The scenario's name.
        trials: The number of trials of each variant.
        runs: Each variant's `Run` by its label, in the order asked for.
        failures: By label, why a variant has no run.
        table: A dictionary for each run, with its settings and the figures of its last round,
            or of its `steady` rounds.
        folder: Where the record is, if one was written.

    Example:
        comparison = dremnet.compare("example1", ["drem", "nlms"], trials=5)
        print({label: run.mse[-1] for label, run in comparison.runs.items()})
    """

    name: str
    trials: int
    runs: dict[str, Run] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    table: list[dict[str, Any]] = field(default_factory=list, repr=False)
    folder: Path | None = None

    def to_pandas(self) -> Any:
        """`table` as a data frame, by label. It needs pandas.

        Example:
            print(dremnet.compare("example1", ["drem", "nlms"], trials=5).to_pandas()["mse"])
        """
        keys = [key for key in self.table[0] if key != "metrics"] if self.table else ["label"]
        return data_frame(self._columns(*keys), "label")

    def plot(self, kind: str = "mse", ax: "Axes | None" = None, db: bool = False) -> "Axes":
        """Draw the variants side by side, and return the Matplotlib axes.

        Args:
            kind: The MSE against rounds ("mse"), seconds ("time") or bytes sent ("cost"); or the
                table's errors against a varied number ("sweep"), or in order ("ranking"). The name
                of a plug-in's metric draws that against rounds.
            ax: The axes to draw on. By default they are those of a new figure.
            db: Show the errors in decibels.

        Example:
            sweep = dremnet.compare("loss", vary={"faults.0.probability": [0, 0.5, 0.9]}, trials=5)
            sweep.plot("sweep", db=True).figure.savefig("sweep.pdf")
        """
        from dremnet.display.figures.plotting import plot  # matplotlib is slow to load
        from dremnet.display.figures.variants import label_variants

        curves = {label: run._error_curves() for label, run in self.runs.items()}
        return plot(kind, label_variants(curves, self.failures, self.table, db), ax)

    def _repr_html_(self) -> str:
        columns = self._columns(*_SHOWN)
        shown = {key: cells for key, cells in columns.items() if any(c is not None for c in cells)}
        return html_table(f"{self.name}: {self.trials:,} trials", shown, self.warnings())

    def warnings(self) -> list[str]:
        """A sentence for each variant whose numbers are missing, or are not to be trusted.

        Example:
            print(dremnet.compare("example1", ["lms"], {"estimator.step.gain": [1e9]}).warnings())
        """
        found = []
        for row in self.table:
            run, texts = self.runs.get(row["label"]), list[str | None]()
            if run and (count := row.get("diverged_trials")):
                texts.append(
                    f"{count:,} of {self.trials:,} trials overflowed. Its curves are those of the "
                    "other trials."
                )
            texts.append(isolation_text(run.scenario, run.summary) if run else None)
            diverged = row.get("diverged")
            texts.append(divergence_text(diverged) if diverged else no_band_text(row))
            found += [f"{row['label']}: {text}" for text in texts if text]
        return found + [f"{label}: {reason}" for label, reason in self.failures.items()]

    def _columns(self, *keys: str) -> dict[str, list[Any]]:
        columns = {key: [row.get(key) for row in self.table] for key in keys}
        return with_metric_columns(columns, metric_columns(self.table))


def metric_columns(rows: Sequence[dict[str, Any]]) -> dict[str, list[float | None]]:
    """Each metric of a plug-in in a comparison's table. It is None for a variant without it."""
    each = [row.get("metrics", {}) for row in rows]
    return {name: [own.get(name) for own in each] for metrics in each for name in metrics}


def compare_variants(
    variants: Sequence[Variant], study: Study, observer: Observer, folder: Path | None
) -> Comparison:
    """Simulate all the variants, on the same noise, and write their `folder` if one is given.

    A trial or a variant that diverges is a result like any other, and the rest go on.
    """
    require_comparable(variants, study)
    study = replace(study, keep_going=True, times_rounds=True)
    comparison = Comparison(variants[0].scenario.name, study.trials, folder=folder)
    places = _run_folders(folder, variants) if folder else {}

    def simulate(group: list[Variant], watcher: Observer, stop: threading.Event) -> list[Any]:
        scenarios = [each.scenario for each in group]
        folders = [places.get(each.label) for each in group]
        return simulate_together(scenarios, study, workers, watcher, folders, stop)

    with (
        worker_pool(study.jobs, study.scheduler, study.trials * len(variants)) as workers,
        _recording(folder, comparison, variants, study.overwrite) if folder else nullcontext(),
        closing(in_groups(variants, study.trials, workers, observer, simulate)) as outcomes,
    ):
        try:
            for variant, outcome in zip(variants, outcomes, strict=True):
                _add(comparison, variant, outcome)
        except InterruptedRunError:
            done = len(comparison.runs) + len(comparison.failures)
            kept = f" What was done is in {folder}." if folder else ""
            raise InterruptedRunError(
                f"Interrupted after {done} of {len(variants)} variants.{kept}"
            ) from None
    return comparison


def load_comparison(folder: str | Path) -> Comparison:
    """Read the folder of a comparison.

    Args:
        folder: What `compare` wrote.

    Example:
        dremnet.compare("example1", ["drem", "nlms"], trials=5, out="both")
        print(dremnet.load_comparison("both").table)
    """
    comparison, folders = read_index(Path(folder))
    comparison.runs.update({label: load_run(run) for label, run in folders.items()})
    return comparison


def read_index(folder: Path) -> tuple[Comparison, dict[str, Path]]:
    """The comparison without its runs, and the folder of each by its label."""
    if not (folder / INDEX).is_file():
        raise InputError(f"{folder} is not a comparison's folder: it has no {INDEX}.")
    try:
        index = json.loads((folder / INDEX).read_text(encoding="utf-8-sig"))
        if index["format"] > FORMAT:
            raise InputError(f"{folder} was written by a newer dremnet. Upgrade to read it.")
        table, folders = index["runs"], {}
        for row in table:
            if not _RUN_FOLDER.fullmatch(name := row.pop("folder")):
                raise ValueError(f"'{name}' is not the name of a run's folder")
            folders[row["label"]] = folder / name
        comparison = Comparison(
            index["name"], index["trials"], {}, index["failures"], table, folder
        )
        return comparison, folders
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{folder / INDEX} is damaged: {error}.") from error


def require_comparable(variants: Sequence[Variant], study: Study) -> None:
    """Find what is wrong with any variant before the first is simulated."""
    require_trials(study.trials)
    for scenario in (variant.scenario for variant in variants):
        require_rereadable(scenario.source.paths())
        require_readable_data(scenario)
        require_record_room(scenario)
        if study.steady and not (scenario.theta and scenario.rounds):
            raise InputError(
                "steady averages the MSE, which needs the scenario's theta and rounds."
            )
        if not 0 <= study.steady <= (scenario.rounds or 0):
            raise InputError(
                f"steady must be 1 to {scenario.rounds:,} rounds, not {study.steady:,}. It counts "
                "the last rounds of the run, over which the MSE is averaged."
            )


def _add(comparison: Comparison, variant: Variant, outcome: Run | DivergenceError) -> None:
    if isinstance(outcome, Run):
        comparison.table.append(_row(variant, outcome))
        comparison.runs[variant.label] = outcome
    else:
        comparison.failures[variant.label] = str(outcome)


def _row(variant: Variant, run: Run) -> dict[str, Any]:
    """A variant's row of the table: its last round's figures, or means over the steady rounds."""
    summary, bound = run.summary, run.summary["cramer_rao"] or math.nan
    figures: dict[str, Any] = {name: float(getattr(run, name)[-1]) for name in CURVES}
    figures["mse_median"] = run.mse_median
    if steady := summary.get("steady"):
        figures |= {name: value for name, value in steady.items() if name in figures}
        last = int(run.rounds[-1])
        rounds = np.unique(np.linspace(last + 1 - steady["rounds"], last, _BOUND_SAMPLES).round())
        bound = float(cramer_rao(run.scenario, rounds.astype(np.int64)).mean())
    figures |= {"cramer_rao": bound, "ratio": figures["mse"] / bound}
    errors = run.scenario.source.prediction_errors(run.scenario.setup(), run.final)
    figures["worst_rmse"] = float(errors.max())
    sent = float(run.messages_sent[-1])
    judged = run.rounds > run.rounds[-1] - (steady["rounds"] if steady else 1)
    metrics: dict[str, Any] = {k: mean_of_known(v[judged]) for k, v in run._metric_curves.items()}
    if summary.get("diverged_trials"):  # The mean of the other trials would flatter the variant.
        figures, metrics = dict.fromkeys(figures) | {"cramer_rao": bound}, dict.fromkeys(metrics)
    return {
        "label": variant.label,
        "rounds": summary["rounds"],
        **json_safe(figures | {"metrics": metrics}),
        "floats_per_message": summary["floats_per_message"],
        "floats_sent": round(summary["floats_per_message"] * sent),
        "bytes_per_message": summary["bytes_per_message"],
        "bytes_sent": round(summary["bytes_per_message"] * sent),
        "seconds": float(run.seconds[-1]) or None,
        "diverged": run.diverged,
        "diverged_trials": len(summary.get("diverged_trials", ())),
        "heavy_tails": (steady or summary).get("heavy_tails", False),
        "trials_for_band": (steady or summary).get("trials_for_band", 0),
        "steady": steady and steady["rounds"],
        "series": variant.series,
        "values": dict(variant.values),
        "settings": settings_used(variant.scenario),
    }


def _run_folders(folder: Path, variants: Sequence[Variant]) -> dict[str, Path]:
    places = {}
    for number, variant in enumerate(variants, 1):
        name = re.sub(r"[^\w.]+", "-", variant.label, flags=re.ASCII)[:60].strip("-.")
        places[variant.label] = folder / f"{number}-{name}"
    return places


@contextmanager
def _recording(
    folder: Path, comparison: Comparison, variants: Sequence[Variant], overwrite: bool
) -> Iterator[None]:
    """Prepare the folder, and write its index however the block ends, even on a full disk."""
    inputs = [path for each in variants for path in each.scenario.source.paths()]
    prepare_folder(folder, overwrite, (INDEX, CURVES_FILE), inputs)
    if files.is_run(folder):
        raise InputError(f"{folder} holds a single run. Choose another --out.")
    private = any(is_measured(each.scenario) for each in variants) and keep_private(folder)
    places, status = _run_folders(folder, variants), "failed"

    def write(name: str, texts: Iterable[str]) -> None:
        with _writing(folder / name), replacing(folder / name, private=private) as file:
            file.writelines(text.encode(errors="replace") for text in texts)

    with closing(FolderLock(folder)) as lock:
        # Remove the runs of an earlier comparison, if its index can be read.
        with suppress(OSError, ValueError, LookupError, TypeError):
            for name in json.loads((folder / INDEX).read_bytes())["folders"]:
                if _RUN_FOLDER.fullmatch(name):
                    remove_run(folder / name, inputs)
        with _writing(folder):
            (folder / CURVES_FILE).unlink(missing_ok=True)
            lock.keep_room(sum(_INDEX_BYTES + 4 * len(label) for label in places))
        try:
            yield
            write(CURVES_FILE, _curves_csv(comparison))
            status = "completed"
        except InterruptedRunError:
            status = "interrupted"
            raise
        except DremnetError as error:
            # A group's outcomes arrive together, so the disk may have runs that were not added.
            for variant, place in zip(variants, places.values(), strict=True):
                is_done = (files.read_summary(place) or {}).get("status") == "completed"
                if is_done and variant.label not in comparison.runs:
                    _add(comparison, variant, load_run(place))
            done = f"{len(comparison.runs)} of {len(variants)} variants that were finished"
            raise type(error)(f"{error} {folder / INDEX} has the {done}.") from None
        finally:
            lock.free_room()
            write(INDEX, [_index_json(comparison, status, places), "\n"])
            if status != "completed":
                with suppress(RunError):  # The runs' own folders have the same numbers.
                    write(CURVES_FILE, _curves_csv(comparison))


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"Cannot write {path}: {error.strerror}. Make room on the disk, or thin the record "
            "with --record-every."
        ) from error


def _index_json(comparison: Comparison, status: str, places: dict[str, Path]) -> str:
    index = {
        "format": FORMAT,
        "name": comparison.name,
        "status": status,
        "trials": comparison.trials,
        "runs": [row | {"folder": places[row["label"]].name} for row in comparison.table],
        "failures": comparison.failures,
        # These include the folders of variants that diverged or were interrupted.
        "folders": [place.name for place in places.values() if place.exists()],
    }
    return json.dumps(index, indent=2, ensure_ascii=False, default=str)


def _curves_csv(comparison: Comparison) -> Iterator[str]:
    headings = ["label", "round", *CURVES, "cramer_rao", "ratio", "floats_sent", "bytes_sent"]
    metrics = metric_columns(comparison.table)
    yield csv_text([list(with_metric_columns(dict.fromkeys(headings), metrics))])
    for label, run in comparison.runs.items():
        with np.errstate(over="ignore"):
            ratio = run.mse / run.cramer_rao
        columns = [run.rounds, *(getattr(run, name) for name in CURVES), run.cramer_rao, ratio]
        for size in (run.summary["floats_per_message"], run.summary["bytes_per_message"]):
            columns.append(np.rint(run.messages_sent * size).astype(np.int64))
        own, lacking = run._metric_curves, np.full(len(run.rounds), np.nan)
        columns += [own.get(name, lacking) for name in metrics]
        rows = zip(*(column.tolist() for column in columns), strict=True)
        yield csv_text([label, *("" if math.isnan(cell) else cell for cell in row)] for row in rows)


def in_groups(
    variants: Sequence[Variant],
    trials: int,
    workers: Workers | None,
    observer: Observer,
    work: Callable[[list[Variant], Observer, threading.Event], list[Outcome]],
) -> Generator[Outcome, None, None]:
    """Call `work` on each group of variants that share batches, and yield outcomes in order."""
    groups = share_batches([variant.scenario for variant in variants], trials)
    waiting: dict[int, Outcome] = {}

    def attempt(group: list[int], watcher: Observer) -> list[Outcome]:
        if stop.is_set():
            raise InterruptedRunError("Interrupted.")
        return work([variants[place] for place in group], watcher, stop)

    # Few trials make a single batch, so it takes several groups at once to occupy the workers.
    at_once = min(workers.size, _MOST_AT_ONCE) if workers else 1
    with stop_requests() as stop, ThreadPoolExecutor(at_once) as threads:
        futures = [threads.submit(attempt, group, Observer()) for group in groups if workers]
        try:
            given = 0
            for number, group in enumerate(groups):
                more = f" and {len(group) - 1} more" if group[1:] else ""
                begun = f"{given + len(waiting) + len(group)} of {len(variants)}"
                observer.notice(f"Simulating {variants[group[0]].label}{more} ({begun}).")
                outcomes = futures[number].result() if futures else attempt(group, observer)
                waiting.update(zip(group, outcomes, strict=True))
                while given in waiting:
                    yield waiting.pop(given)
                    given += 1
        finally:
            stop.set()
