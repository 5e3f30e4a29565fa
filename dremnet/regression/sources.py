"""What `fit` settles by a look at the files: who the sensors are, and where dates count from."""

import math
from collections.abc import Mapping
from contextlib import closing
from datetime import date, timedelta
from typing import Any

from dremnet.node.common.errors import InputError
from dremnet.node.sources.files import require_rereadable
from dremnet.node.sources.pipe import is_live
from dremnet.node.tables.reader import RowReader

_MOST_GROUPS = 1000
_ROWS_AT_ONCE = 1000
_EARLIEST = (date.min - date(1970, 1, 1)).days


def split_by_group(source: Mapping[str, Any]) -> dict[str, list[str]]:
    """`files` and `groups`, with an entry for each value of `by` in each file."""
    require_rereadable(source["files"])
    files, groups = list[str](), list[str]()
    for path in source["files"]:
        with closing(RowReader(path, source)) as reader:
            while len(reader.take(_ROWS_AT_ONCE)):
                if len(groups) + len(reader.groups) > _MOST_GROUPS:
                    raise InputError(
                        f"--by {source['by']} would make more than {_MOST_GROUPS:,} sensors. "
                        "Choose the column that names the stations."
                    )
        if not reader.groups:
            raise InputError(f"{path} has no data rows.")
        files += [path] * len(reader.groups)
        groups += reader.groups
    return {"files": files, "groups": groups}


def first_day(source: Mapping[str, Any]) -> str | None:
    """The day of the first row, if it has a date. So near an origin costs the fit no digits."""
    for path in source["files"]:
        if is_live(path):
            continue
        with closing(RowReader(path, {**source, "time_unit": "day"})) as reader:
            reader.take(1)
            if (days := reader.first_date()) is not None:
                return (date(1970, 1, 1) + timedelta(max(math.floor(days), _EARLIEST))).isoformat()
            if all(reader.kinds()):
                break
    return None
