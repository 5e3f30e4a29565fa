"""A first look at a data file, before a run. It is taken on the machine that has the file."""

import math
from collections.abc import Mapping
from contextlib import closing
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.node.common.errors import InputError
from dremnet.node.data.files import own_terms, require_rereadable
from dremnet.node.data.pipe import is_live
from dremnet.node.data.rows.reader import RowReader

MOST_GROUPS = 1000
_ROWS_AT_ONCE = 1000
_FAR_FROM_ZERO = 1e5  # times a regressor's spread in the first rows
_EARLIEST = (date.min - date(1970, 1, 1)).days


def require_rows(path: str, source: Mapping[str, Any]) -> None:
    """Raise InputError if the file, one of its columns or all of its rows are missing."""
    if is_live(path):
        return  # a look would use up its first rows
    with closing(RowReader(path, source, glance=True)) as rows:
        if not len(rows.take(1)):
            why = rows.stage.unmatched()
            raise InputError(f"{path}: {why}" if why else f"{path} has no data rows.")


def find_groups(path: str, source: Mapping[str, Any]) -> list[str]:
    """The values of the column `by`. Reading stops early if there are too many."""
    require_rereadable([path])
    with closing(RowReader(path, source, glance=True)) as reader:
        while len(reader.take(_ROWS_AT_ONCE)) and len(reader.stage.groups) <= MOST_GROUPS:
            pass
    if not reader.stage.groups:
        raise InputError(f"{path} has no data rows. {reader.stage.unmatched()}".strip())
    return list(reader.stage.groups)


def find_origins(path: str, source: Mapping[str, Any]) -> dict[str, Any] | None:
    """Choose origins near the data, so that the fit loses no digits, as keys of [source].

    Returns None if this file cannot tell, as when it is a live stream.
    """
    if not Path(path).is_file():
        return None
    with closing(RowReader(path, {**source, "time_unit": "day"}, glance=True)) as reader:
        rows, selection = reader.take(_ROWS_AT_ONCE), reader.selection
    if not selection or not all(selection.kinds):
        return None
    found: dict[str, Any] = {}
    if "time_origin" not in source and (days := selection.first_date) is not None:
        origin = date(1970, 1, 1) + timedelta(max(math.floor(days), _EARLIEST))
        found = {"time_origin": origin.isoformat(), "time_unit": source.get("time_unit", "day")}
        with closing(RowReader(path, {**source, **found}, glance=True)) as reader:
            rows = reader.take(_ROWS_AT_ONCE)
    return found | _centre(source, rows[~np.isnan(rows[:, 0]), : len(source["regressors"])])


def _centre(source: Mapping[str, Any], rows: np.ndarray) -> dict[str, list[float]]:
    """Centre each regressor whose spread is tiny beside its size, as that of Unix time is."""
    if not source["intercept"] or "centre" in source or not len(rows):
        return {}
    middle = np.sort(rows, axis=0)[len(rows) // 2]
    is_far = np.abs(middle) / _FAR_FROM_ZERO > np.ptp(rows, axis=0)
    is_far &= np.ptp(rows, axis=0) > 1e-14 * np.abs(middle)  # the spread must exceed rounding
    if "per_site" in source and not (own := own_terms(source))[0]:
        is_far &= ~own[1:]  # a shared intercept cannot absorb a shift that differs by site
    return {"centre": (middle * is_far).tolist()} if is_far.any() else {}
