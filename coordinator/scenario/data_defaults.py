"""The defaults of a scenario on users' files, which give the exact fit of all their rows."""

from collections.abc import Mapping
from typing import Any

from dremnet.coordinator.scenario.estimator import EstimatorSection
from dremnet.coordinator.scenario.source import Files
from dremnet.node.estimators import ESTIMATORS
from dremnet.node.estimators.pooled import most_sites
from dremnet.node.estimators.summing import Summing
from dremnet.node.protocol.numbers import FULL_BITS

_ROWS_PER_ROUND = 5000  # Large batches need fewer rounds, which is quicker.
_FLOATS_PER_ROUND = 200_000  # This limits the memory, as a sensor holds many rounds at once.


def data_defaults(table: Mapping[str, Any]) -> dict[str, Any]:
    """By dotted key, the values that the scenario in `table` leaves open."""
    try:
        source = Files.model_validate(table["source"])
        estimator = EstimatorSection.model_validate(table.get("estimator", {}))
        sensors, faults = int(table["sensors"]), [f["kind"] for f in table.get("faults", ())]
    except (ValueError, LookupError, TypeError):
        return {}  # Either the source is synthetic, or the scenario's check says what is wrong.
    found: dict[str, Any] = {}
    if "kind" not in estimator.model_fields_set and source.names:
        found["estimator.kind"] = _exact_kind(source, estimator, sensors, "noise" in faults)
    kind = ESTIMATORS[found.get("estimator.kind", estimator.kind)]
    # Forgetting is by round, so it keeps its meaning only if a round has one row.
    is_batched = estimator.forgetting == 1 and issubclass(kind, Summing) and source.names
    if is_batched and "rows_per_round" not in source.model_fields_set:
        most = _FLOATS_PER_ROUND // len(source.names)
        found["source.rows_per_round"] = min(_ROWS_PER_ROUND, most)
    if estimator.huber and "accept" not in source.model_fields_set:
        found["source.accept"] = ["outlier"]  # Such an estimator is chosen for its outliers.
    return found


def _exact_kind(source: Files, estimator: EstimatorSection, sensors: int, is_noisy: bool) -> str:
    """`pooled`, unless it cannot serve or a key such as `step` belongs to another kind."""
    if estimator.weighting == "estimated" or source.per_site or source.exclude:
        return "pooled"
    is_too_large = sensors > most_sites(len(source.names))
    cannot_pool = is_too_large or is_noisy or estimator.bits < FULL_BITS
    kinds = [*["pooled"] * (not cannot_pool), "least-squares", "drem"]
    return min(kinds, key=lambda k: len([*estimator.model_copy(update={"kind": k}).ignored()]))
