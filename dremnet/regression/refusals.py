"""What makes the sites' rows unfit to be pooled. Each site's reader refuses what is its own."""

from collections.abc import Mapping
from contextlib import ExitStack, closing

import numpy as np

from dremnet.coordinator.metrics.columns import require_alike
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.source import Files
from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.common.errors import InputError
from dremnet.node.data.rows.reader import RowReader
from dremnet.node.estimators import ESTIMATORS, factors
from dremnet.node.estimators.results import Precision
from dremnet.node.estimators.summing import Summing

MAX_CONDITION = 1e8  # Beyond this, rounding reaches the sixth digit.
_ROWS_AT_ONCE = 5000


def require_fittable(scenario: Scenario) -> None:
    """Refuse what `fit` would, for a run whose sensors will not report the sums of their rows."""
    source = scenario.source
    if not isinstance(source, Files) or not source.saved_files:
        return
    is_summed = issubclass(ESTIMATORS[scenario.estimator.kind], Summing)
    kept = scenario.estimator.forgetting if is_summed else 1.0  # of a row's weight, in each round
    request, batch, width = source.request, source.rows_per_round, scenario.dimension + 1
    with ExitStack() as stack:
        readers = {
            site: stack.enter_context(closing(RowReader(path, request.of_sensor(sensor))))
            for sensor, (site, path) in enumerate(
                zip(source.sites, source.saved_files, strict=True), 1
            )
            if sensor not in scenario.excluded
        }
        sums = {site: np.zeros((width, width)) for site in readers}
        done, used, step = 0, 0, batch * max(_ROWS_AT_ONCE // batch, 1)
        while count := min(step, (scenario.rounds or done + step) * batch - done):
            tables = {site: reader.take(count) for site, reader in readers.items()}
            if not (longest := max(map(len, tables.values()))):
                break
            rounds = np.arange(longest) // batch
            weights = kept ** ((rounds[-1] - rounds[:, None]) / 2)
            for site, rows in tables.items():
                rows = np.column_stack([np.ones((len(rows), int(source.intercept))), rows])
                rows = (rows[:, :width] * weights[: len(rows)])[~np.isnan(rows).any(axis=1)]
                older = sums[site] * kept ** ((rounds[-1] + 1) / 2)
                sums[site], used = triangular_factor(np.vstack([older, rows])), used + len(rows)
            done += count
        for reader in readers.values():
            reader.require_sound()
        require_alike(
            {site: reader.description().columns for site, reader in readers.items()}, source
        )
    require_rows(used, None, scenario.dimension)
    require_distinct(sums, source)
    pooled = triangular_factor(np.vstack(list(sums.values())))
    require_well_conditioned(factors.precision(pooled[:-1, :-1]), source.names)


def require_rows(used: int, skipped: int | None, dimension: int) -> None:
    if used < dimension:
        rows = f"{used} complete rows" + f" ({skipped} skipped)" * bool(skipped)
        raise InputError(f"{rows} cannot determine {dimension} coefficients.")


def require_distinct(sums: Mapping[str, Floats], source: Files) -> None:
    """Refuse two sites with equal factors, which means the same rows in whatever form."""
    first: dict[bytes, str] = {}
    for site, factor in sums.items() if "repeat" not in source.accept else ():
        # Rows without any noise, or with no regressor but the intercept, may well be alike.
        is_noisy = len(factor) > 2 and abs(factor[-1, -1]) > 1e-9 * np.abs(factor[:, -1]).max()
        if is_noisy and (other := first.setdefault(np.abs(factor).tobytes(), site)) != site:
            raise InputError(
                f"{other} and {site} hold the same rows, which would count double. Leave one "
                "out. If they are different measurements, give --accept repeat."
            )


def require_well_conditioned(precision: Precision, names: list[str]) -> None:
    condition = precision.condition
    if condition <= MAX_CONDITION:
        return
    direction = np.abs(precision.weakest_direction)
    involved = [name for name, part in zip(names, direction, strict=True) if part > 1e-4]
    if len(involved) == 1:
        raise InputError(f"'{involved[0]}' is 0 in every complete row. Leave it out.")
    how = "collinear" if condition > 1e13 else f"ill-conditioned (condition {condition:.1g})"
    raise InputError(
        f"The regressors are {how}: each of {', '.join(involved)} is all but a combination of the "
        "others, so their coefficients cannot be told apart. Leave one out, or centre the columns "
        "(source.centre in a scenario). With estimator.forgetting, only the latest rows count."
    )
