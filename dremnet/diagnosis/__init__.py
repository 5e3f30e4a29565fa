"""Will a scenario converge, and how fast? Found from its graphs and regressors, without a run.

Two surveys gather the facts, one of the network and one of the regressors, each within a budget of
work. The checks then turn facts into findings. Only what a survey has seen in full is an error.
"""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.diagnosis.bias import check_bias
from dremnet.diagnosis.connectivity import check_connectivity, check_weights, measure_window
from dremnet.diagnosis.excitation import check_excitation
from dremnet.diagnosis.findings import Diagnosis, Finding
from dremnet.diagnosis.network import survey_network
from dremnet.diagnosis.rate import check_rate
from dremnet.diagnosis.signals import survey_signals
from dremnet.diagnosis.steps import check_steps
from dremnet.diagnosis.trial import check_trial
from dremnet.node.common.errors import DremnetError
from dremnet.node.common.plugins import wrap_errors

__all__ = ["Diagnosis", "Finding", "diagnose", "serious_findings"]

# Budgets count microseconds as a model estimates them, so that findings never depend on a clock.
_QUICK, _USUAL, _THOROUGH = 1.5e5, 2e6, 4e7
_QUICK_ROUNDS = 300


def diagnose(scenario: Scenario, thorough: bool = False) -> Diagnosis:
    """Every finding. A long scenario is judged by its first rounds, or more if `thorough`."""
    return _diagnose(scenario, _THOROUGH if thorough else _USUAL, quick=False, read_files=True)


def serious_findings(scenario: Scenario, read_files: bool = True) -> list[Finding]:
    """What to say before a run, after a brief look. Bad input is left for the run to report."""
    try:
        findings = _diagnose(scenario, _QUICK, quick=True, read_files=read_files).findings
    except (DremnetError, OSError, np.linalg.LinAlgError):
        return []
    return [finding for finding in findings if finding.serious]


def _diagnose(scenario: Scenario, budget: float, quick: bool, read_files: bool) -> Diagnosis:
    diagnosis, enough = Diagnosis(scenario.name), _QUICK_ROUNDS if quick else None
    with np.errstate(all="ignore"):
        with wrap_errors("The source"):
            signals = survey_signals(scenario, budget, enough, read_files)
        rounds = scenario.rounds or (signals.rounds if signals and signals.ended else None)
        with wrap_errors("The topology"):
            network = survey_network(scenario, rounds, budget, enough)
        check_weights(diagnosis, scenario, network)
        if not quick:
            measure_window(diagnosis, network)
        check_connectivity(diagnosis, network, rounds)
        gains = check_excitation(diagnosis, scenario, network, signals)
        check_steps(diagnosis, scenario)
        if signals:
            check_trial(diagnosis, scenario, signals, budget)
            check_rate(diagnosis, scenario, network, signals, gains, rounds, budget)
        check_bias(diagnosis, scenario, signals)
    return diagnosis
