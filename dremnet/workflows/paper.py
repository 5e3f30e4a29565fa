"""What each result figure of the paper shows, as a comparison that can be simulated."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dremnet.coordinator.scenario import load_scenario
from dremnet.topologies.bundled import bundled_scenarios
from dremnet.workflows.variants import Variant, make_variants

_TABLE_1 = ("drem", "lms", "nlms", "matveev", "local-pe")
_PLOTTED_STEP = {"rounds": 49, "estimator.step.gain": 2.2}
# The paper gives no step size for example 2. `check` suggests nearly this for example2-excited.
_WORKING_STEP = {"record_every": 30, "estimator.step": {"gain": 460.0, "offset": 460.0}}


class Figure(NamedTuple):
    shows: str
    scenario: str
    trials: int
    changes: Mapping[str, Any]
    estimators: tuple[str, ...] = ()
    vary: Mapping[str, list[Any]] | None = None

    def variants(self, rounds: int | None = None) -> list[Variant]:
        changes = {**self.changes, **({} if rounds is None else {"rounds": rounds})}
        scenario = load_scenario(bundled_scenarios()[self.scenario], changes)
        return make_variants(scenario, self.estimators, self.vary)


def _example_2(how: str, scenario: str) -> Figure:
    return Figure(f"Example 2 {how}", scenario, 20, _WORKING_STEP, _TABLE_1)


FIGURES = {
    "fig1": Figure(
        "Example 1 without communication",
        "example1",
        1000,
        _PLOTTED_STEP | {"topology.kind": "isolated"},
        ("drem",),
    ),
    "fig3": Figure("Example 1 on the switching graph", "example1", 1000, _PLOTTED_STEP, ("drem",)),
    "fig4": _example_2("on the ring, as printed", "example2"),
    "fig4-excited": _example_2("on the ring, with excitation", "example2-excited"),
    "fig5": _example_2("with one edge a round, as printed", "example2-one-edge"),
    "fig5-excited": _example_2(
        "with one edge a round, with excitation", "example2-excited-one-edge"
    ),
    "fig7": Figure(
        "Example 3 with three radii",
        "example3",
        20,
        {"record_every": 5},
        vary={"topology.radius": [1, 3, 10]},
    ),
}
