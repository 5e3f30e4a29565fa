"""What lets a sensor that was started here be killed and replaced while it reads a live feed."""

import os
import select
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from dremnet.node.sources.pipe import is_live


class LocalFeeds:
    """Such sensors save their state in a private folder, which goes when the run ends.

    Named pipes are held open too. One without a reader drops its rows, and kills its writer.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self._live = set(filter(is_live, paths))
        self._folder = TemporaryDirectory(prefix="dremnet-state-") if self._live else None
        self._held: dict[int, str] = {}
        # Only Linux tells a pipe whose writer has gone from one that has yet to have a writer.
        for path in self._live if sys.platform == "linux" else ():
            with suppress(OSError):  # its sensor says what is wrong
                if Path(path).is_fifo():
                    self._held[os.open(path, os.O_RDONLY | os.O_NONBLOCK)] = path

    def state_folder(self, path: str | None) -> str | None:
        return self._folder.name if self._folder and path in self._live else None

    def pass_on_endings(self) -> None:
        """A sensor that opens a pipe after its writer has gone would wait for another for ever."""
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
