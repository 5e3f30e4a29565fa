"""The error that least squares will have, which follows from the regressors alone."""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.diagnosis.findings import Diagnosis
from dremnet.diagnosis.forecast import sample_rounds
from dremnet.diagnosis.signals import Signals
from dremnet.node.common.arrays import Ints, per_sensor


def forecast_least_squares(
    diagnosis: Diagnosis, scenario: Scenario, signals: Signals, groups: list[Ints], last: int
) -> None:
    forgetting, source = scenario.estimator.forgetting, scenario.resolved["source"]
    diagnosis.decay_exponent = 1.0 if forgetting == 1 else 0.0
    message = "The MSE falls as 1/k" + " at first" * (forgetting < 1)
    if "noise_variance" not in source:
        aim = "the pooled fit" + " of the recent rows" * (forgetting < 1)
        diagnosis.note("rate", f"The estimates approach {aim} as fast as the network mixes.")
        return
    variances = np.broadcast_to(per_sensor(source["noise_variance"]), (scenario.sensors, 1))

    def error_of_one_round(group: Ints) -> float:
        # trace G⁻¹ (Σ R_i G_i) G⁻¹, where G_i is sensor i's Σφφ' and G is their sum
        inverse = np.linalg.inv(signals.pooled(group)[:-1, :-1])
        spread = signals.factors[group, :-1, :-1] @ inverse @ inverse.T
        return float(np.sum(variances[group, :, None] * spread**2)) * signals.counts.max()

    diagnosis.rounds = sample_rounds(last)[1:]
    memory = diagnosis.rounds + 1.0
    if forgetting < 1:  # (Σλ^t)² / Σλ^2t
        faded = forgetting**memory
        memory = (1 + forgetting) * (1 - faded) / ((1 - forgetting) * (1 + faded))
    diagnosis.predicted = max(map(error_of_one_round, groups)) / memory
    diagnosis.predicted_mse = float(diagnosis.predicted[-1])
    if not np.isfinite(diagnosis.predicted_mse):
        diagnosis.note("rate", f"{message}.")
        return
    diagnosis.note(
        "rate",
        f"{message}. The network mean's squared error should be about "
        f"{diagnosis.predicted_mse:.2g} at round {last:,}.",
    )
