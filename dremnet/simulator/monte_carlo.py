"""Many trials, in batches, so that memory does not grow with their number."""

import math
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice

from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.coordinator.scenario.dependencies import hand_over
from dremnet.coordinator.scenario.section import MAX_ROUNDS
from dremnet.coordinator.scenario.topology import Weighed
from dremnet.node.common.errors import InputError, RunError
from dremnet.simulator.batch import TrialBatch, run_batch, run_batch_elsewhere
from dremnet.simulator.engine import Jitter
from dremnet.simulator.totals import Totals
from dremnet.simulator.workers import Workers, WorkersLostError

MAX_RECORDED_FLOATS = 250_000_000
MAX_TRIALS = 100_000_000
_SHARED_RECORD_FLOATS = 1 << 24  # at most, in the records of the scenarios that share a batch
_MOST_AT_ONCE = 48  # No more scenarios share a batch, as each has files open.
_BATCH_FLOATS = 1 << 19  # at most, in one round of a batch of several trials
_BATCH_TRIALS = 500
_WORTH_HALVING = 1 << 14  # With fewer floats, half a batch takes nearly as long as the whole.
_LOOK_SECONDS = 0.1  # between looks at `stop`, while the workers are busy


class UnfinishedError(RunError):
    """The workers were lost after some trials."""

    def __init__(self, reason: str, totals: list[Totals]) -> None:
        super().__init__(reason)
        self.totals = totals


def monte_carlo(
    scenarios: Sequence[Scenario],
    study: TrialBatch,
    workers: Workers | None = None,
    observer: Observer | None = None,
    stop: threading.Event | None = None,
    jitter: Jitter | None = None,
) -> list[Totals]:
    """All trials of the `study`, for each of some scenarios that `share_batches` has grouped.

    Workers have no say in the batches, which are summed in order, so they change nothing.
    If `stop` is set, the result holds the batches finished by then, or part of the first.
    `jitter` is for batches that are done here.
    """
    require_record_room(scenarios[0])
    observer, stop = observer or Observer(), stop or threading.Event()
    batches, trials = _batches(scenarios[0], study), len(study.trials)
    totals: list[Totals] = []

    def here(batch: TrialBatch) -> list[Totals]:
        before, rounds = totals[0].trials if totals else 0, scenarios[0].rounds

        def carry_on(k: int) -> bool:
            done = (before * rounds + len(batch.trials) * k) // trials if rounds else k
            observer.progress(done, rounds)
            return not stop.is_set()

        return run_batch(scenarios, batch, carry_on, jitter)

    if scenarios[0].rounds is None:
        # Data decides how long the first trial lasts, and the others last as long.
        totals = here(next(batches))
        scenarios = [load_scenario(scenarios[0], {"rounds": int(totals[0].rounds[-1])})]
    results = _elsewhere(scenarios, batches, workers, stop) if workers else map(here, batches)
    try:
        for parts in results:
            if totals and not stop.is_set():
                for total, part in zip(totals, parts, strict=True):
                    total.add(part)
            totals = totals or parts
            if stop.is_set():
                break
            done = totals[0].trials * totals[0].ledger.round // trials
            observer.progress(done, scenarios[0].rounds)
    except WorkersLostError as error:
        if not stop.is_set():
            raise (UnfinishedError(str(error), totals) if totals else error) from None
    # If it was stopped before any worker had finished, the start of one trial is the result.
    return totals or here(study._replace(trials=study.trials[:1]))


def require_trials(trials: int) -> range:
    if not 1 <= trials <= MAX_TRIALS:
        limit = f"at most {MAX_TRIALS:,}" if trials > 0 else "at least 1"
        raise InputError(f"trials must be {limit}, not {trials:,}.")
    return range(trials)


def share_batches(scenarios: Sequence[Scenario], trials: int) -> list[list[int]]:
    """Group the scenarios that can share batches, as only their plans differ. Returns indices."""
    groups: list[list[int]] = []
    unfilled: dict[str, list[int]] = {}
    for place, scenario in enumerate(scenarios):
        # Only the faults that sensors act out must agree, as the others just change the plans.
        common = scenario.resolved | {"faults": scenario.settings_table()["faults"], "name": None}
        key = repr(common)
        group = unfilled.setdefault(key, [])
        if not group:
            groups.append(group)
        group.append(place)
        # With `among`, the graph may be laid anew over the sensors that the faults leave up.
        is_relaid = isinstance(scenario.topology, Weighed) and scenario.topology.among
        count, capacity = _divide(scenario, trials)
        room = capacity // math.ceil(trials / count)
        kept = (scenario.rounds or MAX_ROUNDS) // scenario.record_every * scenario.sensors
        room = min(room, _MOST_AT_ONCE, _SHARED_RECORD_FLOATS // (1 + kept * scenario.dimension))
        has_own_graphs = scenario.graphs_differ_by_trial or is_relaid
        if has_own_graphs or scenario.rounds is None or len(group) >= room:
            del unfilled[key]
    return groups


def _elsewhere(
    scenarios: Sequence[Scenario],
    batches: Iterator[TrialBatch],
    workers: Workers,
    stop: threading.Event,
) -> Iterator[list[Totals]]:
    tables = [scenario.resolved for scenario in scenarios]
    call = run_batch_elsewhere, tables, hand_over(scenarios[0], True, *scenarios[1:])
    futures = deque(workers.submit(*call, batch) for batch in islice(batches, 2 * workers.size))
    while futures and not stop.is_set():
        with suppress(TimeoutError):
            parts = futures[0](_LOOK_SECONDS)  # This waits so long for the oldest batch.
            futures.popleft()
            futures.extend(workers.submit(*call, batch) for batch in islice(batches, 1))
            yield parts


def _batches(scenario: Scenario, study: TrialBatch) -> Iterator[TrialBatch]:
    trials = len(study.trials)
    count, _ = _divide(scenario, trials)
    for index in range(count):
        first, stop = trials * index // count, trials * (index + 1) // count
        batch = study._replace(trials=study.trials[first:stop])
        yield batch._replace(has_ledger=False, has_entries=False) if index else batch


def _divide(scenario: Scenario, trials: int) -> tuple[int, int]:
    """How many batches to make, and how many trials one could hold."""
    topology, rule = scenario.make_topology(), scenario.round_step()
    n, d = scenario.sensors, scenario.dimension
    messages = len(topology.graph(1).senders) + n * scenario.longest_delay
    if rule.may_be_silent and topology.period != 1:
        messages += n * n  # any sensor may come to hold a message of any other
    floats = messages * rule.layout.floats + n * d * d  # of one trial
    capacity = max(1, min(_BATCH_TRIALS, _BATCH_FLOATS // floats))
    count = math.ceil(trials / capacity)
    if rule.algorithm.first_memory() is None and rule.layout.floats <= d:
        floats = n * d // 2  # A gradient step has no matrices, so it is much less work.
    if trials * floats >= _WORTH_HALVING:  # The count is made even, so two workers end together.
        count = min(count + count % 2, trials)
    return count, capacity


def require_record_room(scenario: Scenario) -> None:
    floats = (scenario.rounds or 0) // scenario.record_every * scenario.sensors * scenario.dimension
    if floats > MAX_RECORDED_FLOATS:
        raise InputError(
            f"The record would hold {floats:,} numbers, and a simulation's limit is "
            f"{MAX_RECORDED_FLOATS:,}. Thin it with --record-every."
        )
