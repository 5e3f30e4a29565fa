"""The functions of the Python API. Each does what the command of the same name does."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from dremnet.coordinator import scenario as scenarios
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.folder import default_folder, read_scenario
from dremnet.coordinator.rounds.injection import Fault, FaultRequest
from dremnet.coordinator.scenario import Scenario, ScenarioLike
from dremnet.coordinator.scenario.overrides import plain
from dremnet.diagnosis import Diagnosis, diagnose
from dremnet.node.common.errors import InputError, warn
from dremnet.node.common.platforms import require_unix
from dremnet.regression.fitting import Fit, fit_of_run
from dremnet.regression.frames import as_files
from dremnet.results import Run, load_run
from dremnet.simulator.simulation import Study, simulate_scenario
from dremnet.workflows.comparing import Comparison, compare_variants
from dremnet.workflows.exporting import export_run, require_exportable
from dremnet.workflows.injecting import change_faults, faults_in_force
from dremnet.workflows.replaying import Replay, replay_folder
from dremnet.workflows.running import Launch, fit_files, run_network
from dremnet.workflows.variants import make_variants
from dremnet.workflows.warnings import (
    WarningObserver,
    load_to_run,
    warn_before_run,
    warn_of_fit,
    warn_of_outcome,
)

if TYPE_CHECKING:
    from dremnet.workflows.stress import Stress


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
    return scenarios.load_scenario(scenario, {**keys, **(changes or {})}, warn)


def run(
    scenario: ScenarioLike,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    keys: str | Path | None = None,
    hosts: str | Sequence[str] | None = None,
    ssh: str | None = None,
    bind: str | None = None,
) -> Run:
    """Run a scenario with one OS process for each sensor, on this machine or on `hosts`.

    Args:
        scenario: Anything that `load_scenario` takes.
        out: The folder for the record. By default it is a new one under runs/.
        overwrite: Replace results that the folder holds already.
        keys: A folder from `dremnet keys`, to encrypt the traffic.
        hosts: The machines for the sensors, as ["north", "south"] or "north=1-2,south=3-8".
        ssh: The command that reaches a host, if it is not plain `ssh`.
        bind: Where the coordinator listens for the hosts, as "HOST:PORT".

    Example:
        run = dremnet.run(dremnet.load_scenario("example1", rounds=50), out="first")
        print(run.final)
    """
    require_unix("dremnet.run")
    loaded = load_to_run(scenario)
    warn_before_run(loaded)
    folder = Path(out) if out else default_folder(loaded.name)
    launch = Launch(overwrite, Path(keys) if keys else None, hosts, ssh, bind)
    run_network(loaded, folder, WarningObserver(), launch)
    result = load_run(folder)
    warn_of_outcome(loaded, result.summary, fit_of_run(result.scenario, result.summary, folder))
    return result


def simulate(
    scenario: ScenarioLike,
    trials: int = 1,
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    keep_going: bool = False,
) -> Run:
    """Compute Monte Carlo trials with no network. The first trial equals `run`.

    Args:
        scenario: Anything that `load_scenario` takes.
        trials: How many times to repeat it, each time with new noise.
        out: The folder for the record. By default none is written.
        overwrite: Replace results that the folder holds already.
        jobs: The number of worker processes. It does not change the result.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
        keep_going: Leave out the trials that overflow, and list them in the summary.

    Example:
        study = dremnet.simulate("example1", trials=100)
        print(study.mse[-1], study.cramer_rao[-1])
    """
    loaded, folder = load_to_run(scenario), Path(out) if out else None
    study = Study(trials, jobs, scheduler, overwrite, keep_going)
    result = simulate_scenario(loaded, study, Observer(), folder)
    warn_of_outcome(loaded, result.summary)
    return result


def check(scenario: ScenarioLike, *, thorough: bool = False) -> Diagnosis:
    """Tell whether a scenario will converge, and how fast, without a run.

    Args:
        scenario: Anything that `load_scenario` takes.
        thorough: Examine more rounds, which takes longer.

    Example:
        print(dremnet.check("example1"))
    """
    return diagnose(load_to_run(scenario), thorough)


def compare(
    scenario: ScenarioLike,
    estimators: Sequence[str] = (),
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    steady: int | None = None,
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
        variants: By label, changes to the scenario. They take the place of its own [variants].
        steady: Judge by the mean MSE of so many of the last rounds.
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
    made = make_variants(load_scenario(scenario), names, vary, warn=warn, named=variants)
    study = Study(trials, jobs, scheduler, overwrite, steady=steady or 0)
    result = compare_variants(made, study, Observer(), Path(out) if out else None)
    warn(*result.warnings())
    return result


def stress(
    scenario: ScenarioLike,
    failures: int = 1,
    *,
    trials: int = 20,
    budget: int = 1000,
    out: str | Path | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
) -> "Stress":
    """Take out each sensor and link in turn, and rank the cases by the MSE of those that remain.

    Args:
        scenario: Anything that `load_scenario` takes.
        failures: How many sensors and links fail together.
        trials: The number of trials of each case.
        budget: With more cases than this, so many are chosen by a search.
        out: The folder for the figure and the worst case's scenario. By default none is written.
        overwrite: Replace results that the folder holds already.
        jobs, scheduler: As for `simulate`.

    Example:
        worst = dremnet.stress(dremnet.load_scenario("example1", rounds=50), trials=5).cases[0]
        print(worst.faults, worst.mse)
    """
    from dremnet.workflows.stress import stress_test  # its libraries are slow to load

    study = Study(trials, jobs, scheduler, overwrite)
    loaded, folder = load_to_run(scenario), Path(out) if out else None
    return stress_test(loaded, failures, budget, study, Observer(), folder)


def report(
    folder: str | Path,
    *,
    out: str | Path | None = None,
    db: bool = False,
    log_rounds: bool | None = None,
) -> Path:
    """Draw the figures of a run or a comparison, and return the path of report.html.

    Args:
        folder: What `run`, `simulate`, `fit` or `compare` wrote.
        out: Where the files go. By default that is the same folder.
        db: Show squared errors in decibels.
        log_rounds: Whether the rounds get a log scale. By default a long run's do.

    Example:
        dremnet.simulate(dremnet.load_scenario("example1", rounds=50), out="drawn")
        print(dremnet.report("drawn", db=True))
    """
    from dremnet.display.report import write_report  # matplotlib is slow to load
    from dremnet.display.report.page import PAGE

    write_report(Path(folder), Path(out or folder), log_rounds, db)
    return Path(out or folder) / PAGE


def fault(folder: str | Path, kind: str, *, duration: int | None = None, **keys: Any) -> Fault:
    """Add a fault to a live run. It returns once the fault is in force.

    Args:
        folder: Where the run writes its record.
        kind: That of one of a scenario's [[faults]].
        duration: For how many rounds. By default it lasts until it is healed.
        **keys: Its other keys.

    Example:
        def split(folder):
            print(dremnet.fault(folder, "partition", groups=[[1, 2]], duration=30).first_round)
    """
    request = _request(add=plain(keys) | {"kind": kind}, duration=duration)
    change = change_faults(Path(folder), request)
    warn(*change.warnings)
    return change.added[0]


def heal(folder: str | Path, number: int | None = None) -> list[Fault]:
    """End a fault of a live run, and return what was ended.

    Args:
        folder: Where the run writes its record.
        number: That of the fault. By default all that are in force end.

    Example:
        def flicker(folder):
            dremnet.heal(folder, dremnet.fault(folder, "cut", links=[[1, 2]]).number)
    """
    request = _request(heal_all=True) if number is None else _request(heal=[number])
    return change_faults(Path(folder), request).healed


def faults(folder: str | Path) -> list[Fault]:
    """The faults that are in force in a live run, scripted or not.

    Args:
        folder: Where the run writes its record.

    Example:
        dremnet.simulate("loss", out="lossy")
        print([fault.text for fault in dremnet.faults("lossy")])
    """
    return faults_in_force(Path(folder))


def _request(**keys: Any) -> FaultRequest:
    try:
        return FaultRequest(**plain(keys))
    except ValidationError as error:
        raise InputError(f"{error.errors()[0]['loc'][0]}: {error.errors()[0]['msg']}.") from None


def replay(
    folder: str | Path, *, export: str | Path | None = None, overwrite: bool = False
) -> Replay:
    """Recompute a recorded run, faults included, and verify each estimate.

    Args:
        folder: What `run` or `simulate` wrote.
        export: A file for a scenario that scripts all that really happened, if the run is verified.
        overwrite: Replace that file.

    Example:
        dremnet.simulate("crash", out="crashed")
        assert dremnet.replay("crashed").ok
    """
    scenario = read_scenario(Path(folder))
    if export:
        require_exportable(scenario, Path(export), overwrite)
    verdict = replay_folder(Path(folder), scenario, Observer())
    if export and verdict.ok:
        export_run(Path(folder), scenario, Path(export))
    return verdict


def fit(
    files: Any,
    y: str | int,
    x: Sequence[str | int],
    *,
    out: str | Path | None = None,
    overwrite: bool = False,
    ssh: str | None = None,
    **source: Any,
) -> Fit:
    """Fit a linear regression by least squares, with one sensor process for each file.

    Args:
        files: The data files or data frames, one for each site. Of a frame, the columns
            that the model uses are saved in `out`.
        y: The column to explain, by name or by number.
        x: The regressors' columns.
        out: The folder for the record. By default it is a new one under runs/.
        overwrite: Replace results that the folder holds already.
        ssh: The command that reaches a host, for files that are named as "HOST:PATH".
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
    with as_files(files, model, folder, overwrite) as paths:
        result = fit_files(paths, model, {}, folder, WarningObserver(), Launch(overwrite, ssh=ssh))
    warn_of_fit(result)
    return result
