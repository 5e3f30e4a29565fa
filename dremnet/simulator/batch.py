"""One batch of trials from the first round to the last, reduced to sums."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from dremnet.coordinator.planning.planner import SCRIPTED_CRASH, Planner
from dremnet.coordinator.planning.stop_rule import StopRule
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.process.handover import Handover
from dremnet.simulator.engine import Engine, Jitter
from dremnet.simulator.totals import Sampler, Totals

_KEPT_BYTES = 30 << 20
_BUFFER_FLOATS = 512  # NumPy copies operands that broadcast, if their rows are much shorter


def run_batch(
    scenario: Scenario,
    trials: range,
    carry_on: Callable[[int], bool] = lambda _: True,
    jitter: Jitter | None = None,
) -> Totals:
    """`carry_on` hears of each round done, and may end the batch early."""
    began = time.perf_counter()
    # Once glibc has freed a block this large, it keeps smaller ones, and stops handing each
    # round's arrays back to the system only to fault them in again.
    np.empty(_KEPT_BYTES, dtype=np.uint8)
    with wrap_errors("The estimator or its source"), np.errstate(all="ignore"):
        np.setbufsize(_BUFFER_FLOATS)  # until the errstate ends
        engine, planner = Engine(scenario, trials, jitter), Planner(scenario, trials)
        ledger, stop_rule = Ledger(scenario.sensors), StopRule(scenario, planner.topology.period)
        sampler, entries = Sampler(scenario, trials), []
        sampler.add(0, engine.estimates)
        while (k := ledger.round + 1) <= stop_rule.last_round:
            down = dict.fromkeys(planner.faults.crashed(k), SCRIPTED_CRASH)
            state_reset = planner.faults.returning(k)
            (plan,) = planner.plan(range(k, k + 1), ledger.up_since(state_reset), down, state_reset)
            engine.step(plan)
            entry = ledger.enter(plan, time.perf_counter() - began)
            if stop_rule.is_open_ended:
                stop_rule.observe(plan, engine.estimates[:, 0], engine.inputs.source.ended)
            if not carry_on(k):
                stop_rule.last_round = k
            recorded = k % scenario.record_every == 0 or k == stop_rule.last_round
            if recorded:
                sampler.add(k, engine.estimates)
            if (recorded or ledger.notable) and trials.start == 0:
                entries.append(entry)
    return sampler.totals(ledger, entries)


def run_batch_elsewhere(table: dict[str, Any], plugins: Handover, trials: range) -> Totals:
    """The same in a worker process, which knows nothing of the scenario yet."""
    plugins.load()
    return run_batch(load_scenario(table), trials)
