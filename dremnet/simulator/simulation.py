"""A Monte Carlo simulation with its summary, and its folder if one is wanted."""

import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dremnet.coordinator.metrics.accuracy import kept_trials, mean_curves
from dremnet.coordinator.metrics.divergence import diverged_in, overflow_round, sizes
from dremnet.coordinator.metrics.summary import SimulatedErrors, summarise
from dremnet.coordinator.process.interrupts import InterruptedRunError, stop_requests
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.estimates import table_csv
from dremnet.coordinator.record.events import Details, Event, Observer
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.ownership import prepare_folder
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.record.schema import CURVES, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.dependencies import require_readable_data
from dremnet.node.common.errors import DivergenceError, DremnetError, RunError
from dremnet.node.rounds.round_step import divergence
from dremnet.regression.refusals import require_fittable
from dremnet.results import Run
from dremnet.simulator.batch import TrialBatch
from dremnet.simulator.cluster import worker_pool
from dremnet.simulator.monte_carlo import UnfinishedError, monte_carlo, require_trials
from dremnet.simulator.spread import describe_spread
from dremnet.simulator.totals import Totals
from dremnet.simulator.workers import Workers

_FLOATS_PER_WRITE = 10_000


@dataclass(frozen=True)
class Study:
    """How scenarios are to be simulated."""

    trials: int
    jobs: int = 1
    scheduler: str | None = None
    overwrite: bool = False
    keep_going: bool = False  # leave out the trials that diverge, unless all do
    steady: int = 0  # also average the MSE over so many of the last rounds
    times_rounds: bool = False  # keep the seconds and the MSE of unrecorded rounds too


def simulate_scenario(
    scenario: Scenario,
    study: Study,
    observer: Observer,
    folder: Path | None = None,
    stop: threading.Event | None = None,
) -> Run:
    """Return a completed simulation. Any other ending is recorded, then raised."""
    require_fittable(scenario)
    with worker_pool(study.jobs, study.scheduler, study.trials) as workers:
        (outcome,) = simulate_together([scenario], study, workers, observer, [folder], stop)
    if isinstance(outcome, DivergenceError):
        raise outcome
    return outcome


def simulate_together(
    scenarios: Sequence[Scenario],
    study: Study,
    workers: Workers | None,
    observer: Observer,
    folders: Sequence[Path | None],
    stop: threading.Event | None = None,
) -> list[Run | DivergenceError]:
    """Simulate one group of `share_batches`. If a scenario diverges, the others go on."""
    batch = TrialBatch(
        require_trials(study.trials),
        study.keep_going,
        study.steady,
        study.times_rounds,
        has_ledger=True,
        has_entries=any(folders),
    )
    require_readable_data(scenarios[0])
    outcomes: list[Run | DivergenceError] = []
    with ExitStack() as stack:
        stop = stop or stack.enter_context(stop_requests())
        recorders = [
            stack.enter_context(_open_recorder(folder, scenario, study)) if folder else None
            for scenario, folder in zip(scenarios, folders, strict=True)
        ]
        try:
            began = time.perf_counter()
            every_total, ending = _totals(scenarios, batch, workers, observer, stop)
            for scenario, recorder, totals in zip(scenarios, recorders, every_total, strict=True):
                diverged = _diverged_trials(scenario, totals) if study.keep_going else []
                if len(diverged) == totals.trials:
                    outcomes.append(overflow := _all_diverged(totals))
                    _record_failure(recorder, study, overflow)
                    continue
                if diverged:  # they spoil the sums, so the other trials are run again
                    kept = np.setdiff1d(range(totals.trials), diverged).tolist()
                    again = batch._replace(trials=kept)
                    (totals,), ending = _totals([scenario], again, workers, observer, stop)
                speed = totals.ledger.round / (time.perf_counter() - began)
                more = ending | Summary(trials=totals.trials, rounds_per_second=speed)
                if diverged:
                    more["diverged_trials"] = [trial + 1 for trial in diverged]
                outcomes.append(_finish(scenario, study, totals, more, recorder))
        except DremnetError as error:
            for recorder in recorders[len(outcomes) :]:
                _record_failure(recorder, study, error)
            raise
    for run in outcomes:
        if isinstance(run, Run) and run.status != "completed":
            done = f"after {run.summary['trials']} trials of {run.rounds[-1]} rounds."
            done += f" What was done is in {run.folder}." if run.folder else ""
            if run.status == "interrupted":
                raise InterruptedRunError(f"Interrupted {done}")
            raise RunError(f"{run.summary['reason']} The simulation ended {done}")
    return outcomes


def _totals(
    scenarios: Sequence[Scenario],
    batch: TrialBatch,
    workers: Workers | None,
    observer: Observer,
    stop: threading.Event,
) -> tuple[list[Totals], Summary]:
    """Each scenario's totals, and the part of a summary that says how the simulation ended."""
    try:
        totals = monte_carlo(scenarios, batch, workers, observer, stop)
    except UnfinishedError as error:
        return error.totals, Summary(status="failed", reason=str(error))
    except DivergenceError as error:
        if len(batch.trials) == 1:
            raise
        raise DivergenceError(f"{error} --keep-going leaves out the trials that do so.") from None
    return totals, Summary(status="interrupted" if stop.is_set() else "completed")


