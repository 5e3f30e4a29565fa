"""A coordinator that is stopped while its sensors go on reports neither an error nor an end."""

from contextlib import closing

from click.testing import CliRunner

import dremnet
from dremnet.cli import run
from dremnet.coordinator.metrics.summary import summarise
from dremnet.coordinator.record.events import Observer, describe
from dremnet.coordinator.record.recorder import Recorder

from support import records
from support.scenarios import small


def test_the_last_event_says_that_the_sensors_go_on(tmp_path):
    scenario = dremnet.load_scenario(small())
    with closing(Recorder(tmp_path, scenario, Observer(), durable=False)) as recorder:
        summary = summarise(scenario, "interrupted", recorder.ledger, recorder.estimates)
        recorder.finish(summary, sensors_go_on=True)
    (event,) = records.events(tmp_path, "finished")
    assert describe(event) == "Round 0: the coordinator was stopped. The sensors go on."


def test_the_command_says_so_as_news_and_keeps_its_exit_status(tmp_path, monkeypatch):
    def coordinate(*_):
        raise dremnet.InterruptedRunError("The sensors go on.")

    monkeypatch.setattr(run, "coordinate", coordinate)
    words = ["playground", "--out", str(tmp_path / "run")]
    result = CliRunner().invoke(run.coordinator, words, catch_exceptions=False)
    assert result.exit_code == 1 and "The sensors go on." in result.stdout
