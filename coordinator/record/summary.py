"""The content of summary.json."""

import json
import math
from typing import Any

import numpy as np

from dremnet.coordinator.record.accuracy import cramer_rao, error_curves
from dremnet.coordinator.record.caveats import row_caveats
from dremnet.coordinator.record.folder import FORMAT
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Status, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError


def summarise(
    scenario: Scenario,
    status: Status,
    ledger: Ledger,
    estimates: Floats,
    curves: dict[str, Floats] | None = None,
    more: Summary | None = None,
) -> Summary:
    """`curves` are for a simulation, whose mean estimates do not tell its errors."""
    curves = curves or error_curves(estimates[None], scenario.theta)
    with np.errstate(all="ignore"):
        bound = cramer_rao(scenario, np.array([ledger.round]))
    summary: Summary = {
        "format": FORMAT,
        "name": scenario.name,
        "status": status,
        "rounds": ledger.round,
        "mse": _last(curves["mse"]),
        "v1": _last(curves["v1"]),
        "v2": _last(curves["v2"]),
        "cramer_rao": _last(bound),
        "floats_per_message": _floats_per_message(scenario),
        "rounds_per_second": ledger.round / ledger.seconds if ledger.seconds else 0.0,
        **(more or Summary()),
        "messages": ledger.messages(),
        "outages": ledger.outages,
        "estimates": {str(sensor): row for sensor, row in enumerate(estimates.tolist(), 1)},
    }
    if ledger.feed_resets:
        summary["feed_resets"] = ledger.feed_resets
    if scenario.source.kind == "files" and status == "completed":
        summary["caveats"] = row_caveats(scenario, summary)
    return summary


def summary_json(summary: Summary) -> str:
    """One key a line, and one sensor or outage a line."""

    def block(value: Any) -> str:
        if isinstance(value, dict) and value:
            lines = [f"    {json.dumps(key)}: {json.dumps(item)}" for key, item in value.items()]
            return "{\n" + ",\n".join(lines) + "\n  }"
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"    {json.dumps(item)}" for item in value) + "\n  ]"
        return json.dumps(value)

    return "{\n" + ",\n".join(f'  "{k}": {block(v)}' for k, v in summary.items()) + "\n}\n"


def _floats_per_message(scenario: Scenario) -> int:
    try:
        return scenario.round_step().layout.floats
    except InputError:  # a faulty plug-in is why the run failed, and that is on record
        return 0


def _last(curve: Floats) -> float | None:
    return float(curve[-1]) if math.isfinite(curve[-1]) else None
