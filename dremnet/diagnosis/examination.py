"""The facts that the checks of a scenario use, and what they have found so far."""

from dremnet.coordinator.scenario import Scenario
from dremnet.diagnosis.findings import Diagnosis, Finding
from dremnet.diagnosis.method import Method
from dremnet.diagnosis.network import NetworkSurvey
from dremnet.diagnosis.signals import survey_signals
from dremnet.diagnosis.work import Budget
from dremnet.node.common.plugins import wrap_errors
from dremnet.node.model import SOURCES
from dremnet.node.model.linearity import is_linear

_TOPICS = ("weights", "connectivity", "excitation", "step", "bias", "noise", "rate")


class Examination:
    """The state that all checks share. Each check notes its figures in `diagnosis`."""

    def __init__(self, scenario: Scenario, budget: Budget, read_files: bool) -> None:
        self.scenario, self.budget, self.method = scenario, budget, Method(scenario)
        self.diagnosis = Diagnosis(scenario.name)
        self.findings: dict[str, list[Finding]] = {topic: [] for topic in _TOPICS}
        # The pull is the share of the error that a step size of 1 corrects in a round, where that
        # share is least. `check_excitation` sets it.
        self.pull: float | None = None
        with wrap_errors("The source"):
            kind = SOURCES.get(scenario.source.kind)
            # There is a theory only for a source that measures y = Hθ + w.
            self.is_linear = kind is None or kind.live or is_linear(scenario.setup())
            signals = None
            if self.is_linear:
                signals = survey_signals(
                    scenario, self.method, budget.survey, budget.brief_rounds, read_files
                )
        rounds = scenario.rounds or (signals.rounds if signals and signals.ended else None)
        self.signals = signals
        with wrap_errors("The topology"):
            self.network = NetworkSurvey(scenario, rounds, budget)
        moves = scenario.dynamics.kind == "linear"
        self.is_tracking = bool(moves and signals and len(self.network.members))

    def add(self, topic: str, *findings: Finding) -> None:
        self.findings[topic] += [finding._replace(topic=topic) for finding in findings]

    def is_troubled(self, topic: str) -> bool:
        return any(finding.severity != "ok" for finding in self.findings[topic])
