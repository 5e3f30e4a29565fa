"""The content of summary.json."""

import math
from typing import Any

import numpy as np

from dremnet.coordinator.record.accuracy import cramer_rao, error_split
from dremnet.coordinator.record.folder import FORMAT
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats
from dremnet.node.estimators import make_estimator


def summarise(
    scenario: Scenario,
    status: str,
    ledger: Ledger,
    estimates: Floats,
    split: tuple[float, float] | None = None,
    **more: Any,
) -> dict[str, Any]:
    """`split` is V1 and V2, for a simulation, whose mean estimates do not tell them."""
    v1 = v2 = math.nan
    with np.errstate(all="ignore"):
        if scenario.theta:
            v1, v2 = split or map(float, error_split(estimates, scenario.theta))
        bound = float(cramer_rao(scenario, np.array([ledger.round]))[0])
    figures = {"mse": v1 + v2, "v1": v1, "v2": v2, "cramer_rao": bound}
    return {
        "format": FORMAT,
        "name": scenario.name,
        "status": status,
        "rounds": ledger.round,
        **{name: value if math.isfinite(value) else None for name, value in figures.items()},
        "floats_per_message": make_estimator(scenario.settings()).floats_per_message,
        "rounds_per_second": ledger.round / ledger.seconds if ledger.seconds else 0.0,
        **{name: value for name, value in more.items() if value},
        "messages": ledger.messages(),
        "outages": ledger.outages,
        "estimates": {str(sensor): row for sensor, row in enumerate(estimates.tolist(), 1)},
    }
