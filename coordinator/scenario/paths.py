"""Paths of data files. One of the form HOST:PATH names a file on another machine, as for scp."""

import os
import re
from pathlib import Path

_ON_A_HOST = re.compile(r"([^\s/:@-][^\s/:@]*@|)(?:\[([\w:.%]+)\]|([^\s/:-][^\s/:]*)):(.+)", re.S)


def split_host(path: str) -> tuple[str, str]:
    """The host, which is empty for this machine, and the path there."""
    if Path(path).drive or not (parts := _ON_A_HOST.fullmatch(path)):
        return "", path
    user, address, name, there = parts.groups()
    return user + (address or name), there.removeprefix("~/")  # SSH begins in the home folder


def anchored(path: str | Path, folder: Path) -> str:
    """Put a local path under `folder`, and keep HOST:PATH unless a local file has that name."""
    is_on_a_host = split_host(str(path))[0] and not os.path.lexists(folder / path)
    return str(path if is_on_a_host else folder / path)
