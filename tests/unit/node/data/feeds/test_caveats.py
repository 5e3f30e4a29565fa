"""Bad lines are told of at a bounded rate."""

import numpy as np
import pytest

from dremnet.node.data.feeds.caveats import BadLineSpells, BadLineWarnings
from dremnet.node.data.rows.feed import Parsed


def test_an_hour_of_bad_lines_makes_a_warning_a_minute():
    said, now = [], 0
    complaints = BadLineWarnings(said.append, lambda: now)
    for now in range(3600):  # noqa: B007 - the clock
        complaints.note(Parsed(np.ones((1, 2)), ["noise"] * 10, np.zeros(1)))
    complaints.finish()
    assert len(said) == 5 + 59 + 1
    assert "36,000 bad lines" in said[-1]
    complaints.note(Parsed(np.ones((0, 2)), ["noise"] * 20, np.zeros(0)))
    assert "nothing but bad lines" in said[-1]


@pytest.mark.parametrize("at_once", [1, 50])
@pytest.mark.parametrize(("share", "is_told"), [(0.01, False), (0.02, False), (0.2, True)])
def test_spells_of_bad_lines_are_told_by_their_share(share, is_told, at_once):
    spells = BadLineSpells()
    counts = np.random.default_rng(0).binomial(at_once, share, 100_000 // at_once)
    told = sum(spells.count(bad, at_once - bad) for bad in counts.tolist())
    assert told == pytest.approx(counts.sum() * is_told, rel=0.01)
