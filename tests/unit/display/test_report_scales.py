"""Runaways, spikes and crowds leave the rest of a figure readable, and every cut is named."""

import numpy as np
import pytest

import dremnet
from dremnet.display.figures.variants import short_labels

from support.figures import Drawn, assert_legible, change_summary, labels
from support.pictures import MARKUP, simulate_markup
from support.scenarios import small

pytestmark = pytest.mark.xdist_group("report")


def lms(gain, **keys):
    return small(estimator={"kind": "lms", "step": {"gain": gain, "power": 0}}, **keys)


def band_edges(axes):
    return [band.get_paths()[0].vertices[:, 1] for band in axes.collections]


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """One variant converges, one diverges, and one overflows."""
    folder = tmp_path_factory.mktemp("mixed")
    gains = {"estimator.step.gain": [0.1, 3.0, 1e12]}
    comparison = dremnet.compare(lms(0.1), vary=gains, trials=20, out=folder)
    good, bad = comparison.runs.values()
    assert bad.mse[-1] > 1e15
    change_summary(bad.folder, diverged=4)
    return good, bad, Drawn(folder)


def test_a_diverged_variant_has_no_band_and_no_say_in_the_scale(mixed):
    good, bad, drawn = mixed
    for name in ("mse", "error-split", "cost"):
        assert good.mse.max() < drawn[name].axes[0].get_ylim()[1] < 100 * good.mse.max()
        assert drawn.legend(name)[:2] == ["gain=0.1", "gain=3.0 (diverged)"]
        assert "Diverged: gain=3.0 in round 4." in drawn.notes(name)
        assert f"Off the scale: gain=3.0 reaches {bad.mse.max():.2g}." in drawn.notes(name)
        assert_legible(drawn[name])
    (band,) = band_edges(drawn["mse"].axes[0])
    assert band.max() == good.mse_high.max()
    assert "No band is drawn for an error that ran away: gain=3.0." in drawn.captions["mse"]
    assert "gain=3.0: The run diverged in round 4.</aside>" in drawn.html


def test_the_ranking_spans_the_usable_variants_and_has_a_row_for_each_other(mixed):
    good, bad, drawn = mixed
    (axes,) = drawn["ranking"].axes
    left, right = axes.get_xlim()
    assert left < good.cramer_rao[-1] < good.mse[-1] < right < 10 * good.mse[-1]
    assert labels(axes) == ["gain=0.1", "gain=3.0 (diverged)", "gain=1000000000000.0"]
    off, failed = (text.get_text() for text in axes.texts)
    assert off == f"off the scale, at {bad.mse[-1]:.3g} →"
    assert "in round" in failed
    assert_legible(drawn["ranking"])


def test_a_variant_that_overflowed_is_named_in_each_figure(mixed):
    for name in ("mse", "error-split", "cost"):
        assert "Not drawn: gain=1000000000000.0 (the " in mixed[2].notes(name)


def test_a_runaway_is_kept_off_the_scale_though_no_summary_says_that_it_diverged(mixed):
    good, bad, _ = mixed
    change_summary(bad.folder, diverged=None)
    drawn = Drawn(good.folder.parent)
    assert drawn["mse"].axes[0].get_ylim()[1] < 100 * good.mse.max()
    assert drawn["ranking"].axes[0].get_xlim()[1] < 10 * good.mse[-1]


