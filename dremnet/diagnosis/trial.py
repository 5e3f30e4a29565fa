"""A short simulation, where a step is large enough to be unstable and no formula can tell."""

import numpy as np

from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.diagnosis.findings import Diagnosis
from dremnet.diagnosis.signals import Signals
from dremnet.diagnosis.steps import first_step
from dremnet.node.common.errors import DivergenceError
from dremnet.node.common.plugins import is_built_in
from dremnet.node.estimators import ESTIMATORS
from dremnet.simulator.batch import run_batch

_MOST_ROUNDS = 2000
_GROWTH = 1e6  # of the estimates, in the second half of the trial


def check_trial(diagnosis: Diagnosis, scenario: Scenario, signals: Signals, budget: float) -> None:
    kind, n = scenario.estimator.kind, scenario.sensors
    # A step multiplies the error by 1 - α·reach at worst.
    reach = float(signals.power.max()) if kind == "lms" else 1.0
    stable = kind == "least-squares" or first_step(scenario) * reach <= 2
    if stable and is_built_in(ESTIMATORS[kind]):
        return
    slots = len(scenario.make_topology().graph(1).senders)
    cost = 400 + slots * scenario.dimension / 5 + 100 * len(scenario.faults) + 5 * n
    rounds = min(signals.rounds, _MOST_ROUNDS, int(budget / cost))
    if rounds < 2:
        return
    short = load_scenario(scenario, {"rounds": rounds, "record_every": 1})
    try:
        sizes = np.abs(run_batch(short, range(1)).estimates).max(axis=(1, 2))
    except DivergenceError:
        outcome = f"overflow within {rounds:,} rounds"
    else:
        earlier = sizes[: rounds // 2 + 1].max()
        constant = scenario.resolved["estimator"]["step"]["power"] == 0
        if not (constant and sizes[-1] > _GROWTH * earlier > 0):
            return
        outcome = f"grow to {sizes[-1]:.1g} within {rounds:,} rounds"
    remedy = "Lower estimator.step.gain, or use --set estimator.step.max=1."
    if kind == "lms":
        remedy = (
            f"φ'φ reaches {reach:.3g}, so use --set estimator.step.max={1 / reach:.1g}, or "
            "--set estimator.kind=nlms."
        )
    diagnosis.fail(
        "step", f"The estimator is unstable: in a trial its estimates {outcome}.", remedy
    )
