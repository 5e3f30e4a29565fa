"""Sources of measurements."""

from collections.abc import Sequence

from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import find_kind
from dremnet.node.protocol.settings import Settings
from dremnet.node.sources import synthetic as synthetic
from dremnet.node.sources.base import SOURCES, Measurements, Setup, Source
from dremnet.node.sources.files import Files

__all__ = ["SOURCES", "Measurements", "Setup", "Source", "make_source", "require_data_as_needed"]


def make_source(setup: Setup, paths: Sequence[str] = ()) -> Source:
    """The scenario's source. `paths` come from the operator, never from the settings."""
    require_data_as_needed(setup.settings, bool(paths))
    if paths:
        return Files(setup, paths)
    return find_kind(SOURCES, "source", setup.settings.source["kind"])(setup)


def require_data_as_needed(settings: Settings, has_data: bool) -> None:
    kind = settings.source["kind"]
    if kind == "files" and not has_data:
        raise InputError("This scenario reads data files. Name this sensor's with --data FILE.")
    if kind != "files" and has_data:
        raise InputError(f"--data is not used: this scenario's source is '{kind}', not 'files'.")
