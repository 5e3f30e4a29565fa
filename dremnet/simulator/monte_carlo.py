"""Many trials, in batches, so that memory does not grow with their number."""

import math
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice

from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.dependencies import hand_over
from dremnet.node.common.errors import InputError, RunError
from dremnet.simulator.batch import run_batch, run_batch_elsewhere
from dremnet.simulator.engine import Jitter
from dremnet.simulator.totals import Totals
from dremnet.simulator.workers import Workers, WorkersLostError, local_workers

MAX_RECORDED_FLOATS = 250_000_000
_BATCH_FLOATS = 1 << 19
_BATCH_TRIALS = 500
_WORTH_HALVING = 1 << 14  # floats; below this, half a batch takes nearly as long as the whole
_LOOK_SECONDS = 0.1


class UnfinishedError(RunError):
    """The workers were lost after some trials."""

    def __init__(self, reason: str, totals: Totals) -> None:
        super().__init__(reason)
        self.totals = totals


def monte_carlo(
    scenario: Scenario,
    trials: int,
    workers: Workers | None = None,
    observer: Observer | None = None,
    stop: threading.Event | None = None,
    jitter: Jitter | None = None,
) -> Totals:
    """Workers have no say in the batches, which are summed in order, so they change nothing.

    If `stop` is set, the result holds the batches finished by then, or part of the first.
    `jitter` is for batches that are done here.
    """
    if trials < 1:
        raise InputError(f"trials must be at least 1, not {trials}.")
    _require_room(scenario)
    observer, stop = observer or Observer(), stop or threading.Event()
    batches = _batches(scenario, trials)

    def here(batch: range) -> Totals:
        def carry_on(k: int) -> bool:
            rounds = scenario.rounds
            done = (batch.start * rounds + len(batch) * k) // trials if rounds else k
            observer.progress(done, rounds)
            return not stop.is_set()

        return run_batch(scenario, batch, carry_on, jitter)

    totals = None
    if scenario.rounds is None:
        # Data decides how long the first trial lasts, and the others last as long.
        totals = here(next(batches))
        scenario = load_scenario(scenario, {"rounds": max(totals.ledger.round, 1)})
    parts = _elsewhere(scenario, batches, workers, stop) if workers else map(here, batches)
    try:
        for part in parts:
            if totals is None:
                totals = part
            elif not stop.is_set():
                totals.add(part)
            if stop.is_set():
                break
            observer.progress(totals.trials * totals.ledger.round // trials, scenario.rounds)
    except WorkersLostError as error:
        if not stop.is_set():
            raise (UnfinishedError(str(error), totals) if totals else error) from None
    return totals or here(range(1))


def _elsewhere(
    scenario: Scenario, batches: Iterator[range], workers: Workers, stop: threading.Event
) -> Iterator[Totals]:
    call = run_batch_elsewhere, scenario.resolved, hand_over(scenario, with_topology=True)
    futures = deque(workers.submit(*call, batch) for batch in islice(batches, 2 * workers.size))
    while futures and not stop.is_set():
        with suppress(TimeoutError):
            part = futures[0].result(_LOOK_SECONDS)
            futures.popleft()
            futures.extend(workers.submit(*call, batch) for batch in islice(batches, 1))
            yield part


def _batches(scenario: Scenario, trials: int) -> Iterator[range]:
    """Of equal size, and even in number, so that two workers end together."""
    if scenario.graphs_differ_by_trial:  # the trials of a batch share their graphs
        return (range(trial, trial + 1) for trial in range(trials))
    slots = len(scenario.make_topology().graph(1).senders)
    width = scenario.round_step().layout.floats
    floats = slots * width + scenario.sensors * (
        scenario.dimension**2 + scenario.longest_delay * width
    )
    count = math.ceil(trials / max(1, min(_BATCH_TRIALS, _BATCH_FLOATS // floats)))
    if trials * floats >= _WORTH_HALVING:
        count = min(count + count % 2, trials)
    return (range(trials * i // count, trials * (i + 1) // count) for i in range(count))


def _require_room(scenario: Scenario) -> None:
    floats = (scenario.rounds or 0) // scenario.record_every * scenario.sensors * scenario.dimension
    if floats > MAX_RECORDED_FLOATS:
        raise InputError(
            f"The record would hold {floats:,} numbers, and a simulation's limit is "
            f"{MAX_RECORDED_FLOATS:,}. Thin it with --record-every."
        )


@contextmanager
def worker_pool(jobs: int = 1, scheduler: str | None = None) -> Iterator[Workers | None]:
    """None stands for this process alone."""
    if jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}.")
    if scheduler and jobs > 1:
        raise InputError("Give --jobs or --scheduler, not both.")
    if scheduler:
        from dremnet.simulator.cluster import cluster_workers

        with cluster_workers(scheduler) as workers:
            yield workers
    elif jobs > 1:
        with local_workers(jobs) as workers:
            yield workers
    else:
        yield None
