"""Names a sensor that keeps holding up the rounds, though it answers within the deadline."""

from dataclasses import dataclass
from statistics import median_low

from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.grant import Grant

_NOTICEABLE = 0.05  # a sensor that answers within so many seconds a round is never slow
_TIMES_THE_MEDIAN = 3
# A sensor is named once it has held up this many grants, and cost so many seconds and such a
# share of the time. One pause, or a hiccup now and then, is not worth an alarm.
_LEAST_GRANTS, _LEAST_SECONDS, _LEAST_SHARE = 3, 2.0, 0.25
_CALM_ROUNDS, _CALM_SECONDS = 10, 5.0  # a sensor on time for this long has caught up


@dataclass
class _Streak:
    """The grants that one sensor has held up lately."""

    began: float
    first_round: int
    grants: int = 0
    seconds: float = 0.0  # the total time that it took to answer those grants
    last_at: float = 0.0
    last_round: int = 0
    is_reported: bool = False


class Stragglers:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._period = recorder, recorder.scenario.period
        self._allowed = max(self._period, _NOTICEABLE)
        self._streaks: dict[int, _Streak] = {}

    def observe(self, grant: Grant, now: float) -> None:
        allowed = self._allowed * len(grant.plans)
        if now - grant.opened_at > allowed and grant.members:
            allowed += grant.link_seconds
            times = grant.answer_times()
            usual = median_low(times.values())
            for sensor, seconds in times.items():
                if seconds > max(allowed, _TIMES_THE_MEDIAN * usual):
                    self._note_delay(sensor, seconds, usual, grant, now)
        if self._streaks:
            self._end_streaks(grant, now)

    def _note_delay(
        self, sensor: int, seconds: float, usual: float, grant: Grant, now: float
    ) -> None:
        streak = self._streaks.get(sensor)
        if not streak or not (
            streak.is_reported or streak.seconds + seconds > _LEAST_SHARE * (now - streak.began)
        ):
            streak = self._streaks[sensor] = _Streak(grant.opened_at, grant.rounds.start)
        streak.grants += 1
        streak.seconds += seconds
        streak.last_at, streak.last_round = now, grant.rounds[-1]
        if streak.is_reported or streak.grants < _LEAST_GRANTS or streak.seconds < _LEAST_SECONDS:
            return
        streak.is_reported, mean = True, streak.seconds / streak.grants
        rate = (streak.last_round - streak.first_round + 1) / (now - streak.began)
        instead = f" instead of {1 / self._period:.3g}" if self._period else ""
        self._recorder.event(
            "straggler",
            streak.last_round,
            node=sensor,
            seconds=round(mean, 3),
            reason=f"it takes {mean:.2f} s to answer where others take {usual:.3f} s, so the run "
            f"makes {rate:.2g} rounds a second{instead}",
            remedy=self._remedy(mean),
        )

    def _remedy(self, seconds: float) -> str:
        to_keep = (
            f"To keep it as it is, set --period above {seconds:.2f}, and raise "
            "source.rows_per_round if rows would pile up."
            if self._period
            else "If its line is slow, a larger --lookahead pays the delay less often."
        )
        return f"Mend its machine or its line, or stop it: the others go on without it. {to_keep}"

    def _end_streaks(self, grant: Grant, now: float) -> None:
        k = grant.rounds[-1]
        for sensor, streak in list(self._streaks.items()):
            if k - streak.last_round >= _CALM_ROUNDS and now - streak.last_at >= _CALM_SECONDS:
                del self._streaks[sensor]
                if streak.is_reported:
                    self._recorder.event("kept_pace", k, node=sensor)
