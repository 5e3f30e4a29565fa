"""Will a scenario converge, and how fast? Theory explains, and simulation decides.

Two surveys gather facts, one of the network and one of the regressors. From these, a check for each
topic tests the paper's conditions. A short simulation then gives the verdict, and further ones try
the remedies. Each part has a budget of work.
"""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.diagnosis.connectivity import check_connectivity, check_weights
from dremnet.diagnosis.examination import Examination
from dremnet.diagnosis.excitation import check_excitation
from dremnet.diagnosis.findings import LOOK_FURTHER, NOT_TRIED, Diagnosis, Finding, warning
from dremnet.diagnosis.forecast import judge, make_forecast
from dremnet.diagnosis.remedies import offer_remedies
from dremnet.diagnosis.steps import check_bias, check_noise, check_step
from dremnet.diagnosis.work import Budget
from dremnet.node.common.errors import DremnetError

__all__ = ["Diagnosis", "Finding", "diagnose", "serious_findings"]

_QUICK = Budget(survey=1e5, simulation=5e4, remedies=0, brief_rounds=300, trials=16, stretch=1)
_USUAL = Budget(survey=4e5, simulation=1.5e6, remedies=1.7e6)
_THOROUGH = Budget(survey=4e7, simulation=3e7, remedies=3.6e7)
_SHORT_RUN = 50  # A run of fewer rounds than this gets no warning for an error that barely falls.


def diagnose(scenario: Scenario, thorough: bool = False) -> Diagnosis:
    """Run every check. A long scenario is judged by its first rounds, and by more if `thorough`."""
    scenario.try_source()
    return _diagnose(scenario, _THOROUGH if thorough else _USUAL, NOT_TRIED, read_files=True)


def serious_findings(scenario: Scenario, read_files: bool = True) -> list[Finding]:
    """The serious findings of a brief check before a run. The run itself reports bad input."""
    try:
        diagnosis = _diagnose(scenario, _QUICK, "`dremnet check` looks for a remedy.", read_files)
    except (DremnetError, OSError, np.linalg.LinAlgError):
        return []
    has_an_end = diagnosis.predicted_mse is not None or diagnosis.heavy_tails
    is_short = (scenario.rounds or 0) < _SHORT_RUN and has_an_end
    return [
        finding
        for finding in diagnosis.findings
        if finding.serious
        and (finding.topic != "rate" or (finding.severity == "error" and not is_short))
    ]


@np.errstate(all="ignore")
def _diagnose(scenario: Scenario, budget: Budget, no_remedy: str, read_files: bool) -> Diagnosis:
    """A problem for which no remedy was tried gets the text `no_remedy` in place of one."""
    exam = Examination(scenario, budget, read_files)
    exam.add("weights", *check_weights(exam))
    exam.add("connectivity", *check_connectivity(exam))
    exam.add("excitation", *check_excitation(exam))
    exam.add("step", *check_step(exam))
    exam.add("bias", *check_bias(exam))
    exam.add("noise", *check_noise(exam))
    if exam.signals and len(exam.network.members):
        if forecast := make_forecast(exam, exam.signals):
            exam.add("rate", judge(exam, forecast))
            if budget.remedies and not forecast.has_converged:
                offer_remedies(exam, exam.signals, forecast)
        else:
            message = "The scenario is too large for a brief simulation."
            exam.add("rate", warning(message, LOOK_FURTHER))
    exam.diagnosis.findings = [
        each if each.remedy or each.severity == "ok" else each._replace(remedy=no_remedy)
        for findings in exam.findings.values()
        for each in findings
    ]
    return exam.diagnosis
