"""Sources of measurements."""

from collections.abc import Sequence

from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import find_kind
from dremnet.node.sources import synthetic as synthetic
from dremnet.node.sources.base import SOURCES, Measurements, Setup, Source
from dremnet.node.sources.files import Files

__all__ = ["SOURCES", "Measurements", "Setup", "Source", "make_source"]


def make_source(setup: Setup, paths: Sequence[str] = ()) -> Source:
    """The scenario's source. `paths` come from the operator, never from the settings."""
    kind = setup.settings["source"]["kind"]
    if kind == "files":
        if not paths:
            raise InputError("This scenario reads data files. Name this sensor's with --data FILE.")
        return Files(setup, paths)
    if paths:
        raise InputError(f"--data is not used: this scenario's source is '{kind}', not 'files'.")
    return find_kind(SOURCES, "source", kind)(setup)
