"""The fault `misread`: a sensor measures gain * y + offset."""

import numpy as np

from dremnet.node.common.arrays import Ints
from dremnet.node.protocol.settings import Settings
from dremnet.node.sources.base import Measurements


def misread(
    measured: Measurements, settings: Settings, first_row: int, sensors: Ints | None = None
) -> Measurements:
    """Round k begins with row k * rows_per_round. Without `sensors`, all is of a single one."""
    if not (faults := settings.faults_of("misread")):
        return measured
    y = np.array(measured.y, dtype=float)
    rounds = (first_row + np.arange(len(y))) // settings.rows_per_round
    for fault in faults:
        first, last = fault["rounds"]
        wrong = ((first <= rounds) & (rounds <= last))[:, None, None] & measured.present
        if sensors is not None:
            wrong = wrong & (sensors == fault["node"])[:, None]
        y = np.where(wrong, fault["gain"] * y + fault["offset"], y)
    return measured._replace(y=y)
