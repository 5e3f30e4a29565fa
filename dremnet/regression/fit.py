"""A fitted model, and what can be worked out from it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dremnet.coordinator.record.schema import Diagnostics
from dremnet.frames import data_frame, html_table
from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.common.errors import InputError
from dremnet.node.tables import TableFormat
from dremnet.node.tables.columns import ColumnError, count_named
from dremnet.node.tables.selection import BadCellError, Selection, terms_under
from dremnet.regression.odd_sites import OddSites


class Site(NamedTuple):
    file: str  # or "sensor I", if only its operator knows the file; with `by`, "FILE: GROUP"
    rows_used: int
    rows_skipped: int
    rmse: float  # NaN if no row was used
    stands_out: bool


@dataclass(frozen=True, eq=False)
class Fit:
    """A linear regression over all sites. The arrays are in the order of `names`.

    Attributes:
        names: The regressors.
        coefficients: The estimate of θ.
        standard_errors: Those of the coefficients. They are NaN where there are none.
        rmse: The root mean squared residual, over all rows.
        sites: For each site, its file, its counts of rows and its own RMSE.
        caveats: Whatever casts doubt on the numbers. It is empty if nothing does.
        folder: Where the record of the run is.
        r_squared: The share of y's spread that is explained; about 0, if there is no intercept.
        units: For each column of dates or times, a sentence on what its numbers count.
        source: The scenario's [source] table.
        odd: The sites that disagree with the rest, and the fit without them, if there are any.

    Example:
        fit = dremnet.fit(sorted(Path("sites").glob("*.csv")), "ozone", ["temperature", "wind"])
        print(fit.names, fit.coefficients, fit.caveats)
        print(fit.predict({"temperature": [20], "wind": [3]}))
        print(fit.to_pandas())
    """

    names: list[str]
    coefficients: Floats
    standard_errors: Floats  # NaN where there are none
    rmse: float
    sites: list[Site]
    caveats: list[str]
    folder: Path
    r_squared: float = math.nan
    units: list[str] = field(default_factory=list)
    source: Mapping[str, Any] = field(default_factory=dict, repr=False)
    odd: OddSites | None = None

    def predict(self, rows: Any) -> Floats:
        """y for each row, or NaN where a value is missing or a lag has no row to look back to.

        Args:
            rows: A data frame, a dictionary of columns or a list of dictionaries, from which the
                terms are worked out. A plain array holds the model's columns, in their order.
        """
        terms = self._terms(rows) if self.source["regressors"] else np.empty((len(rows), 0))
        constant = self.coefficients[0] if self.source["intercept"] else 0
        return constant + terms @ self.coefficients[self.source["intercept"] :]

    def to_pandas(self) -> Any:
        """The coefficients and their standard errors, by term."""
        return data_frame(self._columns(), "term")

    def _repr_html_(self) -> str:
        rows = sum(site.rows_used for site in self.sites)
        title = f"Fit of {rows:,} rows from {len(self.sites)} sites"
        quality = f"RMSE {self.rmse:.6g}."
        quality += "" if math.isnan(self.r_squared) else f" R² {self.r_squared:.6g}."
        odd = [self.odd.verdict] if self.odd else []
        return html_table(title, self._columns(), [quality, *self.units, *odd, *self.caveats])

    def _columns(self) -> dict[str, Any]:
        errors = self.standard_errors
        return {"term": self.names, "coefficient": self.coefficients, "standard_error": errors}

    def _terms(self, rows: Any) -> Floats:
        columns, chosen = self._by_name(rows), list(map(str, self.source["regressors"]))
        options = TableFormat.of(self.source)
        if options.by is not None and not count_named([options.by], list(columns)):
            options = replace(options, by=None)
        try:
            selection = Selection(chosen, list(columns), len(columns), options)
            if hasattr(rows, "keys") or np.asarray(rows).dtype.kind not in "biuf":
                selection.kinds = [self._kind_of(column) for column in selection.columns]
            values = _as_numbers(selection, list(columns.values()))
        except (ColumnError, BadCellError) as error:
            raise InputError(f"predict: {error}") from None
        terms = np.empty((len(values), len(chosen)))
        groups = np.zeros(len(values), str)
        if selection.by is not None:
            groups = [*columns.values()][selection.by].astype(str)
        for group in np.unique(groups):
            selection.evaluator.forget()
            terms[groups == group] = selection.evaluator.evaluate(values[groups == group])
        return terms

    def _kind_of(self, column: str) -> str | None:
        """What the column held in the fit, if that is known."""
        for sentence in self.units:
            if sentence.startswith(f"{column!r} is in "):
                return "clock" if sentence.endswith("00:00.") else "date"
        return "number" if self.source.get("files") else None

    def _by_name(self, rows: Any) -> dict[str, np.ndarray]:
        if isinstance(rows, Sequence) and rows and all(isinstance(r, Mapping) for r in rows):
            names = dict.fromkeys(name for row in rows for name in row)
            rows = {name: [row.get(name) for row in rows] for name in names}
        if hasattr(rows, "keys"):
            columns = {str(name): np.atleast_1d(rows[name]) for name in rows.keys()}  # noqa: SIM118
            if len({column.shape for column in columns.values()}) > 1:
                raise InputError("predict: the columns differ in length.")
            return columns
        terms = terms_under((), self.source["regressors"])
        needed = list(dict.fromkeys(column for term in terms for column in term.columns()))
        table = np.atleast_1d(rows)
        if table.ndim == 1:
            table = table[:, None] if len(needed) == 1 else table[None]
        if table.shape[1:] != (len(needed),):
            raise InputError(
                f"predict: each row needs the values of {', '.join(needed)}, from which any terms "
                "are worked out. Or give the columns by name, in a dictionary or a data frame."
            )
        return dict(zip(needed, table.T, strict=True))


def _as_numbers(selection: Selection, columns: list[np.ndarray]) -> Floats:
    """A number is taken as it is, unless a date is due. All else is read as in a file."""
    values = np.empty((len(columns[0]), len(selection.indices)))
    for place, index in enumerate(selection.indices):
        column, markers = columns[index], list(selection.readers[place].missing_values)
        if column.dtype.kind in "biuf" and selection.kinds[place] in (None, "number"):
            values[:, place] = np.where(np.isin(column, markers), np.nan, column)
        else:
            cells = ("" if str(cell) == "NaT" else str(cell) for cell in column)
            selection.readers[place].assume_point = True
            values[:, place] = [selection.read_cell(place, cell) for cell in cells]
    return values


def all_say(key: str, sites: Sequence[Diagnostics]) -> bool:
    """Whether each site has given this figure, for just those of its rows that are in the fit."""
    return all(key in site and site["rows_used"][0] == site["rows_taken"][0] for site in sites)


def r_squared(sites: Sequence[Diagnostics], residual: float, intercept: bool) -> float:
    """NaN unless every site has said how its y spreads."""
    if not all_say("y_parts", sites):
        return math.nan
    along, across = np.array([site["y_parts"] for site in sites]).T
    if intercept:
        # Each site's part along the constant is √n ȳ. What the common mean explains is taken off.
        roots = np.sqrt([site["rows_used"][0] for site in sites])
        along = along - roots * (roots @ along) / (roots @ roots)
    total = math.hypot(*along, *across)
    is_constant = total <= 1e-14 * math.hypot(*(site["y_parts"][0] for site in sites))
    return math.nan if is_constant else 1 - (residual / total) ** 2


def robust_errors(sites: Sequence[Diagnostics], d: int) -> Floats:
    """HC1: the roots of the diagonal of n/(n − d) (X'X)⁻¹ (Σ e² φφ') (X'X)⁻¹."""
    regressors, scores = (
        np.vstack([np.reshape(site[key], (d, d)) for site in sites])
        for key in ("regressor_factor", "score_factor")
    )
    scale, rows = np.abs(regressors).max(axis=0), sum(site["rows_used"][0] for site in sites)
    r = triangular_factor(regressors / scale)  # X'X = R'R
    spread = np.linalg.solve(r, np.linalg.solve(r.T, (scores / scale).T))
    return np.hypot.reduce(spread, axis=1) / scale * math.sqrt(rows / (rows - d))
