"""Refuses sites whose rows cannot be pooled. Each file's own faults are left to its reader."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress

import numpy as np

from dremnet.coordinator.metrics.site_notes import require_alike
from dremnet.coordinator.metrics.sites import total_rows
from dremnet.coordinator.scenario import Scenario
from dremnet.coordinator.scenario.data_source import Files
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.data.files import FileSource
from dremnet.node.estimators import ESTIMATORS, factors, site_fits
from dremnet.node.estimators.results import Precision
from dremnet.node.estimators.summing import Summing
from dremnet.node.model.linearity import without_misreadings
from dremnet.regression.standard_errors import MAX_CONDITION, Design


def require_fittable(scenario: Scenario) -> None:
    """Read the files and check them as `fit` does, for a run whose sensors will report no sums."""
    source = scenario.source
    if not isinstance(source, Files) or not source.is_at_hand:
        return
    kept = [sensor not in source.excluded for sensor in scenario.ids]
    labels = list(compress(source.labels(scenario.sensors), kept))
    setup = without_misreadings(replace(scenario.setup(), sensors=scenario.ids[kept]))
    files = FileSource(setup, list(compress(source.paths(), kept)))
    is_summed = issubclass(ESTIMATORS[scenario.estimator.kind], Summing)
    by_site, rows = files.sum_up(scenario.estimator.forgetting if is_summed else 1.0)
    columns = (reader.description().columns for reader in files.readers)
    require_alike(dict(zip(labels, columns, strict=True)), source.accept)
    require_rows(rows, scenario.dimension)
    require_distinct(dict(zip(labels, by_site, strict=True)), source)
    require_well_conditioned(factors.precision(site_fits.pool(by_site)[:-1, :-1]), source.names)


def require_solvable(design: Design, precision: Precision, source: Files) -> None:
    """Refuse a fit whose sites' sums show repeated rows or collinear regressors."""
    labels = source.labels(len(design.said))
    require_distinct({labels[s - 1]: sums.factor for s, sums in design.sums.items()}, source)
    if not (design.own.any() and design.rows):
        require_well_conditioned(precision, source.names)
    elif design.rows == total_rows(design.said) and (common := int((~design.own).sum())):
        # The last columns hold the common terms, from which the sites' own are taken out.
        _, sigma, vt = np.linalg.svd(design.r[-common:, -common:])
        if sigma[-1] * MAX_CONDITION < 1:
            names = np.array(source.names)[~design.own][np.abs(vt[-1]) > 1e-4]
            raise InputError(
                f"The regressors are collinear: within each site, {', '.join(names)} "
                "cannot be told from the other terms. Leave one out, or drop --per-site."
            )


def require_rows(used: int, dimension: int, skipped: int = 0) -> None:
    if used < dimension:
        rows = f"{used} complete rows" + f" ({skipped} skipped)" * bool(skipped)
        raise InputError(f"{rows} cannot determine {dimension} coefficients.")


def require_distinct(sums: Mapping[str, Floats], source: Files) -> None:
    """Refuse two sites with equal factors, which means the same rows in whatever form."""
    first: dict[bytes, str] = {}
    for site, factor in sums.items() if "repeat" not in source.accept else ():
        # Distinct sites may have equal factors if their rows have no noise, or only one term.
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
