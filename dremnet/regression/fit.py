"""A fitted model, and what can be worked out from it."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from itertools import repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dremnet.coordinator.scenario.data_source import Files
from dremnet.frames import data_frame, html_table
from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.common.output import list_some
from dremnet.node.data.rows.stage import Stage
from dremnet.node.data.rows.table import TypedTable
from dremnet.node.data.rows.terms import terms_under
from dremnet.node.data.tables.columns import Column, count_named
from dremnet.node.data.tables.formats import array_store, as_texts
from dremnet.node.data.tables.values import SECONDS_IN
from dremnet.node.protocol.data_settings import Request
from dremnet.node.protocol.messages import ColumnRead
from dremnet.regression.standard_errors import t_quantile


@dataclass
class Site:
    """One site's part in a fit."""

    file: str  # or "sensor I", if only its operator knows the file; with `by`, "FILE: GROUP"
    rows_used: int
    rows_skipped: int
    rmse: float  # NaN if no row was used
    stands_out: bool
    name: str = ""  # the shortest distinct name: its group, its file, or both
    group: str | None = None  # its value in the column `by`
    # These hold each term that is `per_site`, by name, or NaN if the rows do not determine it.
    coefficients: Mapping[str, float] = field(default_factory=dict)
    standard_errors: Mapping[str, float] = field(default_factory=dict)


class OddSites(NamedTuple):
    """Sites that disagree with the rest, as `pooled` finds them."""

    sites: list[str]
    coefficients: Floats  # of the fit without them
    standard_errors: Floats  # classical ones

    @property
    def verdict(self) -> str:
        verb, them = ("disagrees", "it") if len(self.sites) == 1 else ("disagree", "them")
        return f"{', '.join(self.sites)} {verb} with the other sites. The fit without {them}:"


class Coefficient(NamedTuple):
    """A line of the table of a fit."""

    term: str
    site: str  # empty for a common term
    coefficient: float
    standard_error: float
    low: float  # of the 95% interval
    high: float

    @property
    def label(self) -> str:
        return f"{self.term} at {self.site}" if self.site else self.term


