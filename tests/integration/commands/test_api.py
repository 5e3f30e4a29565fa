"""The Python API, from the places where people call it."""

import asyncio
import signal
import sys

import numpy as np
import pytest

import dremnet

from support.scenarios import small


def test_a_script_without_a_main_guard_runs_once(shell):
    (shell.folder / "node.py").write_text("raise SystemExit('a namesake in the working folder')")
    (shell.folder / "work").mkdir()
    (shell.folder / "work" / "script.py").write_text(
        "import dremnet\n"
        "print('began')\n"
        f"scenario = {small(sensors=2)}\n"
        "print(dremnet.run(scenario).status, dremnet.simulate(scenario, 2, jobs=2).status)\n"
    )
    output = shell.spawn(sys.executable, "work/script.py").finish()
    assert output == "began\ncompleted completed\n"


def test_it_works_inside_a_running_event_loop_and_from_threads_at_once(tmp_path):
    scenario = small(sensors=2)

    async def notebook():
        handler = signal.getsignal(signal.SIGINT)
        direct = dremnet.run(scenario, out=tmp_path / "direct")
        assert signal.getsignal(signal.SIGINT) == handler
        calls = (asyncio.to_thread(dremnet.run, scenario, out=tmp_path / name) for name in "ab")
        return direct, *await asyncio.gather(*calls)

    expected = dremnet.simulate(scenario).estimates
    for run in asyncio.run(notebook()):
        assert run.estimates == pytest.approx(expected, rel=1e-12)


def test_numpy_goes_in_and_comes_out_and_a_folder_reads_back_the_same(tmp_path):
    topology = {"kind": "matrices", "matrices": [np.full((4, 4), 0.25)]}
    scenario = small(np.int64(4), theta=np.array([1, 2]), topology=topology)
    run = dremnet.simulate(scenario, trials=3, out=tmp_path)
    loaded = dremnet.load_run(tmp_path)
    assert (run.estimates.shape, run.rounds.tolist()) == ((41, 4, 2), list(range(41)))
    assert run.final == pytest.approx(np.tile([1, 2], (4, 1)), abs=0.1)
    for name in ("rounds", "estimates", "mse", "mse_low", "mse_high", "v1", "v2", "cramer_rao"):
        assert np.array_equal(getattr(loaded, name), getattr(run, name)), name
    with pytest.raises(dremnet.InputError, match="on data files"):
        _ = run.fit


def test_changes_make_a_new_scenario_and_leave_the_given_one_alone():
    table = small()
    first = dremnet.load_scenario(table, {"estimator.step.gain": 3}, rounds=5)
    second = dremnet.load_scenario(first, {"estimator.step": None})
    assert table == small()
    assert (first.estimator.step.gain, second.estimator.step, second.rounds) == (3, None, 5)


def test_only_run_writes_a_folder_unasked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert dremnet.check(small()).ok
    assert list(dremnet.compare(small(), ["drem", "lms"], trials=2).runs) == ["drem", "lms"]
    assert dremnet.simulate(small()).folder is None
    assert not list(tmp_path.iterdir())
    assert dremnet.run(small(sensors=1)).folder.resolve().parent == tmp_path / "runs"


def test_a_script_and_its_plug_in_may_have_neighbours_named_like_our_folders(shell):
    for number, name in enumerate(("node", "coordinator", "topologies"), 1):
        (shell.folder / f"{name}.py").write_text(f"PART = {number}")
    (shell.folder / "mine.py").write_text(
        "import coordinator, dremnet, node, topologies\n"
        "class Sum(dremnet.Estimator, kind='sum'):\n"
        "    def adapt(self, theta, phi, y, alpha):\n"
        "        return theta + node.PART + coordinator.PART + topologies.PART\n"
    )
    (shell.folder / "script.py").write_text(
        "import dremnet, mine\n"
        f"scenario = {small(sensors=1, rounds=2, estimator={'kind': 'sum'})}\n"
        "print(dremnet.run(scenario).final, dremnet.simulate(scenario, jobs=2).final)\n"
    )
    assert shell.spawn(sys.executable, "script.py").finish() == "[[12. 12.]] [[12. 12.]]\n"
