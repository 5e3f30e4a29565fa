"""The functions of the Python API. Each does what the command of the same name does."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dremnet.coordinator import scenario as scenarios
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.folder import default_folder, read_scenario
from dremnet.coordinator.scenario import Scenario, ScenarioLike
from dremnet.diagnosis import Diagnosis, diagnose
from dremnet.node.common.platforms import require_unix
from dremnet.regression.fitting import Fit, read_fit, write_table
from dremnet.regression.frames import as_files
from dremnet.regression.scenario import fit_scenario
from dremnet.results import Run, load_run
from dremnet.simulator.monte_carlo import worker_pool
from dremnet.simulator.simulation import simulate_scenario
from dremnet.workflows.comparing import Comparison, compare_variants
from dremnet.workflows.replaying import Replay, replay_folder
from dremnet.workflows.running import fit_locally, run_locally
from dremnet.workflows.variants import make_variants


def load_scenario(
    scenario: ScenarioLike, changes: Mapping[str, Any] | None = None, **keys: Any
) -> Scenario:
    """Read and check a scenario, with some changes.

    Args:
        scenario: A bundled name, the path of a TOML file, a dictionary or another `Scenario`.
        changes: New values by dotted key. None removes a key.
        **keys: New values of top-level keys.

    Example:
        scenario = dremnet.load_scenario("example1", {"estimator.step.gain": 2.2}, rounds=50)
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
    """Run a scenario on this machine, with one OS process per sensor.

    Args:
        scenario: Anything that `load_scenario` takes.
        out: The folder for the record. By default it is a new one under runs/.
        overwrite: Replace results that the folder holds already.
        keys: A folder from `dremnet keys`, to encrypt the traffic.

    Example:
        run = dremnet.run(dremnet.load_scenario("example1", rounds=50), out="first")
        print(run.final)
    """
    require_unix("dremnet.run")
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
    """Compute Monte Carlo trials with no network. The first trial equals `run`.

    Args:
        scenario: Anything that `load_scenario` takes.
        trials: How many times to repeat it, each time with new noise.
        out: The folder for the record. By default none is written.
        overwrite: Replace results that the folder holds already.
        jobs: The number of worker processes. It does not change the result.
        scheduler: The address of a Dask scheduler, whose workers are used instead.

    Example:
        study = dremnet.simulate("example1", trials=100)
        print(study.mse[-1], study.cramer_rao[-1])
    """
    loaded, folder = load_scenario(scenario), Path(out) if out else None
    with worker_pool(jobs, scheduler) as workers:
        return simulate_scenario(loaded, trials, Observer(), workers, folder, overwrite)


def check(scenario: ScenarioLike, *, thorough: bool = False) -> Diagnosis:
    """Tell whether a scenario will converge, and how fast, without a run.

    Args:
        scenario: Anything that `load_scenario` takes.
        thorough: Examine more rounds, which takes longer.

    Example:
        print(dremnet.check("example1"))
    """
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
    """Simulate estimators, or values of any keys, on the same noise.

    Args:
        scenario: Anything that `load_scenario` takes.
        estimators: Their names, which may be kinds of your own.
        vary: The values to try, by dotted key. Each combination is simulated.
        trials: The number of trials of each variant.
        out: The folder for the record. By default none is written.
        overwrite: Replace results that the folder holds already.
        jobs: The number of worker processes. It does not change the result.
        scheduler: The address of a Dask scheduler, whose workers are used instead.

    Example:
        four = dremnet.compare("example1", ["drem", "nlms"], {"estimator.step.gain": [1, 2]})
        print({label: run.mse[-1] for label, run in four.runs.items()})
    """
    names = estimators.split(",") if isinstance(estimators, str) else list(estimators)
    variants = make_variants(
        load_scenario(scenario), names, vary, warn=lambda text: warnings.warn(text, stacklevel=6)
    )
    with worker_pool(jobs, scheduler) as workers:
        folder = Path(out) if out else None
        return compare_variants(variants, trials, Observer(), workers, folder, overwrite)


def replay(folder: str | Path) -> Replay:
    """Recompute a recorded run, faults included, and verify each estimate.

    Args:
        folder: What `run` or `simulate` wrote.

    Example:
        dremnet.simulate("crash", out="crashed")
        assert dremnet.replay("crashed").ok
    """
    return replay_folder(Path(folder), read_scenario(Path(folder)), Observer())


def fit(
    files: Any,
    y: str | int,
    x: Sequence[str | int],
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    **source: Any,
) -> Fit:
    """Fit a linear regression by least squares, with one sensor process for each file.

    Args:
        files: The data files or data frames, one for each site. Frames are saved in `out`.
        y: The column to explain, by name or by number.
        x: The regressors' columns.
        out: The folder for the record. By default it is a new one under runs/.
        overwrite: Replace results that the folder holds already.
        **source: Keys of a scenario's [source] table, such as `intercept=False`,
            `errors="correlated"`, `per_site=["intercept"]` or `where={"parameter": "o3"}`.

    Example:
        # after `dremnet sample sites`
        fit = dremnet.fit(sorted(Path("sites").glob("*.csv")), "ozone", ["temperature", "wind"])
        print(fit.names, fit.coefficients)
    """
    require_unix("dremnet.fit")
    folder = Path(out) if out else default_folder("fit")
    model = {"y": y, "regressors": [x] if isinstance(x, str) else x, **source}
    scenario = fit_scenario(as_files(files, folder, overwrite), model, {})
    summary = fit_locally(scenario, folder, Observer(), overwrite)
    return write_table(read_fit(scenario, summary, folder))
