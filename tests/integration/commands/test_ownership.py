"""A command replaces only what dremnet wrote, and keeps measured data from other users."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dremnet
from dremnet.coordinator.record.ownership import is_ours

from support.scenarios import small
from support.sites import make_rows, on_files, write_sites

MINE = "x,y\n" + "".join(f"{i},{2 * i + i * i % 7}\n" for i in range(20))
WRITERS = {
    "run": lambda out: dremnet.run(small(rounds=3), out=out, overwrite=True),
    "simulate": lambda out: dremnet.simulate(small(rounds=3), 3, out=out, overwrite=True),
    "compare": lambda out: dremnet.compare(small(rounds=3), ["lms"], out=out, overwrite=True),
    "stress": lambda out: dremnet.stress(small(rounds=3), trials=2, out=out, overwrite=True),
    "fit": lambda out: dremnet.fit(frame(), "y", ["a", "b"], out=out, overwrite=True),
    "report": lambda out: dremnet.report(_drawn(), out=out),
}


def _drawn():
    return dremnet.simulate(small(rounds=3), out="drawn", overwrite=True).folder.absolute()


def frame():
    rows = make_rows(30, 0)
    names = [f"Patient Confidential {i}" for i in range(len(rows))]
    return {"name": names, "a": rows[:, 0], "b": rows[:, 1], "y": rows[:, 2], "salary": rows[:, 0]}


def open_to_others(folder):
    """The files that another user could read."""
    return [
        path
        for path in folder.rglob("*")
        if path.is_file()
        and path.stat().st_mode & 0o044
        and all(up.stat().st_mode & 0o011 for up in path.parents if up.is_relative_to(folder))
    ]


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("command", WRITERS)
def test_a_command_knows_each_file_that_it_wrote_and_spares_any_other_of_that_name(command):
    WRITERS[command]("first")
    written = [path for path in Path("first").iterdir() if path.is_file()]
    assert [path for path in written if not is_ours(path)] == []
    WRITERS[command]("first")
    for path in written[:1] if command == "report" else written:  # drawing is slow
        Path("mine").mkdir()
        Path("mine", path.name).write_text(MINE)
        with pytest.raises(dremnet.InputError, match=f"{path.name} was not written by dremnet"):
            WRITERS[command]("mine")
        assert [each.read_text() for each in Path("mine").iterdir()] == [MINE]
        shutil.rmtree("mine")


def test_the_files_of_every_release_are_known():
    runs = {path.parent for path in (Path(__file__).parents[2] / "data").rglob("estimates.csv")}
    names = "scenario.toml", "rounds.jsonl", "events.jsonl", "summary.json", "interim.json"
    stored = [run / name for run in runs for name in names if (run / name).exists()]
    assert len(stored) > 20
    assert [path for path in stored if not is_ours(path)] == []


def test_a_fit_never_removes_its_own_input(shell):
    Path("errors.csv").write_text(MINE)
    shell.run("fit", "errors.csv", "--y=y", "--x=x", "--out=.", "--overwrite", status=2)
    assert Path("errors.csv").read_text() == MINE
    dremnet.simulate(small(), out="run")
    with pytest.raises(dremnet.InputError, match="is an input"):
        dremnet.fit("run/errors.csv", "mse", ["round"], out="run", overwrite=True)


def test_a_report_spares_another_page_and_other_figures():
    Path("site").mkdir()
    Path("site/figure-sweep.png").write_text(MINE)
    WRITERS["report"]("site")
    Path("site/report.html").write_text(MINE)
    with pytest.raises(dremnet.InputError, match="was not written by dremnet"):
        WRITERS["report"]("site")
    assert Path("site/report.html").read_text() == Path("site/figure-sweep.png").read_text() == MINE


@pytest.mark.parametrize(("y", "x"), [("y", ["a", "b"]), (4, [2, "b"])])
def test_only_the_used_columns_of_a_frame_are_stored(y, x):
    data = frame()
    fit = dremnet.fit(data, y, x, out="out")
    design = np.column_stack([np.ones(30), data["a"], data["b"]])
    assert fit.coefficients == pytest.approx(np.linalg.lstsq(design, data["y"])[0])
    stored = np.load("out/frame-1.npy")
    assert [name for name in stored.dtype.names if any(stored[name])] == ["a", "b", "y"]
    assert dremnet.replay("out").ok


@pytest.mark.parametrize("is_shared", [False, True], ids=["a new folder", "one with other files"])
def test_results_of_measured_data_are_for_their_owner_alone(tmp_path, is_shared):
    scenario = on_files(write_sites(tmp_path, [make_rows(20, seed) for seed in range(2)]))
    writers = {
        "fit": WRITERS["fit"],
        "run": lambda out: dremnet.run(scenario, out=out),
        "compare": lambda out: dremnet.compare(scenario, ["pooled"], trials=1, out=out),
        "report": lambda out: dremnet.report("run", out=out),
    }
    for name, write in writers.items():
        others = [Path(name, "readme.txt")] * is_shared
        for path in others:
            path.parent.mkdir()
            path.write_text("for all to read")
        write(name)
        assert open_to_others(Path(name)) == others
    assert open_to_others(dremnet.simulate(small(), out="synthetic").folder)
