"""Which files in a folder of results dremnet wrote, and who else may read them.

A file is known by its beginning and not by its name alone, as a user's own errors.csv or
scenario.toml may lie in the same folder. That needs no list of what was written, so it holds for
the folders of every release.
"""

import os
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from stat import S_IROTH, S_IRWXG, S_IRWXO, S_IRWXU, S_IXOTH
from typing import IO
from urllib.parse import quote

from dremnet.coordinator.record import folder as files
from dremnet.coordinator.scenario.stored import ESTIMATES_HEAD
from dremnet.node.common.errors import InputError
from dremnet.node.common.files import make_folder

_HEAD_BYTES = 1 << 12
_JSON = rb'\{\s*"format": \d+,\s*"name": '
_RUN = {
    files.ROUNDS: rb'\{"round": \d+, "',
    files.ESTIMATES: ESTIMATES_HEAD + rb"\b",
    files.EVENTS: rb'\{"event": "\w+", "round": ',
    files.FAULTS: rb"round = \d+\n\n",
    files.SUMMARY: _JSON,
    files.SITES: rb'\{"time": [\d.]+, "round": ',
    files.INTERIM: rb'\{"(sites|site_notes|format)": ',
    files.FIT: rb"term,site,coefficient,standard_error,",
    files.ERRORS: rb"round,mse,mse_low,mse_high,v1,v2\b",
    files.SENSOR_MSE: rb"round,sensor_1\b",
    files.TRIAL_MSE: rb"trial,mse\r?\n",
    files.TRAFFIC: rb"round,messages_sent,seconds\b",
}
_BEGINNINGS = _RUN | {
    "comparison.json": _JSON,
    "comparison.csv": rb"label,round,mse,mse_low,",
    "stress.json": _JSON,
    "host.log": rb"# The log of the sensors on ",
    "report.html": "<!doctype html>.* · dremnet report</title>".encode(),
    # This matches our PNGs alone: Matplotlib's writer puts text where ours has the resolution.
    "figure.png": rb"\x89PNG.{8}IHDR.{21}pHYs.{17}IDAT",
}
# These files have no telltale beginning, so each is ours if the file written with it is.
_WRITTEN_WITH = {files.SCENARIO: files.ESTIMATES, "worst.toml": "stress.json"}
HOST_LOGS = "host-*.log"
RUN_FILES = (files.SCENARIO, *_RUN)


def is_ours(path: Path) -> bool:
    """Whether dremnet wrote this file. An empty one counts, as a power cut may leave that."""
    if not path.is_file() or path.is_symlink():
        return False
    name = path.name
    if name.startswith("figure-"):
        name = "figure.png"
        path = path.with_suffix(".png")
    elif path.match(HOST_LOGS):
        name = "host.log"
    elif re.fullmatch(r"frame-\d+\.npy", name):
        scenario = path.with_name(files.SCENARIO)
        return is_ours(scenario) and name.encode() in scenario.read_bytes()
    elif name in _WRITTEN_WITH:
        return is_ours(path.with_name(_WRITTEN_WITH[name]))
    with suppress(OSError), path.open("rb") as file:
        head = file.read(_HEAD_BYTES).rstrip(b"\0")
        return name in _BEGINNINGS and bool(not head or re.match(_BEGINNINGS[name], head, re.S))
    return False


def prepare_folder(
    folder: Path, overwrite: bool, names: Collection[str] = RUN_FILES, inputs: Iterable[str] = ()
) -> None:
    """Make the folder. Refuse if a file of these `names` is there, unless it may be replaced."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. --out names a folder.")
    taken = [folder / name for name in names if os.path.lexists(folder / name)]
    read = {Path(path).resolve() for path in inputs}
    if kept := next((p for p in taken if p.resolve() in read or not is_ours(p)), None):
        why = "is an input" if kept.resolve() in read else "was not written by dremnet"
        raise InputError(f"{kept} {why}, and a result has that name. Choose another --out.")
    if taken and not overwrite:
        raise InputError(
            f"{folder} holds a run already ({taken[0].relative_to(folder)}). Choose another "
            "--out, or pass --overwrite."
        )
    try:
        make_folder(folder)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from error


def remove_run(folder: Path, inputs: Collection[str] = ()) -> None:
    """Remove what dremnet wrote of a run, but no `inputs`, and the folder too if that is all."""
    written = [*(folder / name for name in RUN_FILES), *folder.glob(HOST_LOGS)]
    for path in list(filter(is_ours, written)):  # List first, as `is_ours` reads other files.
        if not any(map(path.samefile, inputs)):
            path.unlink()
    with suppress(OSError):
        folder.rmdir()


def start_host_log(folder: Path, host: str) -> IO[bytes]:
    """Create a host's log in a run's folder. An earlier run's logs must have been removed."""
    path = folder / HOST_LOGS.replace("*", quote(host, safe="@"))
    mode = 0o600 if has_private_files(folder) else 0o666
    try:
        file = open(path, "xb", buffering=0, opener=partial(os.open, mode=mode))  # noqa: SIM115
        file.write(f"# The log of the sensors on {host}\n".encode())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --out.") from error
    return file


def keep_private(folder: Path) -> bool:
    """Shut other users out of a folder that is to hold measured data, if it holds results alone.

    Returns whether others can still enter the folder, in which case each file must be private.
    """
    with suppress(OSError):  # the folder is another user's, or its file system has no modes
        if _is_open(folder) and all(map(_is_result, folder.iterdir())):
            folder.chmod(S_IRWXU)
    return _is_open(folder)


def has_private_files(folder: Path) -> bool:
    """Whether the run's logs are private, so that any further file of the run must be too."""
    log = folder / files.ESTIMATES
    return log.exists() and not log.stat().st_mode & (S_IRWXG | S_IRWXO)


def _is_open(folder: Path) -> bool:
    return bool(folder.stat().st_mode & (S_IROTH | S_IXOTH))


def _is_result(path: Path) -> bool:
    return path.name.startswith((".checkpoint", ".reserve")) or is_ours(path)
