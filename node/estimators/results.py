"""What is known of one site when a run ends, as named fields.

On the wire and in summary.json the results are a table of lists of numbers, keyed by the field
names here or by a plug-in's own names. Only `as_numbers` and `read_results` convert to and from it.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np

from dremnet.node.common.arrays import Floats

Diagnostics = dict[str, list[float]]


class Counts(NamedTuple):
    rows_used: int  # in the answer
    rows_skipped: int
    rows_taken: int | None = None  # exceeds `rows_used` if some rows have not reached the others
    rows_missing: int | None = None  # rows of a file that were missed while the sensor was down
    rows_waiting: int | None = None  # rows that have come on a feed and are not yet taken
    bad_lines: int | None = None
    absent: bool | None = None  # the sensor was gone at the end, so its last report stands in
    data_ended: bool | None = None  # its data ended before the sensor left
    state_lost: int | None = None  # the round in which it came back without its state
    rmse: float | None = None


NO_COUNTS = Counts(0, 0, absent=True)  # for a site that has reported no row counts


class Spread(NamedTuple):
    """How well the site's own rows cover the directions of θ."""

    own_condition: float
    y_parts: Floats | None = None  # the length of y along the first regressor, and across it


class Sums(NamedTuple):
    """The triangular factor of the site's rows [φ' y], and what robust errors need."""

    regressor_factor: Floats  # [d, d]
    y_factor: Floats | None = None  # the last column of the whole factor, [d + 1]
    score_factor: Floats | None = None  # S with S'S = Σ e² φφ', [d, d]

    @property
    def factor(self) -> Floats:
        r = np.pad(self.regressor_factor, ((0, 1), (0, 0)))
        return np.column_stack([r, np.zeros(len(r)) if self.y_factor is None else self.y_factor])


class Scores(NamedTuple):
    """The site's rows are split into consecutive stretches, and this has Σ e φ over each."""

    stretch_times: Floats  # when each stretch is: a time, or else a share of the site's rows
    stretch_rows: Floats
    stretch_scores: Floats  # [stretch, d]


class Precision(NamedTuple):
    """How well the information R'R that a sensor holds determines θ."""

    condition: float
    weakest_direction: Floats
    unit_errors: Floats | None = None  # √diag (R'R)⁻¹, if that is a covariance


class Holdings(NamedTuple):
    """What a sensor that runs `pooled` holds of each site. Each array has an entry per site."""

    rows_held: Floats
    rows_inherited: Floats
    residuals_held: Floats
    epochs_held: Floats | None = None  # the round of each site's last start-over, if any had one

    @property
    def epochs(self) -> Floats:
        return 0 * self.rows_held if self.epochs_held is None else self.epochs_held


class Dissent(NamedTuple):
    odd_sites: Floats  # the ids of the sites that disagree with the rest
    coefficients_without: Floats
    errors_without: Floats


class Audit(NamedTuple):
    """Checks that each row counts once: then the sites' corrections sum to 0 and leverages to d."""

    correction: Floats
    leverage: float


class RowShares(NamedTuple):
    """The inputs of an `Audit`, for runs in which a message holds one row of the factor."""

    share_factor: Floats
    share_gradient: Floats
    share_leverages: Floats


class SiteResults(NamedTuple):
    """The first four parts come from the site's data, and the others from its estimator."""

    counts: Counts = NO_COUNTS
    spread: Spread | None = None
    sums: Sums | None = None
    scores: Scores | None = None
    precision: Precision | None = None
    holdings: Holdings | None = None
    dissent: Dissent | None = None
    audit: Audit | None = None
    shares: RowShares | None = None
    custom: Mapping[str, Sequence[float]] = {}  # from plug-ins

    def as_numbers(self) -> Diagnostics:
        parts = [part for part in self[:-1] if part and part is not NO_COUNTS]
        named = [item for part in parts for item in part._asdict().items()]
        return {
            key: np.ravel(value).astype(float).tolist()
            for key, value in [*named, *self.custom.items()]
            if value is not None
        }

    def as_tuples(self) -> dict[str, tuple[float, ...]]:
        return {key: tuple(values) for key, values in self.as_numbers().items()}


_MATRICES = ("regressor_factor", "score_factor", "stretch_scores")


def read_results(numbers: Mapping[str, Sequence[float]], dimension: int) -> SiteResults:
    """Undo `SiteResults.as_numbers`. Keys that do not form a complete part go into `custom`."""
    rest, parts = dict(numbers), {}
    for name, hint in list(SiteResults.__annotations__.items())[:-1]:
        kind, *_ = get_args(hint) or [hint]  # All parts but the counts may also be None.
        given = [key for key in kind._fields if key in rest]
        try:
            parts[name] = kind(
                **{key: _read_field(kind, key, rest[key], dimension) for key in given}
            )
        except (TypeError, ValueError):
            continue
        for key in given:
            del rest[key]
    return SiteResults(**parts, custom=rest)


def _read_field(kind: Any, key: str, values: Sequence[float], dimension: int) -> Any:
    hint = kind.__annotations__[key]
    if scalar := next((t for t in (int, float, bool) if hint in (t, t | None)), None):
        (value,) = values
        return scalar(value)
    return np.reshape(values, (-1, dimension) if key in _MATRICES else -1)
