"""Signs that dates do not mean what the user takes them to mean."""

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.tables.options import TableFormat, option
from dremnet.node.tables.selection import Selection


class DateOrder:
    """A lag counts rows, so it needs dates that rise."""

    def __init__(self) -> None:
        self._last, self._falls, self._title = -np.inf, 0, ""

    def add(self, values: Floats, selection: Selection) -> None:
        if len(selection.evaluator.earlier) and "date" in selection.kinds:
            place = selection.kinds.index("date")
            dates = np.append(self._last, values[~np.isnan(values[:, place]), place])
            self._falls += int(np.count_nonzero(np.diff(dates) <= 0))
            self._last, self._title = dates[-1], selection.titles[place]

    def caveats(self) -> list[str]:
        doubt = (
            f"Column {self._title!r} repeats or goes back in {self._falls:,} "
            f"row{'s' * (self._falls > 1)}, but a lag takes the row above for the time before. "
            "Put the oldest row first, and give --by if there are several stations."
        )
        return [doubt] if self._falls else []


def unused_date_options(options: TableFormat, selection: Selection) -> list[str]:
    if set(selection.kinds) != {"number"}:
        return []
    return [
        f"{option(name)} has no effect, as no chosen column is read as dates. "
        "Unix time stays a number, in its own unit."
        for name in ("date_format", "time_unit", "time_origin")
        if getattr(options, name) != getattr(TableFormat, name)
    ]
