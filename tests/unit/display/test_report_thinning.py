"""A long record is drawn from a bounded part of it, which holds its spikes and its outages."""

import json

import numpy as np
import pytest

import dremnet
from dremnet.display.figures.drawn_run import DrawnRun, Envelope

from support.figures import Drawn, change_summary
from support.scenarios import small

pytestmark = pytest.mark.xdist_group("report")
ROUNDS = 30_000


@pytest.mark.parametrize("every", [1, 7])
def test_an_envelope_keeps_the_extremes_of_every_part_of_the_curve(every):
    values = np.random.default_rng(1).standard_cauchy((200_001, 2))
    rounds, envelope = every * np.arange(len(values)), Envelope()
    for first in range(0, len(values), 3001):
        envelope.add(rounds[first : first + 3001], values[first : first + 3001])
    kept_rounds, kept = envelope.curve()
    assert len(kept) <= 8192
    assert (np.diff(kept_rounds) > 0).all()
    np.testing.assert_array_equal(kept[[0, -1]], values[[0, -1]])
    parts, kept_parts = rounds // 4096, kept_rounds // 4096
    for part in range(parts[-1]):
        whole, thin = values[parts == part], kept[kept_parts == part]
        assert [*thin.min(0), *thin.max(0)] == [*whole.min(0), *whole.max(0)]


def test_one_rounds_spike_outage_and_stall_show_in_a_long_record(tmp_path):
    run = dremnet.simulate(small(2, 1), out=tmp_path)
    change_summary(tmp_path, trials=None)  # as if of real processes
    (tmp_path / "errors.csv").unlink()
    k = np.arange(ROUNDS + 1)
    estimates = run.scenario.theta + np.full((len(k), 2, 2), 0.01)
    estimates[12_345, 1, 0] += 5
    rows = np.column_stack([k.repeat(2), np.tile([1, 2], len(k)), estimates.reshape(-1, 2)])
    np.savetxt(tmp_path / "estimates.csv", rows, "%.8g", ",", header="round,node,theta_1,theta_2")
    entries = [{"round": i, "seconds": i / 500 + (i >= 7777), "sent": i} for i in k[1:].tolist()]
    entries[23_456] |= {"down": [1], "reasons": {"1": "crash"}}
    (tmp_path / "rounds.jsonl").write_text("".join(f"{json.dumps(e)}\n" for e in entries))

    record, drawn = DrawnRun(tmp_path), Drawn(tmp_path)
    held = record.estimates, record.distances, record.spread, record.progress.times
    assert max(len(curve.rounds) for curve in held) <= 8192
    assert drawn.lines("estimates")[1].max() == pytest.approx(estimates.max())
    assert drawn.lines("mse")[0].max() == pytest.approx((5.01**2 + 3 * 0.01**2) / 2)
    mesh = drawn["sensors"].axes[0].collections[0]
    cells, edges = mesh.get_array(), mesh.get_coordinates()[0, :, 0]
    ((row, column),) = np.argwhere(cells.mask)
    assert (row, edges[column] < 23_457 <= edges[column + 1]) == (0, True)
    assert cells[1].max() > 5 * np.ma.median(cells)
    assert edges[cells[1].argmax()] == pytest.approx(12_345, abs=ROUNDS / 400)
    assert drawn.lines("round-times")[0].max() == pytest.approx(1002)
    assert "The median is 2 ms" in drawn.captions["round-times"]


def test_errors_that_end_before_the_estimates_are_not_taken_for_the_last(tmp_path):
    dremnet.simulate(small(rounds=5), out=tmp_path)
    path = tmp_path / "errors.csv"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(dremnet.InputError, match="ends before round 5"):
        DrawnRun(tmp_path)


def test_a_damaged_line_of_the_rounds_is_named(tmp_path):
    dremnet.simulate(small(rounds=5), out=tmp_path)
    path = tmp_path / "rounds.jsonl"
    path.write_text(path.read_text().replace("\n", "\n{\n", 1))
    with pytest.raises(dremnet.InputError, match=r"rounds\.jsonl, line 2"):
        DrawnRun(tmp_path)
