"""Models beyond the paper's: a source that is not linear, a θ for each sensor, and dynamics."""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.diagnosis.findings import Diagnosis
from dremnet.diagnosis.method import Method
from dremnet.diagnosis.network import NetworkSurvey
from dremnet.diagnosis.signals import Signals, rank
from dremnet.node.common.arrays import Floats, triangular_factor
from dremnet.node.model import SOURCES
from dremnet.node.model.linearity import NOT_LINEAR, is_linear

_STABLE = 1 - 1e-6  # the largest size of an eigenvalue whose mode dies away


def check_linearity(diagnosis: Diagnosis, scenario: Scenario, method: Method) -> bool:
    """Whether the source measures y = Hθ + w. If not, warn that no theory applies."""
    kind = SOURCES.get(scenario.source.kind)
    if kind is None or kind.live or is_linear(scenario.setup()):
        return True
    diagnosis.warn(
        "excitation",
        f"There is no theory for this model, as {NOT_LINEAR}. No error is predicted.",
        "`dremnet simulate --trials 100` measures it.",
    )
    if method.is_known:
        diagnosis.warn(
            "bias",
            f"'{scenario.estimator.kind}' takes each y for Hθ plus noise, which may not hold here.",
            "For a y that is not linear in θ, write a dremnet.Algorithm that knows the source.",
            serious=True,
        )
    return False


def check_own_truths(diagnosis: Diagnosis) -> None:
    # Such a network is often split on purpose, into the clusters that share a truth.
    diagnosis.findings = [
        finding._replace(serious=False) if finding.topic == "connectivity" else finding
        for finding in diagnosis.findings
    ]
    diagnosis.confirm("step", "The theory is for one shared θ, so it gives no rate here.")
    diagnosis.warn(
        "bias",
        "Each sensor has a θ of its own, and neighbours with another θ pull its estimate away. "
        "There is no theory for this model, so the simulation decides.",
    )


def check_tracking(
    diagnosis: Diagnosis,
    scenario: Scenario,
    method: Method,
    network: NetworkSurvey,
    signals: Signals,
) -> None:
    """Check that θ ← Fθ + v is observable, which takes the place of the rank of H."""
    transition, d = scenario.model.dynamics.matrices(scenario.dimension)[0], scenario.dimension
    diagnosis.rounds_examined["regressors"] = signals.rounds
    observed = _observability(signals.pooled(network.members), transition)
    if (found := int(rank(observed))) == d:
        diagnosis.confirm("excitation", "All sensors together can observe θ, given its dynamics.")
    else:
        unseen = np.linalg.svd(observed[:d, :d])[2][found:]
        dies_away = np.abs(np.linalg.eigvals(unseen @ transition @ unseen.T)).max() < _STABLE
        message = f"All sensors together observe only {found} of the {d} directions of θ."
        if dies_away:
            diagnosis.confirm("excitation", f"{message} The others die away by themselves.")
        else:
            report = diagnosis.fail if signals.complete else diagnosis.warn
            report("excitation", f"{message} No estimator can follow the others.")
    if method.is_known and not method.predicts:
        diagnosis.warn(
            "step",
            f"θ follows linear dynamics, which '{scenario.estimator.kind}' does not know, so it "
            "lags behind. There is no theory for its rate.",
        )
    else:
        diagnosis.confirm(
            "step", "There is no theory for the rate here, so the simulation decides."
        )


def _observability(factor: Floats, transition: Floats) -> Floats:
    """The triangular factor of [H; HF; HF²; ...], in the shape of `factor`, which is that of H."""
    rows = [factor[:, :-1]]
    for _ in transition[1:]:
        rows.append(rows[-1] @ transition / (np.abs(transition).max() or 1))
    return np.pad(triangular_factor(np.vstack(rows)), (0, 1))
