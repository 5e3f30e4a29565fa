"""Named variants, steady means, sweeps and their figures, and `dremnet stress`."""

import csv
import json
from itertools import combinations

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import dremnet

from support.scenarios import save, small

LMS = {"kind": "lms", "step": {"gain": 0.1, "power": 0}}
LOSSY = small(rounds=100, estimator=LMS, faults=[{"kind": "loss", "probability": 0.1}])
VARIANTS = {"Alone": {"topology": {"kind": "isolated"}}, "CTA $x": {"estimator": {"order": "cta"}}}


def test_variants_run_in_order_with_each_value_and_equal_their_own_simulations():
    rates = {"faults.0.probability": [0, 0.5, 0.9]}
    comparison = dremnet.compare(LOSSY | {"variants": VARIANTS}, vary=rates, trials=5)
    assert [row["series"] for row in comparison.table] == ["Alone"] * 3 + ["CTA $x"] * 3
    changes = {"Alone": {"topology.kind": "isolated"}, "CTA $x": {"estimator.order": "cta"}}
    for row, run in zip(comparison.table, comparison.runs.values(), strict=True):
        changed = dremnet.load_scenario(LOSSY, changes[row["series"]] | row["values"])
        assert_allclose(run.mse, dremnet.simulate(changed, 5).mse, rtol=1e-12)
    base = dremnet.simulate(LOSSY | {"variants": VARIANTS})
    assert_allclose(base.estimates, dremnet.simulate(LOSSY).estimates)


def test_a_bad_variant_is_named():
    with pytest.raises(dremnet.InputError, match=r"Odd.*topology"):
        dremnet.compare(LOSSY, variants={"Odd": {"topology.kind": "knot"}})


def test_the_band_of_a_steady_mean_covers_the_closed_form():
    alone = small(1, 200, estimator=LMS, topology={"kind": "isolated"})
    floor = 0.1 * 0.01 * 2 / (2 - 0.1 * (2 + 2))  # α σ² d / (2 - α (d + 2))
    rows = dremnet.compare(alone, vary={"seed": range(60)}, steady=100, trials=20).table
    covered = np.mean([row["mse_low"] <= floor <= row["mse_high"] for row in rows])
    assert covered >= 0.87
    spread = np.std([row["mse"] for row in rows])
    assert np.mean([row["mse_high"] - row["mse_low"] for row in rows]) < 1.5 * 4 * spread


def test_a_sweep_is_drawn_with_its_numbers(shell):
    save(shell.folder, LOSSY | {"variants": VARIANTS})
    vary = ["--vary", "faults.0.probability=0.001,0.01,0.9"]
    shell.run("compare", "given.toml", *vary, "--steady", 20, "--trials", 4, "--out", "sweep")
    shell.run("report", "sweep", "--db")
    comparison = dremnet.load_comparison(shell.folder / "sweep")
    with (shell.folder / "sweep" / "figure-sweep.csv").open() as file:
        numbers = [float(row["mse"]) for row in csv.DictReader(file)]
    assert_allclose(numbers, [run.mse[-20:].mean() for run in comparison.runs.values()])
    assert (shell.folder / "sweep" / "figure-sweep.pdf").exists()

    settings, own = dict(mpl.rcParams), Figure().subplots()
    assert comparison.plot("sweep", own, db=True) is own
    assert dict(mpl.rcParams) == settings
    assert own.get_xscale() == "log"
    assert_allclose(own.lines[0].get_ydata(), 10 * np.log10(numbers[:3]))
    assert len({(line.get_marker(), line.get_linestyle()) for line in own.lines[:2]}) == 2


