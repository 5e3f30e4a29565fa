"""The functions of the Python API. Each does what the command of the same name does."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dremnet.coordinator import scenario as scenarios
from dremnet.coordinator.record.folder import default_folder, read_scenario
from dremnet.coordinator.record.observer import Observer
from dremnet.coordinator.scenario import Scenario, ScenarioLike
from dremnet.diagnosis import Diagnosis, diagnose
from dremnet.results import Run, load_run
from dremnet.simulator.simulation import simulate_scenario
from dremnet.simulator.workers import worker_pool
from dremnet.workflows.comparing import Comparison, compare_variants
from dremnet.workflows.fitting import Fit, fit_scenario, read_fit
from dremnet.workflows.replaying import Replay, replay_folder
from dremnet.workflows.running import run_locally
from dremnet.workflows.variants import make_variants


def load_scenario(
    scenario: ScenarioLike, changes: Mapping[str, Any] | None = None, **keys: Any
) -> Scenario:
    """Check a TOML file, a bundled name, a dictionary or another scenario, with some changes.

    `changes` maps dotted keys to values, and top-level keys may also be keyword arguments:
    `load_scenario("example1", {"estimator.step.gain": 2.2}, rounds=50)`.
    """
    return scenarios.load_scenario(
        scenario, {**keys, **(changes or {})}, warn=lambda text: warnings.warn(text, stacklevel=4)
    )


def run(
    scenario: ScenarioLike,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    keys: str | Path | None = None,
) -> Run:
    """Run one OS process per sensor. The folder is `out`, or else a new one under runs/."""
    loaded = load_scenario(scenario)
    folder = Path(out) if out else default_folder(loaded.name)
    run_locally(loaded, folder, Observer(), overwrite, Path(keys) if keys else None)
    return load_run(folder)


def simulate(
    scenario: ScenarioLike,
    trials: int = 1,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Run:
    """Monte Carlo trials, of which the first equals `run`. It writes a folder only if given one."""
    loaded, folder = load_scenario(scenario), Path(out) if out else None
    with worker_pool(jobs, scheduler) as workers:
        return simulate_scenario(loaded, trials, Observer(), workers, folder, overwrite)


def check(scenario: ScenarioLike, *, thorough: bool = False) -> Diagnosis:
    """Test the paper's Assumption 1 and predict the rate of convergence, without a run."""
    return diagnose(load_scenario(scenario), thorough)


def compare(
    scenario: ScenarioLike,
    estimators: Sequence[str] = (),
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    trials: int = 20,
    out: str | Path | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Comparison:
    """Simulate estimators, or values of dotted keys, on the same noise.

    `compare("example3", ["drem", "least-squares"], {"topology.radius": [1, 3]})` has four runs.
    It writes a folder only if given one.
    """
    names = estimators.split(",") if isinstance(estimators, str) else list(estimators)
    variants = make_variants(
        load_scenario(scenario), names, vary, warn=lambda text: warnings.warn(text, stacklevel=6)
    )
    with worker_pool(jobs, scheduler) as workers:
        folder = Path(out) if out else None
        return compare_variants(variants, trials, Observer(), workers, folder, overwrite)


def replay(folder: str | Path) -> Replay:
    """Recompute a recorded run, faults included, and verify each estimate."""
    return replay_folder(Path(folder), read_scenario(Path(folder)), Observer())


def fit(
    files: Sequence[str | Path],
    y: str | int,
    x: Sequence[str | int],
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    **source: Any,
) -> Fit:
    """Least squares with one process per file. Other keywords are keys of [source]."""
    paths = [files] if isinstance(files, str | Path) else files
    regressors = [x] if isinstance(x, str) else x
    scenario = fit_scenario(paths, {"y": y, "regressors": regressors, **source}, {})
    folder = Path(out) if out else default_folder(scenario.name)
    summary = run_locally(scenario, folder, Observer(), overwrite, restarts=True)
    return read_fit(scenario, summary, folder)
