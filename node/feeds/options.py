"""Which kind of feed an operator's flags ask for."""

import os
from pathlib import Path
from typing import NamedTuple

from dremnet.node.common.errors import InputError
from dremnet.node.sources.pipe import STANDARD_INPUT, is_live

_OWN_STREAMS = ("/dev/stdin", "/dev/tty", "/dev/fd/", "/proc/self/fd/")


class FeedOptions(NamedTuple):
    path: str
    follow: bool = False
    baud: int | None = None

    def is_serial(self) -> bool:
        if self.baud or not Path(self.path).is_char_device():
            return bool(self.baud)
        if self.path in _OWN_STREAMS or self.path.startswith(_OWN_STREAMS[2:]):
            return False
        try:
            descriptor = os.open(self.path, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
        except OSError:
            return True  # opening it as a port says what is wrong
        try:
            return os.isatty(descriptor)
        finally:
            os.close(descriptor)


def choose_feed(path: str | None, follow: bool, baud: int | None) -> FeedOptions | None:
    """None for a saved file, or no data. A log or a port may be yet to appear."""
    if not path:
        if follow or baud:
            raise InputError(f"{'--follow' if follow else '--baud'} needs --data.")
        return None
    is_there = path == STANDARD_INPUT or Path(path).exists()
    if baud and is_there and (path == STANDARD_INPUT or not Path(path).is_char_device()):
        raise InputError(f"--baud is for a serial port, and --data {path} is not one.")
    if follow and (path == STANDARD_INPUT or Path(path).is_dir() or path.endswith(".gz")):
        raise InputError(f"--follow is for a plain log or a named pipe, not for --data {path}.")
    if not (is_there or follow or baud):
        raise InputError(f"--data {path}: no such file.")
    return FeedOptions(path, follow, baud) if follow or baud or is_live(path) else None
