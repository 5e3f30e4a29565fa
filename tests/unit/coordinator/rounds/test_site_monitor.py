"""When a feed is called silent, ended or flowing, on a clock that the test sets."""

from contextlib import closing
from types import SimpleNamespace

import pytest

import dremnet
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.recorder import Recorder
from dremnet.coordinator.rounds.site_monitor import SiteMonitor

from support import records
from support.sites import on_files


@pytest.fixture
def look(tmp_path):
    """Gives the feed's state after a look at that second."""
    scenario = dremnet.load_scenario(on_files(sensors=1, period=1.0))
    with closing(Recorder(tmp_path, scenario, Observer())) as recorder:
        news = {1: {"contact": "in touch", "round": 1, "estimate": [0.0] * 3, "unheard": []}}
        timekeeper = SimpleNamespace(news=lambda: news, last_reports={}, roster=SimpleNamespace())
        monitor = SiteMonitor(recorder, timekeeper)

        def look(now, rows, ended=0, up=True):
            timekeeper.last_reports[1] = SimpleNamespace(
                rows_used=rows, rows_skipped=0, rows_waiting=0, bad_lines=0, data_ended=ended
            )
            timekeeper.roster.ready = lambda: {1: SimpleNamespace(live=True)} if up else {}
            monitor.look(now)
            return records.sites(tmp_path)[0]["feed"]

        def restart():
            nonlocal monitor
            recorder.ledger.round = 1
            monitor = SiteMonitor(recorder, timekeeper)

        look.restart = restart
        yield look


def test_a_slow_feed_is_silent_once_and_then_known_to_be_slow(look, tmp_path):
    for now in range(0, 3601, 5):
        look(now, rows=1 + now // 600)
    assert [event["event"] for event in records.events(tmp_path)] == ["feed_silent", "feed_resumed"]
    assert (look(3600 + 1799, rows=7), look(3600 + 1801, rows=7)) == ("flowing", "silent")


def test_the_time_that_a_sensor_is_down_is_no_silence(look):
    look(0, rows=1)
    look(500, rows=1, up=False)
    assert look(501, rows=1) == "flowing"


def test_a_feed_that_is_started_again_has_not_ended_and_may_fall_silent(look, tmp_path):
    look(0, rows=3, ended=2)
    states = [look(100, rows=3, ended=2), look(101, rows=3), look(129, rows=3), look(131, rows=3)]
    assert states == ["ended", "flowing", "flowing", "silent"]
    assert [event["event"] for event in records.events(tmp_path)] == ["feed_ended", "feed_silent"]


@pytest.mark.parametrize("rows", [0, 5])
def test_a_silent_feed_stays_silent_through_a_restart(look, tmp_path, rows):
    assert (look(0, rows), look(31, rows)) == ("flowing", "silent")
    look.restart()
    assert (look(0, rows), look(1, rows), look(2, rows + 1)) == ("silent", "silent", "flowing")
    assert [event["event"] for event in records.events(tmp_path)] == ["feed_silent", "feed_resumed"]