@pytest.mark.parametrize("rounds", [40, 600])  # the second's squares overflow
def test_a_diverged_runs_estimates_are_seen_to_leave_the_truth(tmp_path, rounds):
    run = dremnet.simulate(lms(3.0, rounds=rounds), out=tmp_path)
    change_summary(tmp_path, diverged=4)
    drawn = Drawn(tmp_path)
    axes = drawn["estimates"].axes[0]
    farthest = np.abs(run.estimates[..., 0]).max(axis=1)
    to_page = (axes.transData + axes.transAxes.inverted()).transform
    (_, truth), (_, early) = to_page([(0, run.scenario.theta[0]), (0, farthest[rounds // 4])])
    assert early - truth > 0.1
    assert f"θ₁ reaches a size of {farthest.max():.2g}" in drawn.notes("estimates")
    for name in ("estimates", "mse", "error-split", "sensors"):
        assert "The run diverged in round 4." in drawn.notes(name)
        assert_legible(drawn[name])
    assert ("MSE overflows" in drawn.notes("mse")) == (rounds == 600)
    assert '<aside role="alert">The run diverged in round 4.' in drawn.html


def rewrite(path, change):
    header, *rows = path.read_text().splitlines()
    table = np.loadtxt(rows, delimiter=",")
    change(table, header.split(","))
    np.savetxt(path, table, "%.17g", ",", header=header, comments="")


@pytest.mark.parametrize(("every", "said"), [(3, "upper half"), (1000, "under a tenth")])
def test_a_band_that_reaches_zero_draws_no_stripes(tmp_path, every, said):
    def lower(table, names):
        table[:, names.index("mse_low")] = table[:, names.index("mse")] / 2
        table[50::every, names.index("mse_low")] = 0

    run = dremnet.simulate(small(rounds=100), trials=5, out=tmp_path)
    rewrite(tmp_path / "errors.csv", lower)
    drawn = Drawn(tmp_path)
    k, edge = drawn["mse"].axes[0].collections[0].get_paths()[0].vertices.T
    assert (edge / run.mse[k.astype(int)]).min() == pytest.approx(1 if every == 3 else 0.1)
    assert said in drawn.captions["mse"]


@pytest.mark.parametrize(("k", "is_early"), [(2, True), (30, False)])
def test_an_early_spike_runs_off_the_scale_and_a_late_one_is_shown(tmp_path, k, is_early):
    def spike(table, _names):
        table[np.flatnonzero(table[:, 0] == k)[0], 2] = 900

    run = dremnet.simulate(small(), out=tmp_path)
    rewrite(tmp_path / "estimates.csv", spike)
    drawn = Drawn(tmp_path)
    low, high = drawn["estimates"].axes[0].get_ylim()
    assert low < run.estimates[4:, :, 0].min() < run.estimates[4:, :, 0].max() < high
    assert (high < 10) if is_early else (high > 900)
    assert ("to 900" in drawn.notes("estimates")) == is_early


def test_a_log_scale_of_rounds_has_the_same_early_rounds(tmp_path):
    def spike(table, _names):
        table[np.flatnonzero(table[:, 0] == 50)[0], 2] = 900

    dremnet.simulate(small(rounds=1000), out=tmp_path)
    rewrite(tmp_path / "estimates.csv", spike)
    axes = Drawn(tmp_path)["estimates"].axes[0]
    assert axes.get_xscale() == "symlog"
    assert axes.get_ylim()[1] < 10


def test_a_spike_of_the_error_does_not_take_most_of_its_axis(tmp_path):
    def spike(table, names):
        table[2, names.index("mse")] = 1e30

    run = dremnet.simulate(small(), out=tmp_path)
    rewrite(tmp_path / "errors.csv", spike)
    drawn = Drawn(tmp_path)
    assert run.mse[0] < drawn["mse"].axes[0].get_ylim()[1] < 100 * run.mse[0]
    assert drawn.notes("mse") == "Off the scale: MSE reaches 1e+30."


def test_twelve_variants_leave_the_figure_to_the_curves(tmp_path):
    vary = {"estimator.mu": [0.001, 0.01, 0.1, 1], "estimator.step.gain": [0.25, 0.5, 0.75]}
    dremnet.compare(small(rounds=10), vary=vary, trials=2, out=tmp_path)
    drawn = Drawn(tmp_path)
    assert drawn.legend("mse")[0] == "mu=0.001, gain=0.25"
    assert "bands are left out" in drawn.captions["mse"]
    for figure in (drawn["mse"], drawn["error-split"]):
        assert_legible(figure)
        assert figure.legends[0].get_window_extent().height < 0.2 * figure.bbox.height


def test_keys_are_shortened_only_while_they_stay_distinct():
    short = short_labels(["lms, a.scale=c.d, b.scale=1, topology.kind=ring, estimator.mu=0.5"])
    assert list(short.values()) == ["lms, a.scale=c.d, b.scale=1, topology.kind=ring, mu=0.5"]


def test_each_caveat_is_shown_once_as_text_before_the_results(tmp_path):
    simulate_markup(tmp_path)
    (tmp_path / "gaps.csv").write_text(f"{MARKUP},y{MARKUP}\n3,\n")
    fit = dremnet.fit(sorted(tmp_path.glob("*.csv")), 2, [1], out=tmp_path / "fit")
    assert fit.caveats
    change_summary(fit.folder, caveats=[f"Rows of {MARKUP} are missing.", *fit.caveats])
    html = Drawn(fit.folder).html
    assert html.count("<aside") == 1 + len(fit.caveats)
    assert html.index("<aside>Rows of &lt;img") < html.index("Last estimates")
