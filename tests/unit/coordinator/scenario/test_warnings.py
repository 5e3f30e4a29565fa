"""A setting is said to have no effect only if it has none."""

import pytest

from dremnet.coordinator.scenario import load_scenario
from dremnet.coordinator.scenario.warnings import settings_without_effect

from support.scenarios import small


@pytest.mark.parametrize(
    ("topology", "is_idle"),
    [
        ({"kind": "random"}, False),
        ({"kind": "ring"}, True),
        ({"kind": "radius", "radius": 9}, True),
    ],
)
def test_only_a_topology_that_draws_nothing_is_said_to(topology, is_idle):
    table = small(topology=topology, motion={"mobile": 1}, independent=["topology", "motion"])
    said = " ".join(settings_without_effect(load_scenario(table)))
    assert ("topology draws nothing" in said) == is_idle
