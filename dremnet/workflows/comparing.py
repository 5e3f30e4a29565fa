"""Simulations side by side, and their folder: comparison.json, comparison.csv and one run each."""

import codecs
import csv
import json
import math
import re
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.metrics.accuracy import prediction_errors
from dremnet.coordinator.metrics.band import HEAVY_TAILS
from dremnet.coordinator.metrics.divergence import divergence_text
from dremnet.coordinator.process.interrupts import InterruptedRunError, stop_requests
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.recorder import RUN_FILES, prepare_folder
from dremnet.coordinator.record.schema import CURVES
from dremnet.coordinator.scenario.dependencies import data_files, require_readable_data
from dremnet.frames import data_frame, html_table
from dremnet.node.common.errors import DivergenceError, InputError, RunError
from dremnet.node.common.files import replacing
from dremnet.node.rounds.round_step import divergence
from dremnet.node.sources.files import require_rereadable
from dremnet.results import Run, load_run
from dremnet.simulator.simulation import simulate_scenario
from dremnet.simulator.workers import Workers
from dremnet.workflows.variants import Variant

FORMAT = 1
INDEX = "comparison.json"
CURVES_FILE = "comparison.csv"
_SHOWN = ("label", "mse", "mse_low", "mse_high", "mse_median", "ratio", "worst_rmse", "bytes_sent")
_RUN_FOLDER = re.compile(r"\d+-[\w.-]*")
_MOST_AT_ONCE = 16  # each holds its record in this process


@dataclass(frozen=True, eq=False)
class Comparison:
    """Simulations of several variants of a scenario, on the same noise.

    Attributes:
        name: The scenario's name.
        trials: The number of trials of each variant.
        runs: Each variant's `Run` by its label, in the order asked for.
        failures: By label, why a variant has no run.
        table: A dictionary for each run, with the figures of its last round.
        folder: Where the record is, if one was written.

    Example:
        comparison = dremnet.compare("example1", ["drem", "nlms"], trials=5)
        print({label: run.mse[-1] for label, run in comparison.runs.items()})
    """

    name: str
    trials: int
    runs: dict[str, Run] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)  # label → why it has no run
    table: list[dict[str, Any]] = field(default_factory=list, repr=False)  # each run's last round
    folder: Path | None = None

    def to_pandas(self) -> Any:
        """`table` as a data frame, by label. It needs pandas.

        Example:
            print(dremnet.compare("example1", ["drem", "nlms"], trials=5).to_pandas()["mse"])
        """
        return data_frame(self._columns(*(self.table[0] if self.table else ["label"])), "label")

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
            if row.get("diverged"):
                found.append(f"{row['label']}: {divergence_text(row['diverged'])}")
            elif row.get("heavy_tails"):
                found.append(f"{row['label']}: {HEAVY_TAILS}")
        return found + [f"{label}: {reason}" for label, reason in self.failures.items()]

    def _columns(self, *keys: str) -> dict[str, list[Any]]:
        return {key: [row.get(key) for row in self.table] for key in keys}


def compare_variants(
    variants: Sequence[Variant],
    trials: int,
    observer: Observer,
    workers: Workers | None = None,
    folder: Path | None = None,
    overwrite: bool = False,
) -> Comparison:
    """Noise and faults depend on the seed and the trial alone, so all variants meet the same.

    One that diverges is a result like any other, and the rest go on.
    """
    _require_repeatable(variants, trials)
    comparison = Comparison(variants[0].scenario.name, trials, folder=folder)
    if folder:
        prepare_folder(folder, overwrite, (INDEX, CURVES_FILE))
        if (folder / files.SCENARIO).exists():
            raise InputError(f"{folder} holds a single run. Choose another --out.")
        _remove_former_runs(folder)
    names = [_folder_name(number, label) for number, (label, _) in enumerate(variants, 1)]
    places = [folder and folder / name for name in names]
    status = "failed"
    try:
        with closing(simulate_each(variants, places, trials, observer, workers, overwrite)) as each:
            for label, outcome in each:
                if isinstance(outcome, Run):
                    comparison.table.append(_last_round(label, outcome))
                    comparison.runs[label] = outcome
                else:
                    comparison.failures[label] = str(outcome)
        status = "completed"
    except InterruptedRunError:
        status, done = "interrupted", len(comparison.runs) + len(comparison.failures)
        kept = f" What was done is in {folder}." if folder else ""
        raise InterruptedRunError(
            f"Interrupted after {done} of {len(variants)} variants.{kept}"
        ) from None
    finally:
        if folder:
            _write(comparison, folder, status, [n for n in names if (folder / n).exists()])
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


def _require_repeatable(variants: Sequence[Variant], trials: int) -> None:
    if trials < 1:
        raise InputError(f"trials must be at least 1, not {trials}.")
    for _, scenario in variants:
        require_rereadable(data_files(scenario))
        require_readable_data(scenario)