@np.errstate(all="ignore")
def _diverged_trials(scenario: Scenario, totals: Totals) -> list[int]:
    """The trials that overflowed and, if there are any, those that were on their way to it."""
    sizes, last = np.sqrt(np.concatenate(totals.by_trial)[:, 0]), totals.rounds[-1:]
    diverged = set(totals.overflows)
    if scenario.theta:
        diverged |= set(np.flatnonzero(~np.isfinite(sizes)).tolist())

    def is_far(size: float) -> bool:
        history = [(last, np.array([size]))]
        return bool(diverged_in(scenario, last[0], size, totals.estimates[-1], lambda: history))

    if diverged and scenario.theta:
        diverged |= {t for t, size in enumerate(sizes) if t not in diverged and is_far(size)}
    return sorted(diverged)


def _all_diverged(totals: Totals) -> DivergenceError:
    """The error of the trial that overflowed first, for a study in which all did."""
    beyond = totals.rounds[~np.isfinite(totals.errors[totals.is_recorded, 0])].tolist()
    errors = list(totals.overflows.values()) or [divergence(min([*beyond, totals.rounds[-1]]))]
    first = min(errors, key=lambda error: overflow_round(str(error)) or 0)
    every = f" All {totals.trials:,} trials diverged." if totals.trials > 1 else ""
    return DivergenceError(f"{first}{every}")


def _finish(
    scenario: Scenario, study: Study, totals: Totals, more: Summary, recorder: Recorder | None
) -> Run:
    """Turn the `totals` into means, in place, and record them. `more` is added to the summary."""
    rounds, means, by_sensor = totals.rounds, totals.estimates, totals.sensor_errors
    means /= totals.trials
    by_sensor /= totals.trials
    sampled, traffic = mean_curves(totals.errors.T, totals.trials), totals.traffic / totals.trials
    curves = {name: values[totals.is_recorded] for name, values in sampled.items()}
    steady = study.steady if more["status"] == "completed" else 0
    spread, is_withheld = describe_spread(scenario, totals, steady)
    for edge in ("mse_low", "mse_high"):
        curves[edge] = np.where(is_withheld, np.nan, curves[edge])
    size = np.sqrt(curves["mse"]) if scenario.theta else sizes(scenario, rounds, means)
    errors = SimulatedErrors(rounds, curves, by_sensor[-1], size)
    run = Run(
        scenario,
        summarise(scenario, more["status"], totals.ledger, means[-1], errors, more | spread),
        rounds,
        means,
        **curves,
        events=_crash_events(totals.ledger),
        folder=recorder.folder if recorder else None,
        mse_by_sensor=by_sensor,
        trial_mse=np.concatenate(totals.by_trial)[:, 0].copy(),
        metrics=totals.mean_metrics(),
        _traffic=traffic[totals.is_recorded],
        _timeline=np.column_stack([traffic[:, 1], sampled["mse"]]) if study.times_rounds else None,
    )
    if recorder:
        _record(recorder, run, totals)
    return run


def _crash_events(ledger: Ledger) -> list[Event]:
    events = []
    for outage in ledger.outages:
        node, first, back = outage["node"], outage["first_round"], outage["last_round"] + 1
        events.append(Event(event="lost", round=first, node=node, reason=outage["reason"]))
        if back <= ledger.round:
            events.append(Event(event="rejoined", round=back, node=node))
    return sorted(events, key=lambda event: event["round"])


def _open_recorder(folder: Path, scenario: Scenario, study: Study) -> closing[Recorder]:
    prepare_folder(folder, study.overwrite, inputs=scenario.source.paths())
    return closing(Recorder(folder, scenario, Observer(), durable=False))


def _record_failure(recorder: Recorder | None, study: Study, error: DremnetError) -> None:
    if recorder:
        nothing = Ledger(recorder.scenario.sensors), recorder.scenario.initial_estimates()
        more = Summary(trials=study.trials, reason=str(error))
        recorder.finish(summarise(recorder.scenario, "failed", *nothing, more=more))


def _record(recorder: Recorder, run: Run, totals: Totals) -> None:
    # Errors are written first, as a reader that lacks them computes those of the mean estimate.
    has_spread = run.scenario.theta and totals.trials > 1
    if run.scenario.theta:
        curves = {name: getattr(run, name) for name in CURVES}
        recorder.write(files.ERRORS, table_csv("round", run.rounds, curves))
    if has_spread:
        sensors = {f"sensor_{i}": column for i, column in enumerate(run.mse_by_sensor.T, 1)}
        recorder.write(files.SENSOR_MSE, table_csv("round", run.rounds, sensors))
    recorder.ledger = totals.ledger
    places = {k: place for place, k in enumerate(run.rounds.tolist())}
    for count, entry in enumerate(totals.entries):
        if (place := places.get(entry["round"])) is None:
            recorder.add(entry, None, notable=True)
        else:
            metrics = {name: values[place] for name, values in run.metrics.items()}
            recorder.add(entry, run.estimates[place], notable=True, metrics=metrics)
        if count % max(_FLOATS_PER_WRITE // run.final.size, 1) == 0:
            recorder.flush()
    recorder.flush_last_round()
    for event in run.events:
        details = Details(node=event["node"])
        if "reason" in event:
            details["reason"] = event["reason"]
        recorder.event(event["event"], event["round"], **details)
    traffic = {"messages_sent": run.messages_sent, "seconds": run.seconds}
    recorder.write(files.TRAFFIC, table_csv("round", run.rounds, traffic))
    if has_spread:
        numbers = np.array(kept_trials(run.summary)) + 1
        recorder.write(files.TRIAL_MSE, table_csv("trial", numbers, {"mse": run.trial_mse}))
    recorder.finish(run.summary)
