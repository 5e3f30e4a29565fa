"""Data frames for a fit. Each is saved for its sensor's process, which also lets the run replay."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dremnet.coordinator.record.recorder import prepare_folder
from dremnet.node.common.errors import InputError
from dremnet.node.data.tables.records import as_cell

_LONGEST_TEXT = 200  # every cell of a column takes the room of its longest


def as_files(tables: Any, folder: Path, overwrite: bool) -> list[str | Path]:
    """`tables` is a path or a data frame, or several. Frames are saved in the run's `folder`."""
    if isinstance(tables, str | PathLike | Mapping) or hasattr(tables, "columns"):
        tables = [tables]
    paths: list[str | Path] = []
    for number, table in enumerate(tables, 1):
        if isinstance(table, str | PathLike):
            paths.append(Path(table))
            continue
        records = _as_records(table)
        prepare_folder(folder, overwrite)
        paths.append(folder / f"frame-{number}.npy")
        try:
            np.save(paths[-1], records, allow_pickle=False)
        except OSError as error:
            raise InputError(f"Cannot write {paths[-1]}: {error.strerror}.") from error
    return paths


def _as_records(frame: Any) -> np.ndarray:
    if not (hasattr(frame, "columns") or isinstance(frame, Mapping)):
        raise InputError(f"Each site is a path or a data frame, not a {type(frame).__name__}.")
    labels = list(frame if isinstance(frame, Mapping) else frame.columns)
    if len(set(map(str, labels))) < len(labels):
        raise InputError("Two columns of a data frame have the same name.")
    columns = {str(label): frame[label] for label in labels}
    # pandas' index comes last, so that the columns keep their numbers.
    index = getattr(frame, "index", None)
    for level, name in enumerate(getattr(index, "names", ())):
        if index is not None and (name is not None or index.dtype.kind == "M"):
            columns.setdefault(
                str("index" if name is None else name), index.get_level_values(level)
            )
    arrays = list(map(_as_array, columns.values()))
    if not arrays or any(array.ndim != 1 or len(array) != len(arrays[0]) for array in arrays):
        raise InputError(
            "A data frame needs columns of one length. For several sites, give a list of frames."
        )
    return np.rec.fromarrays(
        arrays, dtype=[(n, a.dtype) for n, a in zip(columns, arrays, strict=True)]
    )


def _as_array(column: Any) -> np.ndarray:
    if getattr(getattr(column, "dtype", None), "tz", None):
        return np.asarray(column, "M8[us]")
    array = np.asarray(column)
    if array.dtype.kind in "biufmM" or array.ndim != 1:
        return array
    return np.array([as_cell(cell)[:_LONGEST_TEXT] for cell in array.tolist()], str)
