"""What the figures show. test_browser.py runs the command and opens its report.html."""

import json
import multiprocessing
import os
from io import BytesIO
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

import dremnet
from dremnet.cli.report import report as command
from dremnet.coordinator.record.ownership import is_ours
from dremnet.display.figures import rendering, style
from dremnet.display.figures.drawn_run import DrawnRun
from dremnet.display.figures.estimates import draw_residuals
from dremnet.display.figures.rendering import png_of, settle
from dremnet.display.figures.scales import RoundAxis
from dremnet.display.figures.topology import draw_topology
from dremnet.display.report.page import Page

from support.figures import Drawn, assert_legible, labels
from support.pictures import FAULTS, MARKUP, cut_short, simulate_markup
from support.scenarios import small
from support.sites import make_rows, on_files, write_sites

pytestmark = pytest.mark.xdist_group("report")


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    folder = tmp_path_factory.mktemp("faulty")
    dremnet.simulate(small(faults=FAULTS), trials=5, out=folder)
    run = dremnet.load_run(folder)
    return run, Drawn(run.folder)


def test_the_curves_are_the_runs_own(faulty):
    run, drawn = faulty
    *sensors, truth = drawn.lines("estimates", panel=1)
    np.testing.assert_array_equal(sensors, run.estimates[..., 1].T)
    assert list(truth) == [-1, -1]
    np.testing.assert_array_equal(drawn.lines("mse"), [run.mse, run.cramer_rao])
    assert drawn["mse"].axes[0].get_yscale() == "log"
    assert drawn.legend("mse") == ["MSE", "95% confidence band", "Cramér-Rao bound", "fault"]
    np.testing.assert_array_equal(drawn.lines("error-split", 0)[0], run.v1)
    np.testing.assert_array_equal(drawn.lines("error-split", 1)[0][1:], run.v2[1:])


def test_faults_are_listed_and_shaded_in_their_rounds(faulty):
    _, drawn = faulty

    def span(collection):
        (path,) = collection.get_paths()
        return path.vertices[:, 0].min(), path.vertices[:, 0].max()

    (timeline,) = drawn["faults"].axes
    assert dict(zip(labels(timeline), map(span, timeline.collections), strict=True)) == {
        "sensor 2 down": (9, 19),
        "cut, 3 → 4": (14, 25),
        "delay by 1, 1 → 4": (14, 16),
    }
    assert span(drawn["mse"].axes[0].collections[-1]) == (9, 25)
    is_down = drawn["sensors"].axes[0].collections[0].get_array().mask
    assert np.argwhere(is_down).tolist() == [[1, k] for k in range(10, 20)]


def test_the_messages_drawn_add_up_to_the_summarys(faulty):
    run, drawn = faulty
    steps = [patch.get_data() for patch in drawn["messages"].axes[0].patches]
    areas = [(top - floor) @ np.diff(edges) for top, edges, floor in steps]
    counts = run.summary["messages"]
    assert areas == [counts["delivered"] - counts["delayed"], counts["delayed"], counts["dropped"]]


def test_every_figure_is_labelled_and_nothing_overlaps(faulty):
    for name, figure in faulty[1].items():
        assert_legible(figure)
        assert name == "topology" or figure.axes[0].get_xlabel() == "round"
        assert name in ("topology", "faults") or figure.axes[0].get_ylabel()


def test_a_real_run_shows_its_phases_and_its_round_times(tmp_path):
    run = dremnet.run(dremnet.load_scenario("example1", rounds=30), out=tmp_path)
    drawn = Drawn(run.folder)
    titles = [axes.get_title() for axes in drawn["topology"].axes]
    assert titles == ["round 1: 0 links", "round 2: 4 links", "round 3: 2 links", "all 3 together"]
    seconds = drawn.lines("round-times")[0].sum() / 1000
    assert 30 / seconds == pytest.approx(run.summary["rounds_per_second"])
    assert_legible(drawn["round-times"])


def test_moving_sensors_are_drawn_where_they_are():
    scenario = dremnet.load_scenario("example3")
    with style.house_style():
        figure = draw_topology(scenario).figure
    *_, sensors, _targets = figure.axes[1].collections
    np.testing.assert_allclose(sensors.get_offsets(), scenario.make_topology().positions(2))
    assert_legible(figure)


