"""Replay can fail, and says where."""

import json
import os
import platform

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


def scale_estimate(folder, line, factors):
    def edit(lines):
        k, sensor, *theta = lines[line].split(",")
        scaled = (repr(float(value) * by) for value, by in zip(theta, factors, strict=True))
        lines[line] = ",".join([k, sensor, *scaled])

    edit_lines(folder / "estimates.csv", edit)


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


@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names two x86 processors")
@pytest.mark.parametrize(
    ("change", "trials"),
    [
        ("estimator.extension=kreisselmeier", 1),
        ("estimator.extension=kreisselmeier", 3),
        ("estimator.kind=least-squares", 1),
    ],
)
def test_an_ill_conditioned_run_verifies_on_another_processor_unless_changed(shell, change, trials):
    here, there = (os.environ | {"OPENBLAS_CORETYPE": name} for name in ("Nehalem", "Sandybridge"))
    flags = ["--set", change, "--set", "estimator.mu=0", "--rounds", 30, "--trials", trials]
    shell.run("simulate", "example3", *flags, "--out", "run", env=here)
    assert "Verified 30 rounds" in shell.run("replay", "run", env=there)
    for by, env in ((1e-8, here), (1e-2, there)):
        scale_estimate(shell.folder / "run", 100 * 28 + 7, [1] * 9 + [1 + by])
        assert "Round 28, sensor 7 is the first" in shell.run("replay", "run", status=1, env=env)


def test_rounding_explains_a_difference_only_in_an_ill_conditioned_round(tmp_path):
    regressors = [[[1, 1], [1, 1 + 1e-5], [1, -1], [1, 0]]] * 2
    source = {"kind": "periodic", "regressors": regressors, "noise_variance": 0}
    table = small(sensors=2, source=source, estimator={"extension": "kreisselmeier"})
    dremnet.simulate(table, out=tmp_path)
    scale_estimate(tmp_path, 2 * 1 + 1, [1 + 1e-7] * 2)
    replay = dremnet.replay(tmp_path)
    assert (replay.problem, replay.sensitive_rounds) == (None, 1)
    scale_estimate(tmp_path, 2 * 20 + 1, [1 + 1e-7] * 2)
    assert "Round 20, sensor 1 is the first to differ" in dremnet.replay(tmp_path).problem


def test_a_simulation_of_many_trials_replays(tmp_path):
    dremnet.simulate("partition", 3, out=tmp_path)
    assert dremnet.replay(tmp_path).rounds == 600


def test_a_comparison_is_refused_with_the_name_of_a_run_in_it(shell):
    dremnet.compare("example1", ["lms"], trials=1, out=shell.folder / "both")
    assert "such as both/1-lms." in " ".join(shell.run("replay", "both", status=2).split())


def test_a_folder_without_a_run_is_bad_input(shell):
    assert "is not a run's folder" in shell.run("replay", ".", status=2)


def test_a_run_on_files_whose_names_are_not_utf_8_replays(shell, tmp_path):
    names = [os.fsdecode(name) for name in (b"caf\xe9 100%41.csv", b"caf\xe8 100%41.csv")]
    for slope, name in enumerate(names):
        (tmp_path / name).write_text("x,y\n" + "".join(f"{x},{slope * x}\n" for x in range(9)))
    shell.run("fit", *names, "--y", "y", "--x", "x", "--out", "run")
    assert "Verified" in shell.run("replay", "run")
    recorded = dremnet.load_run(tmp_path / "run").scenario.source.files
    assert recorded == [str(tmp_path / name) for name in names]
    shell.run("report", "run")
    shell.run("run", "run/scenario.toml", "--out", "again")
    assert dremnet.load_run(tmp_path / "again").scenario.source.files == recorded
