"""A Monte Carlo simulation with its summary, and its folder if one is wanted."""

import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from dremnet.coordinator.metrics.band import describe_trials
from dremnet.coordinator.metrics.divergence import sizes
from dremnet.coordinator.metrics.summary import Errors, summarise
from dremnet.coordinator.process.interrupts import InterruptedRunError, stop_requests
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.estimates import spread_files, table_csv
from dremnet.coordinator.record.events import Details, Event, Observer
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.recorder import Recorder, prepare_folder
from dremnet.coordinator.record.schema import CURVES, Status, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.dependencies import require_readable_data
from dremnet.node.common.errors import DremnetError, RunError
from dremnet.results import Run
from dremnet.simulator.monte_carlo import UnfinishedError, monte_carlo
from dremnet.simulator.totals import Totals
from dremnet.simulator.workers import Workers


def simulate_scenario(
    scenario: Scenario,
    trials: int,
    observer: Observer,
    workers: Workers | None = None,
    folder: Path | None = None,
    overwrite: bool = False,
    stop: threading.Event | None = None,
) -> Run:
    """Return a completed simulation. Any other ending is recorded, then raised."""
    require_readable_data(scenario)
    with ExitStack() as stack:
        stop, recorder = stop or stack.enter_context(stop_requests()), None
        if folder:
            prepare_folder(folder, overwrite)
            recorder = Recorder(folder, scenario, Observer(), durable=False)
            stack.enter_context(closing(recorder))
        try:
            run, summary = _simulate(scenario, trials, observer, workers, stop, recorder)
        except DremnetError as error:
            if recorder:
                nothing = Ledger(scenario.sensors), scenario.initial_estimates()
                more = Summary(trials=trials, reason=str(error))
                recorder.finish(summarise(scenario, "failed", *nothing, more=more))
            raise
        if recorder:
            recorder.finish(summary)
    done = f"after {summary['trials']} trials of {run.rounds[-1]} rounds."
    done += f" What was done is in {folder}." if folder else ""
    if run.status == "interrupted":
        raise InterruptedRunError(f"Interrupted {done}")
    if run.status == "failed":
        raise RunError(f"{summary['reason']} The simulation ended {done}")
    return run


def _simulate(
    scenario: Scenario,
    trials: int,
    observer: Observer,
    workers: Workers | None,
    stop: threading.Event,
    recorder: Recorder | None,
) -> tuple[Run, Summary]:
    began = time.perf_counter()
    try:
        totals, more = monte_carlo(scenario, trials, workers, observer, stop), Summary()
        status: Status = "interrupted" if stop.is_set() else "completed"
    except UnfinishedError as error:
        totals, more, status = error.totals, Summary(reason=str(error)), "failed"
    totals.ledger.seconds = time.perf_counter() - began
    means, curves, by_sensor = totals.estimates, totals.curves(), totals.sensor_errors
    means /= totals.trials
    by_sensor /= totals.trials
    trial_mse = np.array(totals.trial_mse)
    more |= Summary(trials=totals.trials) | describe_trials(trial_mse)
    size = np.sqrt(curves["mse"]) if scenario.theta else sizes(scenario, totals.rounds, means)
    errors = Errors(totals.rounds, curves, by_sensor[-1], size)
    summary = summarise(scenario, status, totals.ledger, means[-1], errors, more)
    run = Run(
        scenario,
        summary,
        totals.rounds,
        means,
        **curves,
        events=_crash_events(totals.ledger),
        folder=recorder.folder if recorder else None,
        mse_by_sensor=by_sensor,
        trial_mse=trial_mse,
    )
    if recorder:
        _record(recorder, run, totals)
    return run, summary


def _crash_events(ledger: Ledger) -> list[Event]:
    events = []
    for outage in ledger.outages:
        node, back = outage["node"], outage["last_round"] + 1
        events.append(
            Event(event="lost", round=outage["first_round"], node=node, reason=outage["reason"])
        )
        if back <= ledger.round:
            events.append(Event(event="rejoined", round=back, node=node))
    return sorted(events, key=lambda event: event["round"])


def _record(recorder: Recorder, run: Run, totals: Totals) -> None:
    recorder.ledger = totals.ledger
    by_round = dict(zip(run.rounds.tolist(), run.estimates, strict=True))
    for entry in totals.entries:
        recorder.add(entry, by_round.get(entry["round"]), notable=True)
        recorder.flush()
    recorder.flush_last_round()
    for event in run.events:
        details = Details(node=event["node"])
        if "reason" in event:
            details["reason"] = event["reason"]
        recorder.event(event["event"], event["round"], **details)
    if run.scenario.theta:
        curves = {name: getattr(run, name) for name in CURVES}
        recorder.write(files.ERRORS, table_csv("round", run.rounds, curves))
        if totals.trials > 1:
            for name, text in spread_files(run.rounds, run.mse_by_sensor, run.trial_mse).items():
                recorder.write(name, text)
