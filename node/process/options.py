"""What the operator of a sensor decides."""

from dataclasses import dataclass
from pathlib import Path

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
    saves_state: bool = False  # if it has data
    state: Path | None = None  # the folder for that, if not the user's
    plugins: tuple[str, ...] = ()
    wait: float | None = None  # by default, as long as suits the run
    shares_errors: bool = False  # an error may quote the data, so by default it stays here
