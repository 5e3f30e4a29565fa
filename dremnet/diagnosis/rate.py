"""How fast the error will fall, and which step size would do better."""

from dataclasses import replace

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.diagnosis.findings import LEAST_SQUARES, Diagnosis, named
from dremnet.diagnosis.forecast import Diffusion, Model, long_run_variance
from dremnet.diagnosis.least_squares import forecast_least_squares
from dremnet.diagnosis.network import Network
from dremnet.diagnosis.signals import Signals
from dremnet.node.common.arrays import Floats, Ints

_STALLED = 0.25  # of the initial squared error
_WORTH_CHANGING = 3  # times the MSE
_MOST_GROUPS = 200


def check_rate(
    diagnosis: Diagnosis,
    scenario: Scenario,
    network: Network,
    signals: Signals,
    gains: Floats | None,
    rounds: int | None,
    budget: float,
) -> None:
    """Where the network is in pieces, the slowest piece decides."""
    kind, last = scenario.estimator.kind, rounds or signals.rounds
    if any(
        (f.topic == "excitation" and f.severity != "ok" and not f.serious) or f.severity == "error"
        for f in diagnosis.findings
    ):
        return
    groups = list(network.members[:, None]) if kind == "local-pe" else network.groups
    if kind == "least-squares":
        forecast_least_squares(diagnosis, scenario, signals, groups[-_MOST_GROUPS:], last)
        return
    if gains is not None:
        pulls = [gains[:, group].mean() for group in groups]
    elif kind in ("lms", "nlms"):
        groups = groups[-_MOST_GROUPS:]
        pulls = [_weakest_pull(signals, group, kind) for group in groups]
    else:
        return
    group = groups[int(np.argmin(pulls))]
    model = _model(scenario, signals, gains, group, float(min(pulls)), last)
    if kind == "drem" and gains is not None and len(gains) == last and len(group) == network.size:
        slots = np.mean([len(graph.senders) for graph in network.graphs])
        if network.complete and last * (60 + slots * scenario.dimension / 25) < budget:
            errors = scenario.initial_estimates() - _truth(scenario, signals)
            atc = scenario.resolved["estimator"]["order"] == "atc"
            model = replace(model, diffusion=Diffusion(network.graphs, gains, errors, atc))
    where = f" at {named(group)}" * (len(groups) > 1)
    _report(diagnosis, scenario, model, where, horizon_known=rounds is not None)


def _weakest_pull(signals: Signals, group: Ints, kind: str) -> float:
    """The least eigenvalue of the mean of φφ', normalised for nlms."""
    if kind == "nlms":
        least = np.linalg.eigvalsh(signals.normalised[group].sum(axis=0))[0]
    else:
        least = np.linalg.svd(signals.pooled(group)[:-1, :-1], compute_uv=False)[-1] ** 2
    return float(least) / len(group) / signals.rounds


def _model(
    scenario: Scenario, signals: Signals, gains: Floats | None, group: Ints, pull: float, last: int
) -> Model:
    theta = _truth(scenario, signals)
    initial = float(np.square(scenario.initial_estimates()[group].mean(axis=0) - theta).sum())
    first, noise = 1, 0.0
    if gains is not None:
        first = int(gains[:, group].any(axis=1).argmax()) + 1
        if _noise_is_modelled(scenario):
            errors = gains[:, group, None] * (signals.solutions[:, group] - theta)
            noise = long_run_variance(errors, scenario.dimension)
    return Model(max(pull, 1e-300), noise, initial, first, last)


def _truth(scenario: Scenario, signals: Signals) -> Floats:
    """For real data, the pooled fit stands in."""
    if scenario.theta:
        return np.array(scenario.theta)
    factor = signals.pooled()
    return np.linalg.pinv(factor[:-1, :-1], rcond=0) @ factor[:-1, -1]


def _noise_is_modelled(scenario: Scenario) -> bool:
    return scenario.estimator.kind == "drem" and scenario.estimator.extension == "window"


def _report(
    diagnosis: Diagnosis, scenario: Scenario, model: Model, where: str, horizon_known: bool
) -> None:
    step, kind = scenario.resolved["estimator"]["step"], scenario.estimator.kind
    lefts, errors = np.nan_to_num(model.predict(step), nan=np.inf, posinf=np.inf)
    left, mse, by = float(lefts[-1]), float(errors[-1]), f"by round {model.last_round:,}"
    sentences, rho = [], step["gain"] * model.excitation
    if step["power"] == 1:
        diagnosis.rho, diagnosis.decay_exponent = rho, min(1.0, 2 * rho)
        sentences += [f"With ρ = {rho:.3g}, the MSE{where} falls as k^-{min(1, 2 * rho):.3g}."]
    elif step["power"] > 0:
        diagnosis.decay_exponent = step["power"]
        sentences += [f"In the long run the MSE{where} falls as k^-{step['power']:g}."]
    if _noise_is_modelled(scenario):
        diagnosis.rounds, diagnosis.predicted, diagnosis.predicted_mse = model.rounds, errors, mse
        of = "" if scenario.theta else " from the pooled fit"
        sentences += [
            f"The network mean's squared error{of} should go from {model.initial:.3g} to about "
            f"{mse:.2g} {by}."
        ]
    else:
        share = "less than 0.01%" if left < 1e-4 else f"about {100 * left:.2g}%"
        share = share.replace("1e+02", "100")
        sentences += [f"Of the initial squared error, {share} should be left {by}."]
    message = " ".join(sentences)

    better, better_left, better_mse = model.best_step()
    if kind == "lms":
        better_left = better_mse = np.inf  # its largest stable step depends on the regressors
    stalled = left > _STALLED and model.initial > 0
    swamped = mse == np.inf or mse - model.initial * left > model.initial > 0
    gainful = better_mse * _WORTH_CHANGING < mse and (_noise_is_modelled(scenario) or left > 0.01)
    if not (stalled or swamped or gainful):
        diagnosis.note("rate", message)
        return
    remedy = f"Use {LEAST_SQUARES}, which needs no tuning."
    if better_mse < 0.8 * mse and better_left <= _STALLED and better_mse < model.initial:
        diagnosis.suggested_step = better
        remedy = "Use --set 'estimator.step={{gain={gain:g}, offset={offset:g}}}'".format(**better)
        if _noise_is_modelled(scenario):
            diagnosis.suggested_mse = better_mse
            remedy += f", which should reach {better_mse:.2g}"
        remedy += "."
    elif stalled and kind != "lms":
        remedy = (
            f"No step size up to 1 does much better, as each round corrects {model.excitation:.2g}"
            f" of the error at most. Run more rounds{', lower estimator.mu' * (kind != 'nlms')}, "
            f"or use {LEAST_SQUARES}."
        )
    verdict = "Another step size would do better."
    if swamped or left > 1:
        verdict = "The steps amplify the noise or the initial error."
    elif stalled:
        verdict = f"The gain is too small to get anywhere in {model.last_round:,} rounds."
    # A short run at a sound rate is the user's choice, and no cause for alarm.
    hopeless = stalled and horizon_known and (step["power"] == 0 or 2 * rho < 1)
    diagnosis.warn("rate", f"{verdict} {message}", remedy, serious=swamped or hopeless)
