"""Regressors made from columns, such as `x^2`, `a*b`, `log(x)`, `lag(y,1)` and `sin(t,24)`.

Terms come from the coordinator, so the grammar is closed and nothing is evaluated as code:

    term = column | term*term | term^number | (term) | log(term) | sqrt(term)
         | lag(term,rows) | sin(term,period) | cos(term,period)
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.data.tables.columns import Column, ColumnError, as_number, fold

MAX_LAG = 1000
_FEWEST_STEPS, _STEPS_TO_LEARN = 3, 101
_MAX_CHARS = 300  # This limit on a term's text also bounds the depth of the recursion.
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)"
_POWER = re.compile(rf"(.+)\^ *({_NUMBER})")
_CALL = re.compile(r"(log|sqrt|lag|sin|cos|) *\((.+)\)", re.IGNORECASE)
_LAST_ARGUMENT = re.compile(rf"(.+), *({_NUMBER}) *")


class Term(NamedTuple):
    operation: str  # "column", "*", "^" or a function's name
    operands: tuple["Term", ...] = ()
    number: float = 0.0  # the power, lag or period
    column: str = ""

    def columns(self, in_cycles: bool = True) -> Iterator[str]:
        """The columns that it uses, with those inside `sin` and `cos` only if `in_cycles`."""
        if self.operation == "column":
            yield self.column
        if in_cycles or self.operation not in ("sin", "cos"):
            for operand in self.operands:
                yield from operand.columns(in_cycles)

    def reach(self) -> int:
        """How many rows it looks back."""
        below = max((operand.reach() for operand in self.operands), default=0)
        return below + (int(self.number) if self.operation == "lag" else 0)


def terms_under(header: Sequence[str], chosen: Sequence[Column]) -> list[Term]:
    names = set(map(fold, header))
    return [parse_term(str(column), lambda text: fold(text) in names) for column in chosen]


def names_in(chosen: Sequence[Column], header: Sequence[str] = ()) -> list[str]:
    """The columns that the terms need by name."""
    try:
        columns = [column for term in terms_under(header, chosen) for column in term.columns()]
    except ColumnError:
        columns = list(map(str, chosen))
    return [column for column in columns if as_number(column) is None]


def parse_term(text: str, is_column: Callable[[str], bool]) -> Term:
    """Parse a term. Text that is a column's name is read as that column, and not as a term."""
    text = text.strip()
    if is_column(text) or len(text) > _MAX_CHARS:
        return Term("column", column=text)
    factors = split_outside_brackets(text.replace("**", "^"), "*")
    if len(factors) > 1 and all(factor.strip() for factor in factors):
        product = Term("*", tuple(parse_term(factor, is_column) for factor in factors))
        numbered = {as_number(c) is not None and not is_column(c) for c in product.columns()}
        if len(numbered) > 1:
            raise ColumnError(
                f"{text!r} multiplies a name by a number, but terms have no constant factors. "
                "Give all of its columns by name, or all by number."
            )
        return product
    if power := _POWER.fullmatch(factors[0]):
        return Term("^", (parse_term(power[1], is_column),), float(power[2]))
    if call := _CALL.fullmatch(text):
        return _parse_call(call[1].lower(), call[2], is_column)
    return Term("column", column=text)


def _parse_call(function: str, inside: str, is_column: Callable[[str], bool]) -> Term:
    if not function:
        return parse_term(inside, is_column)
    if function in ("log", "sqrt"):
        return Term(function, (parse_term(inside, is_column),))
    arguments = _LAST_ARGUMENT.fullmatch(inside)
    number = float(arguments[2]) if arguments else 0.0
    if not arguments or number <= 0 or (function == "lag" and number % 1):
        needs = "a whole number of rows, from 1" if function == "lag" else "a period above 0"
        example = "lag(y,1)" if function == "lag" else f"{function}(hour,24)"
        raise ColumnError(f"{function}({inside}) needs a column and {needs}, as in {example}.")
    term = Term(function, (parse_term(arguments[1], is_column),), number)
    if term.reach() > MAX_LAG:
        raise ColumnError(f"{function}({inside}) looks back more than {MAX_LAG} rows.")
    return term


def split_outside_brackets(text: str, separator: str) -> list[str]:
    parts, depth = [""], 0
    for character in text:
        depth = max(depth + (character == "(") - (character == ")"), 0)
        if character == separator and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return parts


def is_same_step(one: float, other: float) -> bool:
    """Whether two steps are about equal, allowing for jitter and for months' lengths."""
    return max(one, other) < 1.25 * min(one, other)


def shows_step(times: Floats) -> bool:
    """Whether a feed's first times show its step: the median interval is about the shortest."""
    steps = [step for step in np.diff(times).tolist() if step > 0]
    return len(steps) >= _FEWEST_STEPS and is_same_step(min(steps), _lower_median(steps))