def test_a_thousand_sensors_are_a_band_and_a_median(tmp_path):
    run = dremnet.simulate(small(1000, 10), out=tmp_path)
    drawn = Drawn(run.folder)
    assert drawn.legend("estimates") == ["all 1,000 sensors", "middle half", "median", "truth"]
    np.testing.assert_allclose(drawn.lines("estimates")[0], np.median(run.estimates[..., 0], 1))


@pytest.mark.parametrize("logarithmic", [False, True])
def test_a_long_curve_is_thinned_without_losing_a_spike(logarithmic):
    values = np.zeros(100_001)
    values[[54_321, 76_543]] = 5, -7
    axis = RoundAxis(100_000, 1, [], logarithmic)
    axis.line(axes := Figure().subplots(), np.arange(100_001), values)
    x, y = axes.lines[0].get_data()
    assert len(x) < 2000
    assert (x[0], x[-1], y.min(), y.max()) == (0, 100_000, -7, 5)


@pytest.mark.parametrize("last", [0, 12])
def test_an_unfinished_run_is_drawn_as_far_as_it_got(tmp_path, last):
    dremnet.simulate(small(faults=FAULTS), out=tmp_path)
    cut_short(tmp_path, last)
    drawn = Drawn(tmp_path)
    assert f"This report goes up to round {last}." in drawn.html
    assert len(drawn.lines("mse")[0]) == last + 1
    assert ("<td>sensor 2 down</td><td>10</td><td>12</td>" in drawn.html) == bool(last)


def test_a_thinned_record_keeps_its_outages_exact(tmp_path):
    drawn = Drawn(dremnet.simulate(small(record_every=7, faults=FAULTS), out=tmp_path).folder)
    assert drawn["mse"].axes[0].lines[0].get_xdata().tolist() == [0, 7, 14, 21, 28, 35, 40]
    assert "<td>sensor 2 down</td><td>10</td><td>19</td>" in drawn.html


def test_without_a_truth_there_are_agreement_and_residuals_and_names_stay_text(tmp_path):
    run = simulate_markup(tmp_path)
    drawn = Drawn(run.folder)
    assert "mse" not in drawn
    spread = np.ptp(run.final, axis=0) / np.abs(run.final).max(axis=0)
    assert drawn.lines("agreement")[0][-1] == spread.max()
    (residuals,) = drawn["residuals"].axes
    rows = np.vstack([np.loadtxt(p, delimiter=",", skiprows=1) for p in tmp_path.glob("*.csv")])
    rmse = np.sqrt(np.mean(np.square(run.final[0] @ [rows[:, 0] ** 0, rows[:, 0]] - rows[:, 1])))
    assert residuals.patches[0].get_width() == pytest.approx(rmse)
    assert labels(residuals)[0] == "$0\\nope{$<b>.csv"
    assert drawn["estimates"].axes[1].get_title("left") == MARKUP
    assert_legible(drawn["residuals"])
    next(tmp_path.glob("*.csv")).unlink()
    assert draw_residuals(DrawnRun(run.folder)) is None


def test_a_fit_shows_standard_errors_and_each_sites_residual(tmp_path):
    simulate_markup(tmp_path)
    fit = dremnet.fit(sorted(tmp_path.glob("*.csv")), 2, [1], out=tmp_path / "fit")
    drawn = Drawn(fit.folder)
    (residuals,) = drawn["residuals"].axes
    assert [bar.get_width() for bar in residuals.patches] == [site.rmse for site in fit.sites]
    assert residuals.lines[0].get_xdata()[0] == pytest.approx(fit.rmse)
    assert f"<td>{fit.standard_errors[1]:.6g}</td>" in drawn.html


def test_a_comparison_has_a_curve_for_each_variant_and_ranks_them(tmp_path):
    comparison = dremnet.compare(small(), ["lms", "least-squares"], trials=3, out=tmp_path)
    drawn = Drawn(tmp_path)
    assert list(drawn) == ["mse", "ranking", "error-split", "cost"]
    assert drawn.legend("mse")[:2] == ["lms", "least-squares"]
    assert labels(drawn["ranking"].axes[0]) == ["least-squares", "lms"]
    for line, row in zip(drawn["cost"].axes[0].lines, comparison.table, strict=True):
        assert line.get_xydata()[-1].tolist() == [row["bytes_sent"], row["mse"]]
    assert_legible(drawn["ranking"])


