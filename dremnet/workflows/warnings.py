"""The warnings before, during and after a run, which the commands and the Python API share."""

from collections.abc import Mapping
from typing import Any

from dremnet.coordinator.metrics.band import left_out_text, no_band_text
from dremnet.coordinator.metrics.divergence import divergence_text
from dremnet.coordinator.metrics.sites import read_sites
from dremnet.coordinator.metrics.summary import isolation_text
from dremnet.coordinator.record.events import TROUBLE, Event, Observer, describe
from dremnet.coordinator.record.schema import Summary
from dremnet.coordinator.scenario import Scenario, ScenarioLike, load_scenario
from dremnet.coordinator.scenario.warnings import settings_without_effect
from dremnet.node.common.errors import warn
from dremnet.regression.fit import OddSites
from dremnet.regression.fitting import Fit, find_odd_sites


def load_to_run(scenario: ScenarioLike, changes: Mapping[str, Any] | None = None) -> Scenario:
    """Load a scenario, and warn of settings without effect, unless its variants may use them."""
    loaded = load_scenario(scenario, changes, warn)
    if not loaded.variants:
        warn(*settings_without_effect(loaded))
    return loaded


def warn_before_run(scenario: Scenario, read_files: bool = True) -> None:
    """Give the serious findings of a brief `check`. The scenario then runs all the same."""
    from dremnet.diagnosis import serious_findings  # the other commands need not load it

    warn(*map(str, serious_findings(scenario, read_files)))


class WarningObserver(Observer):
    """Gives a Python warning for each event of trouble, which a command would print as progress."""

    def event(self, event: Event) -> None:
        if event["event"] in TROUBLE:
            warn(describe(event))


def warn_of_outcome(scenario: Scenario, summary: Summary, fit: Fit | None = None) -> None:
    warn(left_out_text(summary), isolation_text(scenario, summary))
    if diverged := summary.get("diverged"):
        warn(f"{divergence_text(diverged)} `dremnet check` looks for a remedy.")
    else:
        warn(no_band_text(summary))
    if fit:
        warn_of_fit(fit)
        return
    if odd := find_odd_sites(read_sites(summary), scenario.source.labels(scenario.sensors)):
        warn(_dissent(odd))
    warn(*summary.get("caveats", ()))


def warn_of_fit(fit: Fit) -> None:
    warn(fit.odd and _dissent(fit.odd), *fit.caveats)


def _dissent(odd: OddSites) -> str:
    return f"The fit holds the rows of {', '.join(odd.sites)}, which disagree with the other sites."
