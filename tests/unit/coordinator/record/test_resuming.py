"""A resume finds the very ledger that the run had, without reading the whole record."""

import json
import os
import shutil
import threading
from contextlib import closing

import pytest
from numpy.testing import assert_array_equal, assert_equal

import dremnet
from dremnet.coordinator.record import folder as files
from dremnet.coordinator.record import log_writer, resume
from dremnet.coordinator.record.events import Observer
from dremnet.coordinator.record.recorder import Recorder, RecordingError
from dremnet.node.common.errors import InputError

from support.processes import wait_until
from support.records import account, record
from support.scenarios import small

ROUNDS = 600
SPACING = 4000


@pytest.fixture(autouse=True)
def small_steps(monkeypatch):
    """So that a short record has many blocks and checkpoints."""
    monkeypatch.setattr(resume, "CHECKPOINT_SPACING", SPACING)
    monkeypatch.setattr(files, "BLOCK_BYTES", 700)
    monkeypatch.setattr(files, "_TAIL_BYTES", 50)


def scenario_of(**keys):
    return dremnet.load_scenario(small(sensors=3, rounds=10 * ROUNDS, **keys))


def write_run(folder, scenario, last=ROUNDS, seed=0, **how):
    with closing(Recorder(folder, scenario, Observer(), **how)) as recorder:
        return record(recorder, last, seed)


def cut(path, size):
    os.truncate(path, path.stat().st_size - size)


def flip(path):
    path.write_bytes(path.read_bytes().replace(b'"first_round": ', b'"first_round":1', 1))


MISHAPS = {
    "nothing": lambda folder: None,
    "a torn estimate": lambda folder: cut(folder / "estimates.csv", 5),
    "rounds behind the checkpoint": lambda folder: cut(folder / "rounds.jsonl", lost(folder)),
    "estimates behind the checkpoint": lambda folder: lose_estimates(folder),
    "a changed checkpoint": lambda folder: flip(folder / ".checkpoint"),
    "an empty checkpoint": lambda folder: os.truncate(folder / ".checkpoint", 0),
    "a missing checkpoint": lambda folder: (folder / ".checkpoint").unlink(),
}


def lost(folder):
    head = json.loads((folder / ".checkpoint").read_bytes().split(b"\n")[0])
    return (folder / "rounds.jsonl").stat().st_size - head["offset"] + 300


def lose_estimates(folder):
    k = resume.read_checkpoint(folder, ".checkpoint", ROUNDS + 1).ledger.round
    path = folder / "estimates.csv"
    rows = path.read_text().splitlines(keepends=True)
    path.write_text("".join(rows[:1] + [row for row in rows[1:] if int(row.split(",")[0]) < k]))


@pytest.mark.parametrize("every", [1, 7])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_only_the_end_is_read_after(tmp_path, mishap, every):
    scenario = scenario_of(record_every=every)
    held = write_run(tmp_path, scenario)
    MISHAPS[mishap](tmp_path)
    for name, kept in (("rounds.jsonl", 3 * SPACING), ("estimates.csv", 10_000)):
        with (tmp_path / name).open("r+b") as log:
            log.write(b"[" * (os.fstat(log.fileno()).st_size - kept))
    ledger, estimates, _ = resume.find_last_round(tmp_path, scenario)
    assert ledger.round > 0.7 * ROUNDS and len(ledger.outages) > 5
    assert account(ledger) == held[ledger.round]
    assert (estimates == ledger.round / 7).all()


@pytest.mark.parametrize(
    "keys", [{}, {"record_every": 5}, {"faults": [{"kind": "loss", "probability": 0.2}]}]
)
def test_a_record_without_checkpoints_resumes_wherever_it_was_cut(tmp_path, keys):
    scenario = scenario_of(**keys)
    held = write_run(tmp_path, scenario, durable=False)
    assert not list(tmp_path.glob(".checkpoint*"))
    path = tmp_path / "rounds.jsonl"
    for size in range(path.stat().st_size, 1000, -1511):
        os.truncate(path, size)
        last = json.loads(path.read_bytes().split(b"\n")[-2])["round"]
        ledger, _, _ = resume.find_last_round(tmp_path, scenario)
        assert ledger.round == last - last % scenario.record_every
        assert account(ledger) == held[ledger.round]


