"""Tells a live feed from a saved file by its path."""

from pathlib import Path

STANDARD_INPUT = "-"


def is_live(path: str) -> bool:
    return path == STANDARD_INPUT or Path(path).is_fifo() or Path(path).is_char_device()