@pytest.mark.parametrize(("first", "name"), [("synthetic", "mse"), ("measured", "agreement")])
def test_variants_with_and_without_a_truth_share_a_figure(tmp_path, first, name):
    source = on_files(write_sites(tmp_path, [make_rows(20, seed) for seed in range(2)]))["source"]
    changes = {"synthetic": {}, "measured": {"theta": None, "source": source}}
    variants = {first: changes[first]} | changes
    dremnet.compare(small(2, 10), variants=variants, trials=1, out=tmp_path / "out")
    assert Drawn(tmp_path / "out").legend(name)[:2] == list(variants)


def test_a_comparison_in_which_every_variant_diverged_says_so(tmp_path):
    index = {"format": 1, "name": "x", "trials": 2, "runs": [], "failures": {"lms": "It blew up."}}
    (tmp_path / "comparison.json").write_text(json.dumps(index))
    command([str(tmp_path)], standalone_mode=False)
    assert "lms: It blew up." in (tmp_path / "report.html").read_text()


def test_a_new_report_removes_the_last_ones_figures_and_nothing_else(tmp_path):
    for name in ("figure-faults.png", "figure-faults.pdf", "figure-mine.png"):
        (tmp_path / name).touch()
    Page("", "", {}).write(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["figure-mine.png", "report.html"]
    with pytest.raises(dremnet.InputError, match="--out"):
        Page("", "", {}).write(tmp_path / "report.html")


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent", "no folder"), ("empty", "no scenario.toml"), ("runs", "dremnet report .*runs/one")],
)
def test_a_folder_that_is_not_a_run_is_refused_with_a_remedy(tmp_path, name, message):
    (tmp_path / "empty").mkdir()
    dremnet.simulate(small(rounds=1), out=tmp_path / "runs" / "one")
    with pytest.raises(dremnet.InputError, match=message):
        command([str(tmp_path / name)], standalone_mode=False)


@pytest.mark.parametrize(("last", "logarithmic"), [(4000, False), (150_000, False), (10**6, True)])
def test_the_labels_of_many_rounds_stay_apart_in_a_narrow_panel(last, logarithmic):
    with style.house_style():
        figure, (axes, _) = style.new_figure(2, 2, 2)
        RoundAxis(last, 1, [], logarithmic).dress(axes)
        settle(figure)
        boxes = [label.get_window_extent().padded(4) for label in axes.get_xticklabels()]
    assert len(boxes) > 3
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_a_png_is_the_picture_that_matplotlib_would_save_but_is_known_as_ours(caplog, tmp_path):
    with style.house_style():
        figure, (axes,) = style.new_figure(1)
        axes.set_xlabel("θ₁ and Жук")  # of the lean font, and beyond it
        ours, theirs = png_of(figure), BytesIO()
        figure.savefig(theirs, format="png")
    for content in (ours, theirs.getvalue()):
        (tmp_path / "figure-mse.png").write_bytes(content)
        assert is_ours(tmp_path / "figure-mse.png") == (content is ours)
    ours, theirs = Image.open(BytesIO(ours)), Image.open(theirs)
    assert (ours.size, ours.info["dpi"]) == (theirs.size, theirs.info["dpi"])
    assert ours.tobytes() == theirs.tobytes()
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("child_dies", [False, True])
def test_figures_come_out_the_same_from_several_processes(monkeypatch, child_dies):
    def files(processes):
        monkeypatch.setattr(rendering, "_processes", lambda: processes)
        with style.house_style():
            return rendering.render_all([style.new_figure(h)[0] for h in (0.3, 0.4, 0.5)])

    def png_here(figure):
        if child_dies and os.getpid() != parent:
            os._exit(1)
        here.append(figure)
        return png_of(figure)

    parent, here, alone = os.getpid(), [], files(1)
    monkeypatch.setattr(rendering, "png_of", png_here)
    before = multiprocessing.active_children()
    assert files(2) == alone
    assert len(here) == (3 if child_dies else 2)
    assert set(multiprocessing.active_children()) <= set(before)
