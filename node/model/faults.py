"""The faults that change what a sensor measures."""

from collections.abc import Sequence

import numpy as np

from dremnet.node.common.arrays import Ints
from dremnet.node.common.random_streams import Streams, chance
from dremnet.node.model.observation import Measurements
from dremnet.node.model.setup import Setup
from dremnet.node.protocol.faults import Skipping
from dremnet.node.protocol.settings import Settings, measuring_round


def misread(
    measured: Measurements,
    settings: Settings,
    first_row: int,
    sensors: Ints | None = None,
    rows_per_round: int | None = None,
) -> Measurements:
    """Apply the faults of kind `misread`, under which a sensor measures gain * y + offset.

    Time step t begins with row t * rows_per_round. Without `sensors`, the rows are of a single one.
    """
    if not (faults := settings.faults.misreadings):
        return measured
    times = (first_row + np.arange(len(measured.y))) // (rows_per_round or settings.rows_per_round)
    rounds = measuring_round(times, settings.exchanges)
    y, present = np.broadcast_arrays(measured.y, measured.present)
    y = y.astype(float, order="C")
    # Each fault touches only its own rows, as a scenario may have one for every round.
    spans = np.searchsorted(rounds, [(f.rounds.start, f.rounds.stop) for f in faults])
    for index in np.flatnonzero(spans[:, 0] < spans[:, 1]).tolist():
        fault, rows = faults[index], slice(*spans[index])
        is_misread = present[rows]
        if sensors is not None:
            is_misread = is_misread & (sensors == fault.node)[:, None]
        y[rows] = np.where(is_misread, fault.gain * y[rows] + fault.offset, y[rows])
    return measured._replace(y=y)


def without_skipped(
    measured: Measurements, setup: Setup, rounds: range, faults: Sequence[Skipping]
) -> Measurements:
    """Leave out what sensors did not measure in `rounds`, as they slept or had a dropout."""
    if not faults:
        return measured
    times = np.repeat(rounds, len(measured.y) // len(rounds))[:, None, None]
    k = measuring_round(times, setup.settings.exchanges)
    streams = Streams(setup.settings.seed, setup.sensors, setup.trials)
    for fault in faults:
        probability = fault.by_sensor(setup.settings.sensors)[setup.sensors - 1, None]
        skips = chance(streams.keys(fault.stream), k, probability)
        measured = measured.only(~(skips & (fault.rounds.start <= k) & (k < fault.rounds.stop)))
    return measured
