"""`dremnet fault` may be typed straight after the command that starts its run."""

from types import SimpleNamespace

from click.testing import CliRunner

import dremnet
from dremnet.cli.fault import fault
from dremnet.workflows import injecting

from support.scenarios import small


def test_the_list_of_faults_waits_for_the_runs_folder(tmp_path, monkeypatch):
    def begin(_):
        dremnet.simulate(dremnet.load_scenario(small(rounds=2)), out=tmp_path / "demo")

    monkeypatch.setattr(injecting, "time", SimpleNamespace(monotonic=lambda: 0.0, sleep=begin))
    result = CliRunner().invoke(fault, [str(tmp_path / "demo")], catch_exceptions=False)
    assert result.stdout == "No fault is in force.\n"
