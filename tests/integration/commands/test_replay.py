"""Replay can fail, and says where."""

import json

import pytest

import dremnet

from support.scenarios import small


@pytest.fixture
def folder(tmp_path):
    dremnet.run(small(faults=[{"kind": "loss", "probability": 0.3}]), out=tmp_path / "run")
    return tmp_path / "run"


def edit_lines(path, edit):
    lines = path.read_text().splitlines()
    edit(lines)
    path.write_text("".join(f"{line}\n" for line in lines))


def test_a_tampered_estimate_is_named_by_round_and_sensor(shell, folder):
    def nudge(lines):
        k, sensor, first, second = lines[4 * 17 + 3].split(",")
        lines[4 * 17 + 3] = f"{k},{sensor},{first},{float(second) + 1e-8!r}"

    assert "Verified 40 rounds of 4 sensors" in shell.run("replay", folder)
    edit_lines(folder / "estimates.csv", nudge)
    assert "Round 17, sensor 3 is the first to differ" in shell.run("replay", folder, status=1)


@pytest.mark.parametrize(
    ("lines", "replacement", "message"),
    [
        (slice(21, 25), [], "Round 5 is missing"),
        (slice(22, 23), [], "line 23: expected the estimate of sensor 2 in round 5"),
        (slice(22, 23), ["5,2,nan,nan"], "Round 5, sensor 2 is the first to differ"),
        (slice(-4, None), [], "ends after round 39, but the run had 40"),
    ],
)
def test_a_damaged_record_fails(folder, lines, replacement, message):
    edit_lines(folder / "estimates.csv", lambda all_: all_.__setitem__(lines, replacement))
    assert message in dremnet.replay(folder).problem


def test_replay_goes_by_the_record_of_messages_and_not_by_the_script(folder):
    entries = [json.loads(line) for line in (folder / "rounds.jsonl").read_text().splitlines()]
    entry = next(entry for entry in entries[5:] if "missed" in entry)
    _, receiver = entry["missed"].pop(0)
    (folder / "rounds.jsonl").write_text("".join(json.dumps(entry) + "\n" for entry in entries))
    assert f"Round {entry['round']}, sensor {receiver} is" in dremnet.replay(folder).problem


def test_a_simulation_of_many_trials_replays(tmp_path):
    dremnet.simulate("partition", 3, out=tmp_path)
    assert dremnet.replay(tmp_path).rounds == 600


def test_a_folder_without_a_run_is_bad_input(shell):
    assert "is not a run's folder" in shell.run("replay", ".", status=2)
