"""Notices that the period of rounds by the clock is too short, and names one that would do."""

import math
from collections import defaultdict
from statistics import median

from dremnet.coordinator.record.recorder import Recorder
from dremnet.node.common.output import name_sensors
from dremnet.node.protocol.messages import Done

# A verdict needs this many rounds of one sensor, this many seconds, and trouble in this share of
# the rounds. A pause, or a burst of old messages from a link that is back, then raises no alarm.
_LEAST_ROUNDS, _LEAST_SECONDS, _TROUBLED_SHARE = 20, 1.0, 0.3
_MARGIN = 2


class PaceMonitor:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._scenario = recorder, recorder.scenario
        self._window = max(_LEAST_ROUNDS, _LEAST_SECONDS / self._scenario.period)
        self._rounds: defaultdict[int, list[Done]] = defaultdict(list)
        self._advised = 0.0

    def observe(self, sensor: int, done: Done) -> None:
        self._rounds[sensor].append(done)
        if len(self._rounds[sensor]) >= self._window:
            self.judge()

    def judge(self) -> None:
        """Judge the rounds since the last verdict, and advise a longer period if one is needed."""
        rounds = {s: each for s, each in self._rounds.items() if len(each) >= _LEAST_ROUNDS / 2}
        period, cutoff = self._scenario.period, self._scenario.cutoff or 0.0
        self._rounds.clear()
        # A sensor that cannot keep up also sends late, which says nothing about the links.
        if slow := _troubled({s: [d.pace for d in each] for s, each in rounds.items()}, period):
            trouble, seconds = f"{name_sensors(slow)} cannot keep up", max(slow.values())
        elif late := _troubled({s: [d.delay for d in each] for s, each in rounds.items()}, cutoff):
            trouble, seconds = f"messages reach {name_sensors(late)} too late", max(late.values())
        else:
            return
        digits = 1 - math.floor(math.log10(_MARGIN * seconds))
        needed = round(_MARGIN * seconds, digits)
        if needed > 2 * self._advised:
            self._advised, flags = needed, f"--period {max(needed, period):g}"
            if self._scenario.network.cutoff:
                flags += f" --set network.cutoff={needed:g}"
            k = max(each[-1].round for each in rounds.values())
            self._recorder.event(
                "period_too_short", k, seconds=needed, reason=trouble, remedy=f"{flags} would do."
            )


def _troubled(times: dict[int, list[float]], limit: float) -> dict[int, float]:
    """For each sensor whose times often exceed the limit, the median of those that do."""
    beyond = {sensor: [time for time in each if time > limit] for sensor, each in times.items()}
    return {
        s: median(each) for s, each in beyond.items() if len(each) > _TROUBLED_SHARE * len(times[s])
    }
