"""One batch of trials from the first round to the last, reduced to sums."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dremnet.coordinator.planning.planner import SCRIPTED_CRASH, Planner
from dremnet.coordinator.planning.stop_rule import StopRule
from dremnet.coordinator.record.accuracy import error_terms, mean_curves
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Entry
from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.plugins import load_plugins, wrap_errors
from dremnet.simulator.engine import Engine


@dataclass
class Totals:
    """Sums over trials, for each recorded round."""

    trials: int
    rounds: Ints
    estimates: Floats  # [round, sensor, d]
    errors: Floats  # [round, 3]: see `error_terms`
    ledger: Ledger  # of the first trial, like the entries
    entries: list[Entry]

    @np.errstate(all="ignore")  # the errors of a diverging estimator overflow before it does
    def add(self, other: "Totals") -> None:
        self.trials += other.trials
        self.estimates += other.estimates
        self.errors += other.errors

    def curves(self) -> dict[str, Floats]:
        return mean_curves(self.errors.T, self.trials)


def run_batch(
    scenario: Scenario, trials: range, carry_on: Callable[[int], bool] = lambda _: True
) -> Totals:
    """`carry_on` hears of each round done, and may end the batch early."""
    began = time.perf_counter()
    with wrap_errors("The estimator or its source"), np.errstate(all="ignore"):
        engine, planner = Engine(scenario, trials), Planner(scenario, trials)
        ledger, stop_rule = Ledger(scenario.sensors), StopRule(scenario, planner.topology.period)
        samples, entries = [_sample(0, engine.estimates, scenario.theta)], []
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
                samples.append(_sample(k, engine.estimates, scenario.theta))
            if (recorded or ledger.notable) and trials.start == 0:
                entries.append(entry)
    rounds, estimates, errors = map(np.array, zip(*samples, strict=True))
    return Totals(len(trials), rounds, estimates, errors, ledger, entries)


def run_batch_elsewhere(table: dict[str, Any], plugins: list[str], trials: range) -> Totals:
    """The same in a worker process, which knows nothing of the scenario yet."""
    load_plugins(plugins)
    return run_batch(load_scenario(table), trials)


def _sample(k: int, estimates: Floats, theta: list[float] | None) -> tuple[int, Floats, Floats]:
    return k, np.ones(estimates.shape[1]) @ estimates, error_terms(estimates, theta).sum(axis=1)