def test_a_checkpoint_carries_all_that_the_ledger_holds(tmp_path):
    with closing(Recorder(tmp_path, scenario_of(), Observer(), durable=False)) as recorder:
        ledger = recorder.ledger
        ledger.restore(
            {"round": 1, "seconds": 1, "down": [2], "reasons": {"2": "x"}, "broken": [[1, 3]]}
        )
    ledger.outages[0]["a later key"] = [1, 2]
    copy = type(ledger).from_json(ledger.to_json())
    for each in (ledger, copy):
        each.restore({"round": 2, "seconds": 2, "down": [2], "broken": [[1, 3]]})
    assert_equal(vars(copy), vars(ledger))
    assert [outage["last_round"] for outage in copy.outages] == [2, 2]


def test_the_checkpoints_of_another_run_are_not_used(tmp_path):
    scenario, other = scenario_of(), tmp_path / "other"
    other.mkdir()
    write_run(other, scenario, ROUNDS // 2, seed=1)
    held = write_run(tmp_path, scenario)
    for name in resume.CHECKPOINTS:
        shutil.copy(other / name, tmp_path)
    assert account(resume.find_last_round(tmp_path, scenario).ledger) == held[ROUNDS]


def test_a_resumed_record_goes_on_without_a_gap(tmp_path):
    scenario = scenario_of()
    write_run(tmp_path, scenario)
    cut(tmp_path / "rounds.jsonl", 3 * SPACING)
    held = write_run(tmp_path, scenario, ROUNDS + 10, seed=1, resume=True)
    assert_array_equal(dremnet.load_run(tmp_path).rounds, range(ROUNDS + 11))
    ledger = resume.find_last_round(tmp_path, scenario).ledger
    assert account(ledger) == held[ROUNDS + 10]


@pytest.mark.parametrize(("name", "line"), [("estimates.csv", 33), ("rounds.jsonl", 10)])
def test_damage_at_the_end_is_named_and_nothing_is_changed(tmp_path, name, line):
    write_run(tmp_path, scenario_of(), 10)
    rows = (tmp_path / name).read_text().splitlines(keepends=True)
    rows[line - 1] = "rubbish\n"
    (tmp_path / name).write_text("".join(rows))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=f"{name}, line {line}:"):
        Recorder(tmp_path, scenario_of(), Observer(), resume=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def run_id(folder, scenario, **how):
    with closing(Recorder(folder, scenario, Observer(), **how)) as recorder:
        recorder.event("started", 0)
        return recorder.run_id


def test_a_run_keeps_its_id_and_the_next_in_its_folder_gets_another(tmp_path):
    first = run_id(tmp_path, scenario_of())
    assert [run_id(tmp_path, scenario_of(), resume=True) for _ in range(2)] == [first, first]
    assert run_id(tmp_path, scenario_of()) != first and len(bytes.fromhex(first)) == 8


def test_a_record_that_has_lost_its_events_and_so_its_id_is_refused(tmp_path):
    write_run(tmp_path, scenario_of(), 10)
    (tmp_path / "events.jsonl").write_text("")
    with pytest.raises(InputError, match=r"events\.jsonl is empty\. Restore"):
        resume.require_same_run(tmp_path, scenario_of())


def test_a_run_of_the_first_release_has_an_id_too(tmp_path, request):
    released = request.config.rootpath / "tests/data/format-1/run"
    folder = shutil.copytree(released, tmp_path / "run")
    scenario = dremnet.load_run(folder).scenario
    # Sensors name their state by it, so it must never change.
    assert [run_id(folder, scenario, resume=True) for _ in range(2)] == ["b956e00aa3c09c52"] * 2


def test_the_start_is_forced_to_disk_at_once_and_rounds_in_the_background(tmp_path, monkeypatch):
    forced = {}

    def fsync(descriptor):
        status = os.fstat(descriptor)
        forced[status.st_ino, status.st_size] = threading.current_thread()

    def forced_by(name):
        status = (tmp_path / name).stat()
        return forced.get((status.st_ino, status.st_size))

    monkeypatch.setattr(os, "fsync", fsync)
    with closing(Recorder(tmp_path, scenario_of(), Observer())) as recorder:
        recorder.event("started", 0)
        assert all(map(forced_by, ("scenario.toml", "events.jsonl", "estimates.csv", ".")))
        record(recorder, 3)
        wait_until(lambda: forced_by("rounds.jsonl") and forced_by("estimates.csv"), "the disk")
        assert forced_by("rounds.jsonl") is not threading.current_thread()


def test_a_disk_that_fails_in_the_background_ends_the_run(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(5, "Input/output error")

    def has_ended():
        record(recorder, recorder.ledger.round + 1)

    monkeypatch.setattr(log_writer, "SYNC_SECONDS", 0.01)
    with closing(Recorder(tmp_path, scenario_of(), Observer())) as recorder:
        monkeypatch.setattr(os, "fsync", fail)
        with pytest.raises(RecordingError, match="Input/output error"):
            wait_until(has_ended, "the error")
