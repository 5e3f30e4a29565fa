"""What the operator of a sensor decides."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dremnet.node.protocol.settings import Settings
from dremnet.node.transport.addresses import Endpoint


@dataclass(frozen=True)
class SensorOptions:
    """All that the operator decides. The coordinator can add no file and no code to it."""

    sensor: int
    coordinator: Endpoint
    key: Path | None = None
    insecure: bool = False
    bind: Endpoint | None = None
    advertise: Endpoint | None = None
    outbound_only: bool = False  # nothing can dial it, so the coordinator forwards its messages
    data: str | None = None
    follow: bool = False  # the data is a log that grows, or a named pipe with many writers
    baud: int | None = None  # the data is a serial port
    table: Mapping[str, Any] = field(default_factory=dict)  # keys of [source], for its own file
    saves_state: bool = False  # if it has data
    state: Path | None = None  # the folder for that, if not the user's
    estimate_file: str | None = None  # a path, or - for standard output
    plugins: tuple[str, ...] = ()
    wait: float | None = None  # by default, as long as suits the run
    shares_errors: bool = False  # an error may quote the data, so by default it stays here
    shortcuts: bool = False  # Unix-domain sockets to the other processes of `dremnet run`

    def applied_to(self, settings: Settings) -> Settings:
        """The operator knows best how this site's file is written."""
        if not self.table:
            return settings
        source = {**settings.source, **self.table}
        source["missing"] = [*settings.source.get("missing", ()), *self.table.get("missing", ())]
        if "group" in self.table:
            source.pop("groups", None)
        return replace(settings, source=source)
