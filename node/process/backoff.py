"""How a sensor waits for a coordinator that it cannot reach."""

import math
import time
from collections.abc import Callable

from dremnet.node.common.errors import InputError, RunError
from dremnet.node.common.output import reminder_pause
from dremnet.node.transport.addresses import Endpoint
from dremnet.node.transport.reach import UnreachableError
from dremnet.node.transport.uplink import HungUpError

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0
_HANG_UPS_THAT_MEAN_NO = 3


class Backoff:
    """A stretch of time without the coordinator: says why, paces retries, and ends in time."""

    def __init__(
        self, where: Endpoint, limit: float, say: Callable[[str], None], silence: float
    ) -> None:
        self._where, self._limit, self._say, self._silence = where, limit, say, silence
        self._began = self._said_at = time.monotonic()
        self._reason = ""
        self._pause = _FIRST_PAUSE
        self._hang_ups = 0

    def wait(self, error: UnreachableError, keyed: bool) -> None:
        self._hang_ups = self._hang_ups + 1 if isinstance(error, HungUpError) else 0
        if keyed and self._hang_ups >= _HANG_UPS_THAT_MEAN_NO:
            raise InputError(
                "Key rejected: this key and the coordinator's are from different sets. "
                "Use files from one run of `dremnet keys`."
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
        if is_news and now >= self._began + self._silence:
            self._reason, self._said_at = str(error), now
            until = f"{left:.0f} s left" if left < math.inf else "There is no limit"
            self._say(f"Waiting for the coordinator at {where}: {error}. {until}.")
        time.sleep(min(self._pause, left))
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
