"""A plug-in's own metrics in the record. They are in the entry of each recorded round."""

import json
import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.schema import Entry
from dremnet.node.common.arrays import Floats, Ints

_KEY = b'"metrics"'


def with_metrics(entry: Entry, metrics: Mapping[str, Floats]) -> Entry:
    """The entry with these metrics [sensor]. JSON has no NaN, so a missing value is null."""
    plain = {
        name: [value if math.isfinite(value) else None for value in values.tolist()]
        for name, values in metrics.items()
    }
    return entry | Entry(metrics=plain) if plain else entry


def read_metrics(folder: Path, rounds: Ints, sensors: int) -> dict[str, Floats]:
    """Each metric as [round, sensor] for the given `rounds`, with NaN where it has no value."""
    found = defaultdict[str, Floats](lambda: np.full((len(rounds), sensors), np.nan))
    places = {k: place for place, k in enumerate(rounds.tolist())}
    for block in files.blocks(folder / files.ROUNDS):
        for line in files.split(block) if _KEY in block else ():  # Most runs need no parsing.
            with suppress(ValueError, LookupError):  # `replay` names a damaged line
                entry = json.loads(line)
                place = places[entry["round"]]
                for name, values in entry["metrics"].items():
                    found[name][place] = np.array(values, float)
    return dict(found)


@np.errstate(invalid="ignore")
def mean_of_known(values: Floats, axis: int = -1) -> Floats:
    """The mean of the values that are not NaN. Unlike `np.nanmean`, it never warns."""
    return np.nansum(values, axis) / np.sum(~np.isnan(values), axis)
