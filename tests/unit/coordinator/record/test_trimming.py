"""A long record stays small: outages are intervals, and old rounds leave it."""

import json
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import dremnet
from dremnet.coordinator.planning.planner import Planner
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record import resume, trimming
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.ledger import plan_from_entry
from dremnet.coordinator.record.recorder import Recorder
from dremnet.display.viewer.follower import Follower
from dremnet.workflows.replaying import each_entry

from support.records import account, events, read_lines, record
from support.scenarios import small


@pytest.fixture(autouse=True)
def _small_steps(monkeypatch):
    monkeypatch.setattr(resume, "CHECKPOINT_SPACING", 2000)
    monkeypatch.setattr(files, "BLOCK_BYTES", 1500)


def scenario_of(**keys):
    return dremnet.load_scenario(small(sensors=3, rounds=10_000, **keys))


def without_sensor_3(folder, rounds, down=True):
    scenario = scenario_of(record_every=60)
    folder.mkdir(exist_ok=True)
    with closing(Recorder(folder, scenario, Observer())) as recorder:
        ledger, absent = recorder.ledger, {3: "it had not joined"} if down else {}
        for plan in Planner(scenario).plan(range(1, rounds + 1), ledger.up_since(()), absent, ()):
            recorder.add(ledger.enter(plan, plan.round), recorder.estimates, ledger.notable)
        recorder.flush()
    return (folder / "rounds.jsonl").read_text().splitlines(keepends=True)


def test_an_absent_id_costs_one_more_line(tmp_path):
    assert len(without_sensor_3(tmp_path / "a", 600, down=False)) == 10
    assert len(without_sensor_3(tmp_path / "b", 600)) == 11


def test_a_record_that_lacks_the_start_of_an_outage_names_the_file_and_the_remedy(tmp_path):
    (tmp_path / "rounds.jsonl").write_text("".join(without_sensor_3(tmp_path, 600)[3:]))
    message = "rounds.jsonl is damaged: sensor 3 is down in round 180.*Restore the run's folder"
    for read in (
        lambda: Recorder(tmp_path, scenario_of(record_every=60), Observer(), resume=True),
        lambda: dremnet.report(tmp_path),
    ):
        with pytest.raises(dremnet.InputError, match=message):
            read()
    assert "rounds.jsonl is damaged" in Follower(tmp_path).overview(0)["notice"]


@pytest.mark.parametrize("faults", [[], [{"kind": "loss", "probability": 0.02}]])
def test_a_thinned_record_tells_each_round_as_a_full_one_does(tmp_path, faults):
    told = []
    for every in (1, 50):
        scenario, folder = scenario_of(record_every=every, faults=faults), tmp_path / str(every)
        folder.mkdir()
        with closing(Recorder(folder, scenario, Observer())) as recorder:
            record(recorder, 600)
        plans = [plan_from_entry(Planner(scenario), *each) for each in each_entry(folder)]
        outages = resume.find_last_round(folder, scenario).ledger.outages
        told.append([outages, *((p.down, p.state_reset, p.weights().tolist()) for p in plans)])
    assert told[0] == told[1]
    lines = read_lines(folder / "rounds.jsonl")
    assert sum("down" in line for line in lines) < sum(bool(plan.down) for plan in plans)


@pytest.mark.parametrize("every", [1, 7])
def test_old_rounds_leave_and_the_account_of_them_stays(tmp_path, every):
    scenario, held, spans = scenario_of(record_every=every), {}, []
    follower, run_ids = Follower(tmp_path), set()

    def look(recorder, k):
        recorder.event("rejoined" if k > 2 else "joined", k, node=1 + k % 2)
        for _ in range(3):
            recorder.trim()
        spans.append(k - files.first_kept_round(tmp_path))
        if k % 70 == 0:
            assert follower.overview(0)["last"] == k
            assert follower.frame(0)["round"] == files.first_kept_round(tmp_path)

    for last in (350, 700):
        how = {"resume": last > 350, "keep_seconds": 100}
        with closing(Recorder(tmp_path, scenario, Observer(), **how)) as recorder:
            run_ids.add(recorder.run_id)
            held |= record(recorder, last, each_round=partial(look, recorder))
        assert account(resume.find_last_round(tmp_path, scenario).ledger) == held[last]
    assert 100 <= min(spans[100:]) <= max(spans) < 150 and len(run_ids) == 1
    run, first = dremnet.load_run(tmp_path), files.first_kept_round(tmp_path)
    assert_array_equal(run.rounds, range(first, 701, every))
    assert_array_equal(run.estimates[:, 0, 0], run.rounds / 7)
    assert_array_equal(run.seconds, run.rounds)
    assert [event["round"] for event in events(tmp_path)] == [1, 2, *range(first - 2, 701)]
    with pytest.raises(dremnet.InputError, match=f"removed its rounds before {first}"):
        dremnet.replay(tmp_path)


def test_a_trim_that_fails_or_is_cut_off_loses_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    scenario, observer, said = scenario_of(), Observer(), []
    observer.notice = said.append
    with closing(Recorder(tmp_path, scenario, observer, keep_seconds=100)) as recorder:
        held = record(recorder, 200)
        with monkeypatch.context() as patch:
            patch.setattr(trimming, "sync", full)
            for _ in range(50):
                recorder.trim()
        assert len(said) == 1 and "No space left" in said[0]
        assert not list(tmp_path.glob("*.trimmed"))
    list(trimming.write_drafts(tmp_path, scenario, 100))
    trimming.draft_of(tmp_path / "rounds.jsonl").replace(tmp_path / "rounds.jsonl")  # and a crash
    with closing(Recorder(tmp_path, scenario, observer, resume=True)) as recorder:
        assert account(recorder.ledger) == held[200] and np.all(recorder.estimates == 200 / 7)
        assert not list(tmp_path.glob("*.trimmed"))
    assert json.loads((tmp_path / "rounds.jsonl").read_text().splitlines()[0])["round"] == 100


def test_a_damaged_record_is_left_whole_and_the_run_goes_on(tmp_path):
    observer, said = Observer(), []
    observer.notice = said.append
    with closing(Recorder(tmp_path, scenario_of(), observer, keep_seconds=100)) as recorder:
        record(recorder, 200)
        path = tmp_path / "rounds.jsonl"
        damaged = path.read_bytes().replace(b'{"round": 100, "', b'{"round": 100, ?')
        path.write_bytes(damaged)
        for _ in range(50):
            recorder.trim()
    assert len(said) == 1 and "rounds.jsonl" in said[0]
    assert path.read_bytes() == damaged
