"""Helpers for code that must not read a live stream, as a read would use up its rows."""

import os
import select
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from dremnet.node.common.errors import InputError

STANDARD_INPUT = "-"


def is_live(path: str) -> bool:
    return path == STANDARD_INPUT or Path(path).is_fifo() or Path(path).is_char_device()


def require_rereadable(paths: Sequence[str]) -> None:
    """Refuse live streams, for a caller that reads all sensors' data, perhaps several times."""
    if pipe := next(filter(is_live, paths), None):
        raise InputError(
            f"{pipe} is a live stream, which only a sensor process can read, and only once. "
            "Save its rows to a file."
        )


class LocalFeeds:
    """Lets a sensor be killed and replaced while it reads a live feed.

    The sensor saves its state in a private folder, removed when the run ends. Its pipe is held
    open, as a pipe without a reader drops its rows, and kills its writer.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self._live = set(filter(is_live, paths))
        self._folder = TemporaryDirectory(prefix="dremnet-state-") if self._live else None
        self._held: dict[int, str] = {}
        # Only Linux distinguishes a pipe whose writer has gone from one that has had none yet.
        for path in self._live if sys.platform == "linux" else ():
            with suppress(OSError):  # The sensor that reads the pipe will report the error.
                if Path(path).is_fifo():
                    self._held[os.open(path, os.O_RDONLY | os.O_NONBLOCK)] = path

    def state_folder(self, path: str | None) -> str | None:
        return self._folder.name if self._folder and path in self._live else None

    def forward_eof(self) -> None:
        """Signal the end of each pipe whose writer has gone, or a new sensor would hang."""
        for descriptor, path in self._held.items():
            poller = select.poll()
            poller.register(descriptor, select.POLLHUP)
            if poller.poll(0):
                with suppress(OSError):
                    os.close(os.open(path, os.O_WRONLY | os.O_NONBLOCK))

    def close(self) -> None:
        for descriptor in self._held:
            os.close(descriptor)
        if self._folder:
            self._folder.cleanup()
