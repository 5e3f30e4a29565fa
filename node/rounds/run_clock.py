"""A sensor's idea of the run's time, in seconds from the start of round 1.

It is made from the machine's monotonic clock, so neither NTP nor the wall clock plays a part.
While the coordinator answers, each round trip sets the time, and trips that lie far apart give the
rate at which the two clocks differ. Without the coordinator, the sensor keeps that rate, and
corrects what is left by the times at which its neighbours' messages arrive.
"""

import math
from typing import NamedTuple

_MOST_DRIFT = 1e-3  # how far the rates of two machines' clocks may differ
_FINE_RATE = 1e-5  # A measured rate with less error than this is always adopted.
_WINDOW_ROUNDS = 16  # the earliest of so many messages shows a link's delay without its jitter
_TOLERATED = 0.1  # the share of a period by which neighbours may differ


class _TimeSample(NamedTuple):
    local: float  # the machine's monotonic time
    seconds: float  # the run's time then
    error: float  # the most by which that can be wrong


class RunClock:
    def __init__(self, period: float, patience: float) -> None:
        """The clock follows neighbours once the coordinator is silent for `patience` seconds."""
        self._period, self._patience = period, patience
        self._reading = _TimeSample(0.0, 0.0, math.inf)
        self._first: _TimeSample | None = None  # the reading from which the rate is measured
        self._rate, self._rate_error = 1.0, _MOST_DRIFT
        self._answered_at = self._window_began = -math.inf
        # Each sender's least delay from the start of a round to its message's arrival: in this
        # window, and in the latest window in which the coordinator still answered.
        self._delays: dict[int, float] = {}
        self._usual_delays: dict[int, float] = {}

    def read(self, now: float) -> float:
        return self._reading.seconds + (now - self._reading.local) * self._rate

    def present_round(self, now: float) -> int:
        return math.floor(self.read(now) / self._period) + 1

    def start_of(self, k: int) -> float:
        """The monotonic time at which round k begins."""
        return self._reading.local + ((k - 1) * self._period - self._reading.seconds) / self._rate

    def begin_connection(self) -> None:
        """Distrust earlier readings, as a restarted coordinator's clock may differ a little."""
        self._first, self._reading = None, self._reading._replace(error=math.inf)

    def hear_coordinator(self, asked_at: float, seconds: float, now: float) -> None:
        """The coordinator's clock showed `seconds` at some moment between `asked_at` and now."""
        self._answered_at, old = now, self._reading
        new = _TimeSample((asked_at + now) / 2, seconds, (now - asked_at) / 2)
        old_error = old.error + _MOST_DRIFT * (new.local - old.local)
        if abs(self.read(new.local) - seconds) > new.error + old_error:
            self._first = None  # one of the two clocks has jumped
        elif new.error > old_error:
            return
        self._reading, first = new, self._first
        if first is None or new.error < first.error / 2:
            self._first = new
        elif new.local > first.local:
            span = new.local - first.local
            if (error := (first.error + new.error) / span) < max(self._rate_error, _FINE_RATE):
                self._rate, self._rate_error = (seconds - first.seconds) / span, error

    def hear_neighbour(self, sender: int, k: int, now: float) -> None:
        """Note that the `sender`'s message of round k came just now, and adjust the clock by it."""
        delay, is_alone = now - self.start_of(k), now - self._answered_at > self._patience
        if is_alone and delay < -self._period / 2:
            # No message comes before it is sent, so this clock is far behind the sender's.
            self._move(-delay)
            self._delays, delay = {}, 0.0
        self._delays[sender] = min(delay, self._delays.get(sender, math.inf))
        if (window := now - self._window_began) < _WINDOW_ROUNDS * self._period:
            return
        if is_alone:
            self._follow_neighbours(min(window, 2 * _WINDOW_ROUNDS * self._period))
        elif self._answered_at > self._window_began:
            self._usual_delays |= self._delays
        self._delays, self._window_began = {}, now

    def _follow_neighbours(self, window: float) -> None:
        """Move the clock toward neighbours whose messages come sooner or later than they used to.

        A link may also have become slower. So the clock moves no faster than clocks drift.
        """
        gaps = [self._usual_delays.get(j, delay) - delay for j, delay in self._delays.items()]
        if gaps := [gap for gap in gaps if abs(gap) > _TOLERATED * self._period]:
            self._move(
                _MOST_DRIFT * window * sum(math.copysign(1, gap) for gap in gaps) / len(gaps)
            )

    def _move(self, seconds: float) -> None:
        local, before, _ = self._reading
        self._reading = _TimeSample(local, before + seconds, math.inf)
