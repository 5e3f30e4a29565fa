"""Keeps a long-lived worker from running a user's code after its file has been edited."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dremnet.node.common.errors import InputError


class CodeInUse:
    def __init__(self) -> None:
        self._loaded: dict[str, bytes | None] = {}  # each file's content, by its path
        self._cleared: set[str] = set()
        self._lock = threading.Lock()

    @contextmanager
    def watching(self, simulation: str) -> Iterator[None]:
        """Note the files that the block loads. An edit does not stop a simulation that is on."""
        with self._lock:
            if simulation not in self._cleared:
                self._require_unchanged()
                self._cleared.add(simulation)
            before = set(sys.modules)
            try:
                yield
            finally:
                for name in set(sys.modules) - before:
                    path = getattr(sys.modules[name], "__file__", None)
                    if path and not path.startswith((sys.prefix, sys.base_prefix)):
                        self._loaded[path] = _content(path)

    def _require_unchanged(self) -> None:
        for path, content in self._loaded.items():
            if _content(path) != content:
                raise InputError(
                    f"{path} has changed since a worker loaded it, and the worker would run the "
                    "old code. Restart the Dask workers."
                )


def _content(path: str) -> bytes | None:
    with suppress(OSError):
        return Path(path).read_bytes()
    return None
