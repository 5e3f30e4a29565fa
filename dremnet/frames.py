"""Results as tables for a notebook and for pandas, and as JSON."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

from dremnet.node.common.errors import InputError

Columns = Mapping[str, Any]  # heading → a sequence or an array
_MOST_ROWS = 60


def html_table(title: str, columns: Columns, notes: Sequence[str] = ()) -> str:
    """A table as HTML, with all text escaped. A long one shows only its first rows."""
    rows = list(zip(*columns.values(), strict=True))
    if len(rows) > _MOST_ROWS:
        notes = [f"These are the first {_MOST_ROWS} of {len(rows):,} rows.", *notes]
    head = "".join(f"<th>{escape(heading)}</th>" for heading in columns)
    body = "".join(
        f"<tr>{''.join(f'<td>{escape(_cell(value))}</td>' for value in row)}</tr>"
        for row in rows[:_MOST_ROWS]
    )
    return (
        f"<p><b>{escape(title)}</b></p>"
        f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        + "".join(f"<p>{escape(note)}</p>" for note in notes)
    )


def data_frame(columns: Columns, index: str | list[str]) -> Any:
    try:
        import pandas
    except ImportError as error:
        raise InputError("to_pandas needs pandas: pip install pandas.") from error
    return pandas.DataFrame(columns).set_index(index)


def _cell(value: object) -> str:
    if value is None or value != value:
        return ""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def with_metric_columns(columns: dict[str, Any], metrics: dict[str, Any]) -> dict[str, Any]:
    """The `columns` and the `metrics`. A metric whose name is taken gets " (metric)" added."""
    return columns | {f"{k} (metric)" if k in columns else k: v for k, v in metrics.items()}


def json_safe(value: Any) -> Any:
    """The value with named tuples as dictionaries, and None for each number that is not finite."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(json_safe, value))
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
