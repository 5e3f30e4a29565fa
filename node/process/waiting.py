"""How long a sensor waits for a coordinator that it cannot reach, and how it paces its retries."""

import hashlib
import math
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.files import make_folder
from dremnet.node.common.output import reminder_pause
from dremnet.node.transport.addresses import Endpoint
from dremnet.node.transport.keys import Key
from dremnet.node.transport.reach import UnreachableError
from dremnet.node.transport.uplink import NEEDS_A_KEY, HungUpError

USUAL_WAIT = 120.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_HANG_UPS_BEFORE_REJECTION = 3


class WaitLimit:
    """How long to wait for the coordinator. By default a service is waited for without limit.

    While a sensor is part of a service, it keeps an empty file in its state `folder`. After a
    reboot, that file tells it that the run is a service before the coordinator is there to say so.
    """

    def __init__(
        self, given: float | None, folder: Path | None, coordinator: Endpoint, sensor: int
    ) -> None:
        where = hashlib.sha256(str(coordinator).encode()).hexdigest()[:16]
        self._given = given
        self._flag_file = folder / f"service-{where}-sensor-{sensor}" if folder else None
        self._is_service = False
        with suppress(OSError):
            self._is_service = bool(self._flag_file and self._flag_file.exists())

    @property
    def seconds(self) -> float:
        return self._given or (math.inf if self._is_service else USUAL_WAIT)

    def note_service(self, is_service: bool) -> None:
        if self._flag_file and is_service != self._is_service:
            with suppress(OSError):  # An unwritable folder is reported when state is saved.
                if is_service:
                    make_folder(self._flag_file.parent, 0o700)
                    self._flag_file.touch()
                else:
                    self._flag_file.unlink()
        self._is_service = is_service


class Backoff:
    """One outage of the coordinator: says why it waits, paces retries, and gives up at `limit`."""

    def __init__(
        self, where: Endpoint, limit: float, say: Callable[[str], None], quiet_seconds: float
    ) -> None:
        self._where, self._limit, self._say, self._quiet_seconds = where, limit, say, quiet_seconds
        self._began = self._said_at = time.monotonic()
        self._reason = ""
        self._pause = _FIRST_PAUSE
        self._hang_ups = 0

    def wait(self, error: UnreachableError, key: Key | None) -> None:
        self._hang_ups = self._hang_ups + 1 if isinstance(error, HungUpError) else 0
        if key and self._hang_ups >= _HANG_UPS_BEFORE_REJECTION:
            if key.is_shared:
                raise InputError(NEEDS_A_KEY)
            raise InputError(
                "Key rejected: this key and the coordinator's are from different sets. "
                "Give each member, with --key, its file from one run of `dremnet keys`."
            )
        now, where = time.monotonic(), self._where
        left = self._began + self._limit - now
        if left <= 0:
            raise RunError(
                f"Gave up on the coordinator at {where} after {self._limit:g} s: {error}. "
                "--wait sets this limit."
            )
        pause = reminder_pause(self._said_at - self._began, self._limit)
        is_news = str(error) != self._reason or now > self._said_at + pause
        if is_news and now >= self._began + self._quiet_seconds:
            self._reason, self._said_at = str(error), now
            until = f"{left:.0f} s left" if left < math.inf else "It will keep trying"
            self._say(f"Waiting for the coordinator at {where}: {error}. {until}.")
        time.sleep(min(self._pause, left))
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