def test_two_runs_on_the_same_axes_differ_and_both_stay_in_view():
    axes, noisy = Figure().subplots(), LOSSY | {"source": {"kind": "gaussian"}, "rounds": 50}
    runs = dremnet.simulate(LOSSY, 5), dremnet.simulate(noisy, 5)
    for run, label in zip(runs, ("quiet", "noisy"), strict=True):
        run.plot(ax=axes, label=label)
    lines = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    assert len(lines) == len(axes.get_legend().get_texts())
    assert lines["quiet"].get_color() != lines["noisy"].get_color()
    assert axes.get_ylim()[0] < runs[0].mse.min() and axes.get_xlim()[1] >= 100


def test_message_size_changes_the_ranking_on_the_slow_radio():
    def first_under(run):
        return np.argmax(run.mse < 0.05)

    runs = dremnet.compare("radio", trials=10).runs
    assert all(map(first_under, runs.values()))
    by_rounds = min(runs, key=lambda label: first_under(runs[label]))
    by_seconds = min(runs, key=lambda label: runs[label].seconds[first_under(runs[label])])
    assert by_rounds != by_seconds


def stand_ins(sensors):
    """Sensors 1 and 4 alone see the second parameter, and either would do."""
    regressors = [[[1, 0], [0, 1]] if i in (0, 3) else [[1, 0]] for i in range(sensors)]
    source = {"kind": "periodic", "regressors": regressors, "noise_variance": 0.01}
    return small(sensors, 150, source=source, estimator=LMS | {"step": {"gain": 0.5, "power": 0}})


@pytest.mark.parametrize("failures", [1, 2])
def test_stress_agrees_with_simulating_every_case(failures):
    table = stand_ins(4)
    parts = [{"kind": "crash", "node": i} for i in (1, 2, 3, 4)]
    parts += [{"kind": "cut", "links": [link]} for link in ([1, 2], [1, 4], [2, 3], [3, 4])]
    expected = {}
    for faults in map(list, combinations(parts, failures)):
        remain = [i for i in range(4) if {"kind": "crash", "node": i + 1} not in faults]
        run = dremnet.simulate(table | {"faults": faults}, 4)
        expected[json.dumps(faults)] = run.mse_by_sensor[-1, remain].mean()
    cases = dremnet.stress(table, failures, trials=4).cases
    assert {json.dumps(case.faults): case.mse for case in cases} == pytest.approx(expected)
    assert [case.mse for case in cases] == pytest.approx(sorted(expected.values(), reverse=True))


def test_a_search_finds_the_pair_that_stand_in_for_each_other():
    table = stand_ins(7) | {"topology": {"kind": "complete"}}
    result = dremnet.stress(table, 2, trials=4, budget=60)
    assert len(result.cases) < 60 < result.possible
    assert result.cases[0].label == "sensor 1 + sensor 4"
    assert result.cases[0].cause == "the excitation is gone"


def test_the_command_writes_a_worst_case_a_doubling_rate_and_a_link_that_hold(shell):
    table = stand_ins(7) | {"topology": {"kind": "line"}}
    save(shell.folder, table)
    said = shell.run("stress", "given.toml", "--trials", 8, "--json", "--out", "weak")
    found = json.loads(said[said.index("{") :])
    assert "falls apart" in found["cases"][0]["cause"]
    worst = dremnet.load_scenario(shell.folder / "weak" / "worst.toml")
    assert [fault.kind for fault in worst.faults] == [
        f["kind"] for f in found["cases"][0]["faults"]
    ]
    loss = [{"kind": "loss", "probability": found["doubling"]["probability"]}]
    lossy, whole = (dremnet.simulate(table | {"faults": f, "seed": 9}, 200) for f in (loss, []))
    assert lossy.mse[-1] / whole.mse[-1] == pytest.approx(2, rel=0.4)
    assert 7 in found["added_link"]["link"]  # the far end, which a single cut would strand
    assert (shell.folder / "weak" / "figure-harm.png").exists()


def test_stress_says_when_no_link_is_left_to_add():
    complete = dremnet.load_scenario("loss", {"topology.kind": "complete"}, rounds=5)
    notes = dremnet.stress(complete, trials=2).notes
    assert "No link can be added, as every pair of sensors has one." in notes
