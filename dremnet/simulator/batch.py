"""One batch of trials from the first round to the last, reduced to sums.

A batch may serve several scenarios that differ in their faults alone. They share the measurements,
and take each round together.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dremnet.coordinator.metrics.rare_faults import TELLING_ROUNDS
from dremnet.coordinator.planning.planner import Planner, RoundPlan
from dremnet.coordinator.planning.stop_rule import StopRule
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.node.common.arrays import Floats, Mask
from dremnet.node.common.errors import DivergenceError
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.process.handover import Handover
from dremnet.simulator.engine import Engine, Jitter
from dremnet.simulator.totals import Sampler, Totals

_KEPT_BYTES = 30 << 20
_BUFFER_FLOATS = 512  # NumPy copies broadcast operands whose rows are much shorter than its buffer.


class TrialBatch(NamedTuple):
    trials: Sequence[int]
    keep_going: bool = False  # A trial that overflows is listed, and the others go on.
    steady: int = 0  # how many of the last rounds each trial's MSE is averaged over
    times_rounds: bool = False  # If rounds take time, the MSE is sampled in unrecorded ones too.
    has_ledger: bool = False  # The first trial's messages and outages are counted in a `Ledger`.
    has_entries: bool = False  # The first trial's lines of rounds.jsonl are kept.


@wrap_errors("The estimator or its source")
@np.errstate(all="ignore")
def run_batch(
    scenarios: Sequence[Scenario],
    batch: TrialBatch,
    carry_on: Callable[[int], bool] = lambda _: True,
    jitter: Jitter | None = None,
) -> list[Totals]:
    """Return each scenario's totals. The batch ends after round k if `carry_on(k)` is False."""
    # Once glibc has freed a block this large, it keeps smaller ones, and stops handing each
    # round's arrays back to the system only to fault them in again.
    np.empty(_KEPT_BYTES, dtype=np.uint8)
    np.setbufsize(_BUFFER_FLOATS)  # The errstate decorator restores the size on return.
    (scenario, *others), trials = scenarios, batch.trials
    overflows: dict[int, DivergenceError] = {}  # by place on the trial axis

    def note_overflow(where: Mask, error: DivergenceError) -> None:
        for column in np.unique(np.nonzero(where)[1]).tolist():
            overflows.setdefault(column, error)

    engine = Engine(scenario, trials, others, jitter, note_overflow if batch.keep_going else None)
    planner = Planner(scenario, trials, others)
    stop_rule = StopRule(scenario, planner.topology.period)
    steady = range(stop_rule.last_round + 1)[-batch.steady :] if batch.steady else range(0)
    traffic = np.zeros((2, len(scenarios) * len(trials)))
    takes_time = scenario.period or any(map(planner.faults.has, ("latency", "bandwidth", "slow")))
    is_timed = batch.times_rounds and takes_time
    parts = []  # Each scenario has its columns on the trial axis, and its sampler.
    for place, each in enumerate(scenarios):
        columns = slice(place * len(trials), (place + 1) * len(trials))
        sampler = Sampler(each, trials, steady, engine.metric_names)
        sampler.add(0, engine.estimates[:, columns], traffic[:, columns])
        parts.append((columns, sampler))
    for plan in planner.scripted():
        engine.step(plan)
        k, speaks = plan.round, engine.speaks
        traffic[0] += _messages_sent(plan, speaks)
        if plan.link_faults or plan.sensor_faults:
            traffic[1] += np.maximum(plan.seconds(speaks), scenario.period)
        elif scenario.period:
            traffic[1] += scenario.period
        if stop_rule.is_open_ended:
            stop_rule.observe(plan, engine.estimates[:, 0], engine.inputs.source.ended)
        if not carry_on(k):
            stop_rule.last_round = k
        is_recorded = k % scenario.record_every == 0 or k == stop_rule.last_round
        metrics = engine.metrics() if is_recorded and engine.metric_names else None
        for columns, sampler in parts:
            if metrics is not None:
                sampler.add_metrics(metrics[:, columns])
            if is_recorded or is_timed or k in steady or k in TELLING_ROUNDS:
                sampler.add(k, engine.estimates[:, columns], traffic[:, columns], is_recorded)
            if batch.has_ledger:
                first, ledger = columns.start, sampler.ledger
                spoke = None if speaks is None else speaks[:, first]
                own = plan.of_trial(first) if traffic.shape[1] > 1 else plan
                entry = ledger.enter(own, float(traffic[1, first]), spoke, batch.has_entries)
                if batch.has_entries and (is_recorded or ledger.notable):
                    sampler.entries.append(entry)
        if k == stop_rule.last_round:
            break
    down = plan.sensor_faults.down if plan.sensor_faults else np.zeros(planner.faults.shape, bool)
    results = [sampler.totals(down[:, columns]) for columns, sampler in parts]
    for column, error in overflows.items():
        results[column // len(trials)].overflows[trials[column % len(trials)]] = error
    return results


def run_batch_elsewhere(
    tables: list[dict[str, Any]], plugins: Handover, batch: TrialBatch
) -> list[Totals]:
    """`run_batch` for a worker process, which must first load the plug-ins and the scenarios."""
    plugins.load()
    return run_batch(list(map(load_scenario, tables)), batch)


def _messages_sent(plan: RoundPlan, speaks: Mask | None) -> Floats | int:
    """How many messages each trial sends in this round."""
    graph, away = plan.graph, plan.away
    if away is None and speaks is None and graph.layers == 1:
        return graph.link_count
    sent = graph.out_degrees.reshape(graph.sensors, -1)
    if away is not None:
        sent = sent * ~away
    return (sent if speaks is None else sent * speaks).sum(axis=0)