def _last_round(label: str, run: Run) -> dict[str, Any]:
    summary = run.summary
    figures = {name: float(getattr(run, name)[-1]) for name in CURVES}
    bound = summary["cramer_rao"] or math.nan
    figures |= {"mse_median": run.mse_median, "cramer_rao": bound, "ratio": figures["mse"] / bound}
    figures["worst_rmse"] = float(prediction_errors(run.scenario, run.final).max())
    return {
        "label": label,
        "rounds": summary["rounds"],
        **{name: value if math.isfinite(value) else None for name, value in figures.items()},
        "floats_per_message": summary["floats_per_message"],
        "floats_sent": summary["floats_per_message"] * summary["messages"]["sent"],
        "bytes_per_message": summary["bytes_per_message"],
        "bytes_sent": summary["bytes_per_message"] * summary["messages"]["sent"],
        "diverged": run.diverged,
        "heavy_tails": summary.get("heavy_tails", False),
    }


def _folder_name(number: int, label: str) -> str:
    return f"{number}-" + re.sub(r"[^\w.]+", "-", label, flags=re.ASCII)[:60].strip("-.")


def _remove_former_runs(folder: Path) -> None:
    """Only the files that a comparison wrote, so whatever else is kept there stays."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        former = json.loads((folder / INDEX).read_bytes())["folders"]
        for run in (folder / name for name in former if _RUN_FOLDER.fullmatch(name)):
            for name in RUN_FILES:
                (run / name).unlink(missing_ok=True)
            with suppress(OSError):
                run.rmdir()


def _write(comparison: Comparison, folder: Path, status: str, begun: list[str]) -> None:
    rows = []
    with replacing(folder / CURVES_FILE) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file, "replace"), lineterminator="\n")
        writer.writerow(
            ["label", "round", *CURVES, "cramer_rao", "ratio", "floats_sent", "bytes_sent"]
        )
        for row, (label, run) in zip(comparison.table, comparison.runs.items(), strict=True):
            assert run.folder
            rows.append(row | {"folder": run.folder.name})
            writer.writerows([label, *cells] for cells in _curves(run, run.folder))
    index = {"format": FORMAT, "name": comparison.name, "status": status}
    index |= {"trials": comparison.trials, "runs": rows, "failures": comparison.failures}
    index["folders"] = begun  # with those of variants that diverged or were interrupted
    with replacing(folder / INDEX) as file:
        file.write(json.dumps(index, indent=2, ensure_ascii=False).encode(errors="replace") + b"\n")


def _curves(run: Run, folder: Path) -> Iterator[list[Any]]:
    entries = (entry for entry, _ in files.read_objects(folder / files.ROUNDS))
    sent = {entry["round"]: entry.get("sent", 0) for entry in entries}
    columns = [getattr(run, name) for name in CURVES]
    with np.errstate(over="ignore"):
        columns += [run.cramer_rao, run.mse / run.cramer_rao]
    for k, row in zip(run.rounds.tolist(), np.column_stack(columns).tolist(), strict=True):
        sizes = run.summary["floats_per_message"], run.summary["bytes_per_message"]
        yield [
            k,
            *("" if math.isnan(value) else value for value in row),
            *(sent.get(k, 0) * size for size in sizes),
        ]


def simulate_each(
    variants: Sequence[Variant],
    folders: Sequence[Path | None],
    trials: int,
    observer: Observer,
    workers: Workers | None,
    overwrite: bool,
) -> Generator[tuple[str, Run | RunError], None, None]:
    """Each label in order, with its run or with how it diverged."""

    def simulate(index: int, watcher: Observer) -> Run | RunError:
        if stop.is_set():
            raise InterruptedRunError("Interrupted.")
        scenario, folder = variants[index].scenario, folders[index]
        try:
            run = simulate_scenario(scenario, trials, watcher, workers, folder, overwrite, stop)
        except DivergenceError as error:
            return error
        beyond = run.rounds[np.isinf(run.mse)]
        return divergence(beyond[0]) if np.isinf(run.mse[-1]) else run

    # Few trials make a single batch, so it takes several variants at once to occupy the workers.
    at_once = min(workers.size, _MOST_AT_ONCE) if workers else 1
    with stop_requests() as stop, ThreadPoolExecutor(at_once) as threads:
        ahead = range(len(variants)) if workers else ()
        futures = [threads.submit(simulate, index, Observer()) for index in ahead]
        try:
            for index, (label, _) in enumerate(variants):
                observer.notice(f"Simulating {label} ({index + 1} of {len(variants)}).")
                yield label, futures[index].result() if futures else simulate(index, observer)
        finally:
            stop.set()
