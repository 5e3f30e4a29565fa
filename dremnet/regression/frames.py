"""Saves the data frames of a fit as files, for the sensors' processes and for replay to read."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from dremnet.coordinator.record.ownership import RUN_FILES, is_ours, keep_private, prepare_folder
from dremnet.coordinator.scenario.data_source import Files
from dremnet.coordinator.scenario.overrides import plain
from dremnet.node.common.errors import InputError
from dremnet.node.common.files import replacing
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.data.rows.selection import SAMPLE_ROWS, Selection
from dremnet.node.data.tables.columns import ColumnError
from dremnet.node.data.tables.formats import as_texts
from dremnet.node.data.tables.records import as_cell

_LONGEST_TEXT = 200  # every cell of a column takes the room of its longest
Columns = dict[str, np.ndarray]


@contextmanager
def as_files(
    tables: Any, model: Mapping[str, Any], folder: Path, overwrite: bool
) -> Iterator[list[Path]]:
    """Yield a path for each of the `tables`. Data frames are first saved in the run's `folder`.

    Only the columns that the `model` uses are saved. The files are deleted if no run is recorded.
    """
    if isinstance(tables, str | PathLike | Mapping) or hasattr(tables, "columns"):
        tables = [tables]
    paths, frames = list[Path](), dict[Path, Columns]()
    for number, table in enumerate(tables, 1):
        if isinstance(table, str | PathLike):
            paths.append(Path(table))
            continue
        paths.append(folder / f"frame-{number}.npy")
        try:
            with suppress(ValidationError):  # Loading the scenario will give a clearer error.
                frames[paths[-1]] = _only_used(_as_columns(table), model)
        except ColumnError as error:
            raise InputError(f"Data frame {number}: {error}") from None
    if frames:
        inputs = [str(path) for path in paths if path not in frames]
        prepare_folder(folder, overwrite, [*RUN_FILES, *(path.name for path in frames)], inputs)
        keep_private(folder)
    try:
        for path, columns in frames.items():
            types = [(name, array.dtype) for name, array in columns.items()]
            with wrap_errors(f"Writing {path}"), replacing(path, private=True) as file:
                np.save(file, np.rec.fromarrays(list(columns.values()), types), allow_pickle=False)
        yield paths
    finally:
        for path in frames:
            if not is_ours(path):
                path.unlink(missing_ok=True)


def _only_used(columns: Columns, model: Mapping[str, Any]) -> Columns:
    """The columns that the model uses. If it picks one by number, the unused stay as blanks."""
    request = Files.model_validate(plain({"kind": "files", **model})).request

    def chosen(header: list[str]) -> list[str]:
        sample = [*zip(*(as_texts(columns[name][:SAMPLE_ROWS]) for name in header), strict=True)]
        selection = Selection(request, header, len(header), sample)
        indices = [*selection.indices, *sorted(selection.labels)]
        selection.watch(sample)
        # These columns show whether quantities are mixed, and when the rows were measured.
        indices += [index for index, is_named in selection.separators.items() if is_named]
        times = [[row[index] for index in selection.clock] for row in sample]
        if sorted(times) in (times, times[::-1]):
            indices += selection.clock
        return [header[index] for index in indices]

    used = chosen(list(columns))
    kept = {name: cells for name, cells in columns.items() if name in used}
    with suppress(ColumnError):
        if chosen(list(kept)) == used:
            return kept
    blank = np.full(len(kept[used[0]]), "")
    return dict(
        (name, kept[name]) if name in kept else (f"(unused {place})", blank)
        for place, name in enumerate(columns, 1)
    )


def _as_columns(frame: Any) -> Columns:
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
            title = "index" if name is None else str(name)
            columns.setdefault(title, index.get_level_values(level))
    arrays = list(map(_as_array, columns.values()))
    if not arrays or any(array.ndim != 1 or len(array) != len(arrays[0]) for array in arrays):
        raise InputError(
            "A data frame needs columns of one length. For several sites, give a list of frames."
        )
    return dict(zip(columns, arrays, strict=True))


def _as_array(column: Any) -> np.ndarray:
    if getattr(getattr(column, "dtype", None), "tz", None):
        return np.asarray(column, "M8[us]")
    array = np.asarray(column)
    if array.dtype.kind in "biufmM" or array.ndim != 1:
        return array
    return np.array([as_cell(cell)[:_LONGEST_TEXT] for cell in array.tolist()], str)
