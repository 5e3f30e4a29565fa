"""A user's own classes, on their way from the user's program to processes that work for it.

Loading a pickle runs code. So a handover goes only from a launcher to its own fork server, over a
private pipe, and from a simulation to its workers. It is no message of the wire protocol, and no
coordinator can send one to a sensor.
"""

import os
import pickle
import sys
import threading
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import load_plugins, wrap_errors

_INTERPRETER = os.urandom(8).hex()
# These keep a long-lived worker from running a user's old code after its file has been edited.
_LOADED: dict[str, bytes | None] = {}  # the content of each loaded file, by its path
_CHECKED: set[str] = set()  # stamps of the simulations that found those files unchanged
_LOADING = threading.Lock()


@contextmanager
def _watching_files(stamp: str) -> Iterator[None]:
    """Note the files that the block loads, and refuse a new simulation if one has changed."""
    for path, content in _LOADED.items():
        if stamp not in _CHECKED and _content(path) != content:
            raise InputError(
                f"{path} has changed since a worker loaded it, and the worker would run the "
                "old code. Restart the Dask workers."
            )
    _CHECKED.add(stamp)
    before = set(sys.modules)
    try:
        yield
    finally:
        for name in set(sys.modules) - before:
            file = getattr(sys.modules[name], "__file__", None)
            if file and not file.startswith((sys.prefix, sys.base_prefix)):
                _LOADED[file] = _content(file)


def _content(path: str) -> bytes | None:
    with suppress(OSError):
        return Path(path).read_bytes()
    return None


class Handover(NamedTuple):
    """The plug-in files and pickled classes to load, as plain data that can travel as JSON."""

    files: Sequence[str] = ()
    pickled: str = ""  # the classes that have no file to load, such as those of a notebook
    search_path: Sequence[str] = ()  # for the modules that they use
    origin: str = ""
    stamp: str = ""  # differs for each simulation

    def load(self) -> None:
        """Register the user's classes under their kinds in this process."""
        if self.origin == _this_process():
            return  # the worker is a thread here, and copies would replace the user's own methods
        if not (self.files or self.pickled):
            return
        with _LOADING, _watching_files(self.stamp):
            sys.path.extend(folder for folder in self.search_path if folder not in sys.path)
            load_plugins(self.files)
            with wrap_errors("Loading a class from the notebook or script"):
                for kind, cls in pickle.loads(b64decode(self.pickled)) if self.pickled else ():
                    _register(kind, cls)


def pack(files: Sequence[str], classes: Sequence[tuple[str, type]]) -> Handover:
    """Make a handover. `classes`, each with its kind, are pickled with whatever they use."""
    stamp = os.urandom(8).hex()
    if not classes:
        return Handover(files, stamp=stamp)
    import cloudpickle

    try:
        pickled = cloudpickle.dumps(classes)
    except Exception as error:
        names = " and ".join(cls.__name__ for _, cls in classes)
        raise InputError(
            f"{names} cannot be copied to other processes: {error}. Make such an object inside "
            "the method that uses it, or put the class in a file of its own and import it."
        ) from error
    search_path = [str(Path(folder).absolute()) for folder in sys.path]
    return Handover(files, b64encode(pickled).decode(), search_path, _this_process(), stamp)


def _register(kind: str, cls: Any) -> None:
    """Register an unpickled class, which was made without the `kind=` of its class statement."""
    super(cls, cls).__init_subclass__(kind=kind)


def _this_process() -> str:
    return f"{_INTERPRETER}-{os.getpid()}"
