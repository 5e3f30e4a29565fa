"""The scenario: its model, and how it is read, changed and written."""

from dremnet.coordinator.scenario.loading import ScenarioLike, load_scenario
from dremnet.coordinator.scenario.model import Scenario
from dremnet.coordinator.scenario.writing import scenario_toml

__all__ = ["Scenario", "ScenarioLike", "load_scenario", "scenario_toml"]
