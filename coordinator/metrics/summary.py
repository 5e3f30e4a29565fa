"""The content of summary.json."""

import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dremnet.coordinator.metrics.accuracy import (
    errors_of_one_trial,
    kept_trials,
    run_curves,
    truth_of,
)
from dremnet.coordinator.metrics.bound import cramer_rao
from dremnet.coordinator.metrics.caveats import row_caveats
from dremnet.coordinator.metrics.divergence import diverged_in, overflow_round, sizes
from dremnet.coordinator.metrics.site_notes import site_caveats
from dremnet.coordinator.record.estimates import read_estimates
from dremnet.coordinator.record.folder import FORMAT
from dremnet.coordinator.record.ledger import Ledger
from dremnet.coordinator.record.schema import Status, Summary
from dremnet.coordinator.scenario import Scenario
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import wrap_errors


class SimulatedErrors(NamedTuple):
    """A simulation's errors over all trials, which cannot be worked out from its mean estimates."""

    rounds: Ints
    curves: dict[str, Floats]
    by_sensor: Floats  # each sensor's MSE in the last round
    sizes: Floats  # by round: see `divergence.sizes`


def summarise(
    scenario: Scenario,
    status: Status,
    ledger: Ledger,
    estimates: Floats,
    errors: SimulatedErrors | None = None,
    more: Summary | None = None,
    folder: Path | None = None,
) -> Summary:
    """A run's summary. Without `errors`, the round of a divergence is looked up in `folder`."""
    more, last = more or Summary(), np.array([ledger.round])
    known = errors or SimulatedErrors(
        last,
        run_curves(scenario, last, estimates[None]),
        errors_of_one_trial(scenario, last, estimates[None]).by_sensor[0],
        sizes(scenario, last, estimates[None]),
    )

    def history() -> Iterable[tuple[Ints, Floats]]:
        if errors or not folder:
            return [(known.rounds, known.sizes)]
        return ((k, sizes(scenario, k, some)) for k, some in read_estimates(folder, scenario))

    curves, (floats, payload) = known.curves, _message_size(scenario)
    diverged, bound = overflow_round(more.get("reason", "")), np.full(1, np.nan)
    # The summary is still written if the bound or the test for divergence fails.
    with suppress(InputError), wrap_errors("The source"):
        bound = cramer_rao(scenario, last)
        diverged = diverged or diverged_in(
            scenario, ledger.round, float(known.sizes[-1]), estimates, history
        )
    summary: Summary = {
        "format": FORMAT,
        "name": scenario.name,
        "status": status,
        "rounds": ledger.round,
        **(Summary(diverged=diverged) if diverged else Summary()),
        "mse": _finite(curves["mse"][-1]),
        "v1": _finite(curves["v1"][-1]),
        "v2": _finite(curves["v2"][-1]),
        "cramer_rao": _finite(bound[-1]),
        "floats_per_message": floats,
        "bytes_per_message": payload,
        "rounds_per_second": ledger.round / ledger.seconds if ledger.seconds else 0.0,
        **more,
        "messages": ledger.messages(),
        "outages": ledger.outages,
        "estimates": {str(sensor): row for sensor, row in enumerate(estimates.tolist(), 1)},
    }
    if scenario.theta:
        rms = np.sqrt(known.by_sensor).tolist()
        summary["errors"] = {str(sensor): _finite(error) for sensor, error in enumerate(rms, 1)}
        summary["theta"] = truth_of(scenario, last, kept_trials(more))[0].tolist()
        if more.get("trials", 1) > 1:
            summary["mse_low"] = _finite(curves["mse_low"][-1])
            summary["mse_high"] = _finite(curves["mse_high"][-1])
    if ledger.feed_resets:
        summary["feed_resets"] = ledger.feed_resets
    if scenario.source.is_data and status == "completed":
        summary["caveats"] = row_caveats(scenario, summary)
    elif of_sites := site_caveats(scenario, summary):
        summary["caveats"] = row_caveats(scenario, summary) if "sites" in summary else of_sites
    return summary


def isolation_text(scenario: Scenario, summary: Summary) -> str | None:
    """What to say of a run whose cutoff let no message through."""
    messages = summary["messages"]
    if not (scenario.cutoff and messages["sent"]) or messages["delivered"]:
        return None
    limit = "network.cutoff" if scenario.network.cutoff else "the period"
    return (
        "No message arrived, so each sensor worked alone and waited for nobody. "
        f"Is {limit} shorter than a message takes?"
    )


def _message_size(scenario: Scenario) -> tuple[int, int]:
    """The size of a message in floats, and in bytes of payload."""
    try:
        step = scenario.round_step()
    except InputError:  # the run failed on a faulty plug-in, which is already on record
        return 0, 0
    return step.layout.floats, step.payload_bytes


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