def _lower_median(steps: list[float]) -> float:
    return sorted(steps)[(len(steps) - 1) // 2]


class Evaluator:
    """Turns blocks of the columns' values into blocks of the terms' values. NaN is missing."""

    def __init__(
        self, terms: Sequence[Term], columns: Sequence[str], time: int | None, is_strict: bool
    ) -> None:
        """With the place of a `time` among the columns, lags follow that clock.

        If it `is_strict`, a row whose time is no later than that of the row before has no lags.
        """
        self._terms, self._columns, self._time, self._is_strict = terms, columns, time, is_strict
        self.reach = max(map(Term.reach, terms))  # It is 0 if there are no lags.
        self.earlier: Floats = np.full((self.reach, len(columns)), np.nan)
        self.steps: list[float] = []  # the first few intervals, whose median is the step
        self.has_changed_step = False  # It is True if the step has changed since the first lag.
        self.undefined = 0  # how often a term had no value, as log(0) has none
        self._ticks: Floats | None = None  # each row's time in steps, if lags follow a clock
        self.repeats = 0  # rows that are not a step later than the row before

    @property
    def step(self) -> float:
        """The time that a lag of 1 spans, or 0 if lags do not follow a clock."""
        return _lower_median(self.steps) if self.steps else 0.0

    def fix_step(self, step: float) -> None:
        self.steps = [step] * _STEPS_TO_LEARN

    def forget(self) -> None:
        """Forget the earlier rows at a break, unless lags follow a clock, which shows the break."""
        if self._time is None:
            self.earlier = np.full_like(self.earlier, np.nan)

    def evaluate(self, block: Floats) -> Floats:
        """Work out the terms for each row of `block`. An incomplete row is all NaN."""
        values, reach = np.concatenate([self.earlier, block]), self.reach
        if reach and self._time is not None:
            self._ticks = self._count_steps(values[:, self._time])
        rows = np.array([self._value(term, values) for term in self._terms]).T
        if self._time is not None:
            rows = np.column_stack([rows, values[:, self._time]])
        if self._ticks is not None:  # Later lags need one row for each of the latest times.
            is_latest = np.append(np.diff(self._ticks) > 0, True)
            rows[1:][~is_latest[:-1] & self._is_strict] = np.nan
            values = np.vstack([np.nan * self.earlier, values[is_latest]])
        rows, self.earlier = rows[reach:], values[len(values) - reach :].copy()
        rows[np.isnan(rows).any(axis=1)] = np.nan
        return rows

    def _count_steps(self, times: Floats) -> Floats:
        """How many steps lie between the first row and each."""
        known = np.flatnonzero(~np.isnan(times))
        gaps, ticks = np.diff(times[known]), np.zeros(len(times))
        new = known[1:] >= self.reach
        before = self.step
        self.steps += gaps[new & (gaps > 0)][: _STEPS_TO_LEARN - len(self.steps)].tolist()
        self.has_changed_step |= bool(before) and not is_same_step(before, self.step)
        steps = np.round(gaps / (self.step or 1))
        self.repeats += int(np.count_nonzero(steps[new] <= 0))
        # No lag reaches across a clock that goes back.
        ticks[known[1:]] = np.where(steps < 0, MAX_LAG + 1, np.minimum(steps, MAX_LAG + 1))
        return np.cumsum(ticks)

    def _value(self, term: Term, values: Floats) -> Floats:
        if term.operation == "column":
            return values[:, self._columns.index(term.column)]
        operands = np.array([self._value(operand, values) for operand in term.operands])
        if term.operation == "lag" and self._ticks is not None:
            wanted = self._ticks - term.number
            found = np.searchsorted(self._ticks, wanted, "right") - 1
            return np.where(self._ticks[found] == wanted, operands[0][found], np.nan)
        if term.operation == "lag":
            return _lagged(operands[0], int(term.number), np.cumsum(np.isnan(values).any(axis=1)))
        with np.errstate(all="ignore"):
            result = _OPERATIONS[term.operation](operands, term.number)
        present, finite = ~np.isnan(operands).any(axis=0), np.isfinite(result)
        self.undefined += int((present & ~finite)[self.reach :].sum())
        return np.where(present & finite, result, np.nan)


_OPERATIONS: dict[str, Callable[[Floats, float], Floats]] = {
    "*": lambda x, _: x.prod(axis=0),
    "^": lambda x, power: x[0] ** power,
    "log": lambda x, _: np.log(x[0]),
    "sqrt": lambda x, _: np.sqrt(x[0]),
    "sin": lambda x, period: np.sin(2 * np.pi * (x[0] % period) / period),
    "cos": lambda x, period: np.cos(2 * np.pi * (x[0] % period) / period),
}


def _lagged(column: Floats, rows: int, gaps: Ints) -> Floats:
    """The value `rows` rows up, unless a row in between has a gap. `gaps` counts those so far."""
    lagged = np.full(len(column), np.nan)
    if rows < len(column):
        lagged[rows:] = np.where(gaps[rows - 1 : -1] == gaps[:-rows], column[:-rows], np.nan)
    return lagged
