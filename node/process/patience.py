"""How long a sensor waits for its coordinator: without limit, if that is a service."""

import hashlib
import math
from contextlib import suppress

from dremnet.node.process.options import SensorOptions
from dremnet.node.rounds.state_folder import default_state_folder

USUAL_WAIT = 120.0


class Patience:
    """A sensor that saves its state keeps an empty file beside it while it is part of a service.

    That is how it knows after a reboot, when the coordinator is not yet there to say so.
    """

    def __init__(self, options: SensorOptions) -> None:
        self._given, self._mark = options.wait, None
        if options.saves_state and (options.data or options.state):
            where = hashlib.sha256(str(options.coordinator).encode()).hexdigest()[:16]
            folder = options.state or default_state_folder()
            self._mark = folder / f"service-{where}-sensor-{options.sensor}"
        self._is_service = False
        with suppress(OSError):
            self._is_service = bool(self._mark and self._mark.exists())

    @property
    def seconds(self) -> float:
        return self._given or (math.inf if self._is_service else USUAL_WAIT)

    def note_service(self, is_service: bool) -> None:
        if self._mark and is_service != self._is_service:
            with suppress(OSError):  # saving the state reports a folder that cannot be written
                if is_service:
                    self._mark.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                    self._mark.touch()
                else:
                    self._mark.unlink()
        self._is_service = is_service
