"""What the mean of several trials hides: each sensor's MSE by round, and each trial's last MSE."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record.band import has_heavy_tails
from dremnet.coordinator.record.estimates import read_table
from dremnet.coordinator.record.schema import Quartiles, Summary
from dremnet.node.common.arrays import Floats, Ints
from dremnet.node.common.errors import InputError


def table_csv(first: str, numbers: Ints, columns: dict[str, Floats]) -> str:
    rows = np.column_stack(list(columns.values())).tolist()
    lines = [",".join(map(repr, [k, *row])) for k, row in zip(numbers.tolist(), rows, strict=True)]
    return "\n".join([",".join([first, *columns]), *lines, ""])


def spread_files(rounds: Ints, mse_by_sensor: Floats, trial_mse: Floats) -> dict[str, str]:
    """The text of each file, by its name."""
    sensors = {f"sensor_{i}": column for i, column in enumerate(mse_by_sensor.T, 1)}
    return {
        files.SENSOR_MSE: table_csv("round", rounds, sensors),
        files.TRIAL_MSE: table_csv("trial", np.arange(len(trial_mse)) + 1, {"mse": trial_mse}),
    }


def read_sensor_mse(folder: Path, sensors: int) -> Iterator[Floats]:
    """Some rows at a time. The columns are the round and each sensor."""
    return read_table(folder / files.SENSOR_MSE, 1 + sensors)


def read_column_block(path: Path, rows: int, columns: int) -> Floats:
    """All but the first column. NaN if the folder is from before there was such a file."""
    if not path.exists():
        return np.full((rows, columns), np.nan)
    table = np.concatenate([np.empty((0, 1 + columns)), *read_table(path, 1 + columns)])
    if len(table) < rows:
        raise InputError(f"{path} has {len(table):,} rows, where {rows:,} are due.")
    return table[:rows, 1:]


@np.errstate(all="ignore")
def quartiles(trial_mse: Floats) -> Floats:
    """The lower quartile, the median and the upper quartile."""
    return np.quantile(trial_mse, [0.25, 0.5, 0.75])


def describe_trials(trial_mse: Floats) -> Summary:
    if len(trial_mse) == 1 or not np.isfinite(trial_mse).all():
        return Summary()
    lower, median, upper = quartiles(trial_mse).tolist()
    return Summary(
        mse_quartiles=Quartiles(lower=lower, median=median, upper=upper),
        heavy_tails=has_heavy_tails(trial_mse),
    )