@dataclass(frozen=True, eq=False)
class Fit:
    """A linear regression over all sites. The arrays are in the order of `names`.

    Attributes:
        names: The regressors that all sites have in common.
        coefficients: The estimate of θ.
        standard_errors: Those of the coefficients. They are NaN where there are none.
        rmse: The root mean squared residual, over all rows.
        sites: For each site, its file, its counts of rows and its own RMSE. With `per_site`, it
            also has its own `coefficients` and `standard_errors`, by name.
        caveats: The warnings about this fit. As a rule there are none.
        folder: Where the record of the run is.
        r_squared: The share of y's spread that is explained; about 0, if there is no intercept.
        units: For each column of dates or times, a sentence on what its numbers count.
        source: The scenario's [source] table.
        odd: The sites that disagree with the rest, and the fit without them, if there are any.
        degrees_of_freedom: Those of Student's t in `intervals`; 0 without standard errors.
        columns: How each chosen column was read.
        errors: The kind of the standard errors: "correlated", "classical" or "robust".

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
    degrees_of_freedom: int = 0
    columns: Sequence[ColumnRead] = field(default=(), repr=False)
    errors: str = "classical"

    @property
    def intervals(self) -> Floats:
        """The 95% confidence intervals, as [term, 2]."""
        margins = self._half_width * np.outer(self.standard_errors, [-1, 1])
        return self.coefficients[:, None] + margins

    @property
    def table(self) -> list[Coefficient]:
        """Every coefficient with its error and interval: the common ones, and then each site's."""
        rows = [*zip(self.names, repeat(""), self.coefficients, self.standard_errors, strict=False)]
        for term in self.sites[0].coefficients if self.sites else ():
            rows += [
                (term, s.name, s.coefficients[term], s.standard_errors[term]) for s in self.sites
            ]
        t = self._half_width
        return [
            Coefficient(term, at, *map(float, (c, e, c - t * e, c + t * e)))
            for term, at, c, e in rows
        ]

    def predict(self, rows: Any, site: str | int | None = None) -> Floats:
        """y for each row, or NaN where a value is missing or a lag has no row to look back to.

        The fit's `missing`, `range` and `where` hold here too, for the columns that are given.

        Args:
            rows: A data frame, a dictionary of columns or a list of dictionaries, from which the
                terms are worked out. A plain array holds the model's columns, in their order.
            site: After a fit with `per_site`, whose rows they are: a `name` or an index in
                `sites`. It is not needed if the rows have the column `by`.
        """
        source = Files.model_validate(self.source)
        terms, groups = self._terms(rows, source)
        if source.intercept:
            terms = np.column_stack([np.ones(len(terms)), terms])
        own = np.array(source.own_terms)
        predicted = terms[:, ~own] @ self.coefficients
        for group in set(groups) if own.any() else ():
            at, values = groups == group, self._site(group if site is None else site).coefficients
            predicted[at] += terms[at][:, own] @ list(values.values())
        return predicted

    def to_pandas(self) -> Any:
        """The coefficients and their standard errors, by term."""
        numbers = {"coefficient": self.coefficients, "standard_error": self.standard_errors}
        return data_frame({"term": self.names, **numbers}, "term")

    def _repr_html_(self) -> str:
        rows = sum(site.rows_used for site in self.sites)
        title = f"Fit of {rows:,} rows from {len(self.sites)} sites"
        quality = f"The standard errors are {self.errors}. RMSE {self.rmse:.6g}."
        quality += "" if math.isnan(self.r_squared) else f" R² {self.r_squared:.6g}."
        odd = [self.odd.verdict] if self.odd else []
        columns = dict(zip(Coefficient._fields, zip(*self.table, strict=True), strict=True))
        if not any(columns["site"]):
            del columns["site"]
        return html_table(title, columns, [quality, *self.units, *odd, *self.caveats])

    @property
    def _half_width(self) -> float:
        return t_quantile(self.degrees_of_freedom) if self.degrees_of_freedom else math.nan

    def _site(self, key: str | int | None) -> Site:
        # A number that is one site's index and another's name is refused.
        found = [
            site
            for index, site in enumerate(self.sites)
            if key in (None, index) or str(key) in (site.name, site.file, site.group or site.name)
        ]
        if len(found) != 1:
            raise InputError(
                "predict: each site has coefficients of its own. Give `site`, as one of "
                f"{list_some([repr(site.name) for site in self.sites], ', ')}."
            )
        return found[0]

    def _terms(self, rows: Any, source: Files) -> tuple[Floats, np.ndarray]:
        """The regressors of each row, and its value in the column `by`, or None."""
        columns, chosen = _by_name(rows, source.regressors), list(map(str, source.regressors))
        count = max(map(len, columns.values()), default=0)
        terms, groups = np.full((count, len(chosen)), np.nan), np.full(count, None)
        if not chosen:
            if (by := str(source.by)) in columns:
                groups[:] = as_texts(columns[by])
            return terms, groups
        clock = next((column for column in self.columns if column.kind == "steps"), None)
        request = _for_columns(source.request, list(columns))
        request = replace(request, chosen=chosen, counts_rows=not clock)
        table, stage = TypedTable(array_store("predict", columns), request), Stage(request)
        selection = table.selection
        # Each column is read as it was in the fit, except that a plain array has dates as numbers.
        is_plain = not hasattr(rows, "keys") and np.asarray(rows).dtype.kind in "biuf"
        kinds = {each.chosen: each.kind or None for each in self.columns if each != clock}
        unknown = "number" if source.files else None
        for place, column in enumerate(selection.columns[: selection.asked]):
            selection.kinds[place] = "number" if is_plain else kinds.get(column, unknown)
        values, wanted = np.full((count, len(selection.indices)), np.nan), np.zeros(count, bool)
        for block in (stage.select(each, selection) for each in table.blocks()):
            values[block.lines - 1], wanted[block.lines - 1] = block.values, True
        if step := max((column.step for column in self.columns), default=0):
            unit = SECONDS_IN[request.format.time_unit] if clock and clock.unit else 1
            selection.evaluator.fix_step(step / unit)
        if selection.by is not None:
            groups[:] = as_texts(list(columns.values())[selection.by])
        for group in set(groups):
            own = np.flatnonzero(np.equal(groups, group) & wanted)
            if selection.time is not None and selection.evaluator.reach:
                own = own[np.argsort(values[own, selection.time], kind="stable")]
            terms[own] = deepcopy(selection.evaluator).evaluate(values[own])[:, : len(chosen)]
        terms[selection.is_ruled_out(values)] = np.nan
        return terms, groups


def _by_name(rows: Any, regressors: Sequence[Column]) -> dict[str, np.ndarray]:
    if isinstance(rows, Sequence) and rows and all(isinstance(r, Mapping) for r in rows):
        names = dict.fromkeys(name for row in rows for name in row)
        rows = {name: [row.get(name) for row in rows] for name in names}
    if hasattr(rows, "keys"):
        columns = {str(name): np.atleast_1d(rows[name]) for name in rows.keys()}  # noqa: SIM118
        if len({column.shape for column in columns.values()}) > 1:
            raise InputError("predict: the columns differ in length.")
        return columns
    if not (terms := terms_under((), regressors)):
        return {"": np.zeros(len(rows))}  # Only the number of rows matters.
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


def _for_columns(request: Request, names: list[str]) -> Request:
    """The request without the options that refer to a column that is not in `names`."""

    def is_given(column: Column | None) -> bool:
        return column is not None and count_named([column], names) > 0

    by = request.format.by
    return replace(
        request,
        format=replace(request.format, by=by if is_given(by) else None),
        time=request.time if is_given(request.time) else None,
        where=[each for each in request.where if is_given(each[0])],
        ranges=[each for each in request.ranges if is_given(each.column)],
    )
