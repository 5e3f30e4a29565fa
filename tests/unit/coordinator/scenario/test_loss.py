"""The fault `loss`, by link and by direction."""

import numpy as np
import pytest

import dremnet

from support.losses import losses
from support.scenarios import small


def test_symmetric_loss_takes_both_directions_at_once():
    loss = {"kind": "loss", "probability": 0.3}
    both, each = losses([loss | {"symmetric": True}]), losses([loss])
    for (j, i), lost in both.items():
        assert np.array_equal(lost, both[i, j])
        assert lost.mean() == pytest.approx(0.3, abs=0.03)
        assert (each[j, i] & each[i, j]).mean() == pytest.approx(0.09, abs=0.02)
    assert (both[1, 2] & both[2, 3]).mean() == pytest.approx(0.09, abs=0.02)


@pytest.mark.parametrize("one_way", [False, True])
def test_each_link_has_its_own_probability(one_way):
    fault = {"kind": "loss", "links": [[3, 2], [1, 2]], "probability": [0.6, 0.1]}
    due = {(3, 2): 0.6, (1, 2): 0.1} | ({} if one_way else {(2, 3): 0.6, (2, 1): 0.1})
    for link, lost in losses([fault | {"one_way": one_way}]).items():
        assert lost.mean() == pytest.approx(due.get(link, 0), abs=0.03 * (link in due))


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({}, "a list needs `links`"),
        ({"links": [[1, 2]]}, "has 2 entries, but needs 1"),
        ({"links": [[1, 2], [2, 1]]}, "two probabilities. A pair means both directions"),
        ({"links": [[1, 2], [2, 3]], "probability": [0.1, 1.5]}, "less than or equal to 1"),
    ],
)
def test_a_list_of_probabilities_must_fit_its_links(keys, said):
    with pytest.raises(dremnet.InputError, match=said):
        dremnet.load_scenario(small(faults=[{"kind": "loss", "probability": [0.1, 0.2]} | keys]))
