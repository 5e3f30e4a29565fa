"""When a run's coordinator counts as away."""

from dremnet.coordinator.record.history import Absence, EventHistory


def test_a_coordinator_that_heard_nobody_was_away_and_one_that_missed_some_was_not(tmp_path):
    history = EventHistory(tmp_path, 2)
    for kind, sensor, k in [
        *[("out_of_touch", 1, 5), ("in_touch", 1, 9)],
        *[
            ("out_of_touch", 1, 20),
            ("out_of_touch", 2, 21),
            ("in_touch", 2, 50),
            ("in_touch", 1, 51),
        ],
    ]:
        history.add({"event": kind, "node": sensor, "round": k, "time": k / 2, "reason": "why"})
    assert history.absences == [Absence(21, 50, 14.5, "it heard no sensor")]
