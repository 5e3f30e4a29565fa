"""Will a scenario converge, and how fast? Theory explains, and simulation decides.

Two surveys gather facts, one of the network and one of the regressors, and the paper's conditions
turn them into findings. A short simulation then gives the verdict, and more of them try the
remedies. Each part has a budget of work.
"""

from typing import NamedTuple

import numpy as np

from dremnet.coordinator.scenario import Scenario, load_scenario
from dremnet.diagnosis.bias import check_bias, check_messages
from dremnet.diagnosis.connectivity import (
    check_absences,
    check_connectivity,
    check_delivery,
    check_trimming,
    check_weights,
    measure_window,
)
from dremnet.diagnosis.excitation import check_excitation
from dremnet.diagnosis.findings import LOOK_FURTHER, NOT_TRIED, Diagnosis, Finding
from dremnet.diagnosis.forecast import Forecast, extend, last_event, simulate_briefly
from dremnet.diagnosis.method import Method
from dremnet.diagnosis.models import check_linearity, check_own_truths, check_tracking
from dremnet.diagnosis.network import survey_network
from dremnet.diagnosis.proposals import propose
from dremnet.diagnosis.remedies import offer_remedies
from dremnet.diagnosis.signals import Signals, survey_signals
from dremnet.diagnosis.starvation import check_starvation
from dremnet.diagnosis.steps import check_steps
from dremnet.diagnosis.verdict import has_converged, judge
from dremnet.diagnosis.work import affordable
from dremnet.node.common.errors import DremnetError
from dremnet.node.common.plugins import wrap_errors

__all__ = ["Diagnosis", "Finding", "diagnose", "serious_findings"]


class Budget(NamedTuple):
    """The work that each part of a diagnosis may do, in estimated microseconds."""

    survey: float  # for each of the two surveys
    simulation: float
    remedies: float  # for all remedies together


_QUICK, _USUAL = Budget(1e5, 5e4, 0), Budget(4e5, 1.5e6, 1.7e6)
_THOROUGH = Budget(4e7, 3e7, 3.6e7)
_QUICK_ROUNDS, _QUICK_TRIALS = 300, 16
_MOST_TRIALS = 256
_SHORT_RUN = 50  # A run of fewer rounds than this gets no warning for an error that barely falls.
_SETTLING = 200  # rounds after the data, where a run would go on until the sensors agree


def diagnose(scenario: Scenario, thorough: bool = False) -> Diagnosis:
    """Every finding. A long scenario is judged by its first rounds, or more if `thorough`."""
    scenario.try_source()
    diagnosis = _diagnose(scenario, _THOROUGH if thorough else _USUAL, read_files=True)
    diagnosis.conclude(NOT_TRIED)
    return diagnosis


def serious_findings(scenario: Scenario, read_files: bool = True) -> list[Finding]:
    """What to say before a run, after a brief look. Bad input is left for the run to report."""
    try:
        diagnosis = _diagnose(scenario, _QUICK, read_files)
    except (DremnetError, OSError, np.linalg.LinAlgError):
        return []
    diagnosis.conclude("`dremnet check` looks for a remedy.")
    has_an_end = diagnosis.predicted_mse is not None or diagnosis.heavy_tails
    is_short = (scenario.rounds or 0) < _SHORT_RUN and has_an_end
    return [
        finding
        for finding in diagnosis.findings
        if finding.serious
        and (finding.topic != "rate" or (finding.severity == "error" and not is_short))
    ]


@np.errstate(all="ignore")
def _diagnose(scenario: Scenario, budget: Budget, read_files: bool) -> Diagnosis:
    diagnosis, method = Diagnosis(scenario.name), Method(scenario)
    enough = _QUICK_ROUNDS if budget is _QUICK else None
    with wrap_errors("The source"):
        is_linear = check_linearity(diagnosis, scenario, method)
        signals = None
        if is_linear:
            signals = survey_signals(scenario, method, budget.survey, enough, read_files)
    rounds = scenario.rounds or (signals.rounds if signals and signals.ended else None)
    with wrap_errors("The topology"):
        network = survey_network(scenario, rounds, budget.survey, enough)
    check_weights(diagnosis, scenario, method, network)
    if network.pushed and method.settings.uses_weights and not enough:
        check_starvation(diagnosis, scenario)
    if not enough:
        measure_window(diagnosis, network)
    check_connectivity(diagnosis, network, rounds)
    check_delivery(diagnosis, scenario)
    check_absences(diagnosis, scenario)
    excited = signals.full_rank if signals and method.trim else None
    check_trimming(diagnosis, method, network, scenario.sound, excited)
    if not is_linear:
        return diagnosis
    pull = None
    if scenario.model.dynamics.kind == "linear" and signals and len(network.members):
        check_tracking(diagnosis, scenario, method, network, signals)
    elif scenario.has_theta_for_each:
        check_excitation(diagnosis, scenario, method, network, signals)
    else:
        pull = check_excitation(diagnosis, scenario, method, network, signals)
        check_steps(diagnosis, scenario, method, pull)
    if scenario.has_theta_for_each:
        check_own_truths(diagnosis)
    check_bias(diagnosis, scenario, method, signals)
    check_messages(diagnosis, scenario)
    if signals and len(network.members):
        has_truth = bool(scenario.theta)
        if not has_truth:
            scenario = load_scenario(scenario, {"theta": signals.fit()})
        forecast = _forecast(diagnosis, scenario, signals, pull, budget)
        if forecast:
            judge(diagnosis, scenario, forecast, has_truth)
        if forecast and budget.remedies and not has_converged(scenario, forecast):
            proposals = propose(diagnosis, scenario, method, signals, pull, forecast.last_round)
            offer_remedies(diagnosis, scenario, forecast, proposals, budget.remedies)
    return diagnosis


def _forecast(
    diagnosis: Diagnosis, scenario: Scenario, signals: Signals, pull: float | None, budget: Budget
) -> Forecast | None:
    settling = _SETTLING if scenario.settle is None else scenario.settle
    last = scenario.rounds or signals.rounds + settling
    # If rows were left unread, the fit of those that were read is no truth for later rounds.
    lacks_rows = signals.from_files and not signals.ended and signals.rounds != scenario.rounds
    most = _QUICK_TRIALS if budget is _QUICK else _MOST_TRIALS
    wanted, stretch = signals.rounds if lacks_rows else last, 1 if budget is _QUICK else 2
    extent = affordable(scenario, wanted, budget.simulation, most, stretch)
    if extent.rounds < min(last, 2):
        diagnosis.warn("rate", "The scenario is too large for a brief simulation.", LOOK_FURTHER)
        return None
    forecast = simulate_briefly(scenario, extent, last)
    if not signals.from_files and last_event(scenario, last) <= extent.rounds / 8:
        is_stuck = pull == 0 and signals.complete
        forecast = extend(forecast, diagnosis.decay_exponent, is_stuck)
    diagnosis.rounds_examined["simulation"], diagnosis.trials = extent.rounds, extent.trials
    diagnosis.extrapolated = bool(forecast.rounds[-1] > extent.rounds)
    diagnosis.rounds, diagnosis.predicted = forecast.rounds, forecast.mse
    return forecast
