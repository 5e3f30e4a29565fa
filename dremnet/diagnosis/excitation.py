"""Assumption 1, part 3: do the regressors tell θ, in the way that the estimator needs?"""

import numpy as np

from dremnet.coordinator.scenario import Scenario
from dremnet.diagnosis.findings import LOOK_FURTHER, Diagnosis, named
from dremnet.diagnosis.method import Method
from dremnet.diagnosis.network import NetworkSurvey
from dremnet.diagnosis.signals import Signals, rank, undetermined
from dremnet.node.common.arrays import Floats, Ints, Mask, per_sensor
from dremnet.node.common.output import list_some
from dremnet.node.estimators.drem.mixing import excitation

_MOST_GROUPS = 200


def check_excitation(
    diagnosis: Diagnosis,
    scenario: Scenario,
    method: Method,
    network: NetworkSurvey,
    signals: Signals | None,
) -> float | None:
    """Check excitation. Return the least share of the error that a step of 1 corrects."""
    if signals is None:
        diagnosis.warn(
            "excitation",
            "Excitation and the error are not examined: the measurements are live, are not on this "
            "machine, or are too many.",
            f"For data, list saved copies in source.files. For a large scenario, {LOOK_FURTHER}",
        )
        return None
    diagnosis.rounds_examined["regressors"] = signals.rounds
    diagnosis.rank = int(rank(signals.pooled()))
    if not len(network.members):
        return None
    if not method.mixing:
        _check_rank(diagnosis, scenario, network, signals)
        if not (method.is_known and method.step):
            return None
        least = min(signals.least_power(group) for group in network.groups[-_MOST_GROUPS:])
        return least if method.step_has_units else least / (1 + signals.most_power)
    log_delta, excited, groups = signals.log_delta, signals.excited, network.groups
    diagnosis.excited_alone = (np.flatnonzero(excited) + 1).tolist()
    if not excited[network.members].any():
        _report_no_delta(diagnosis, scenario, method, network, signals)
        return 0.0
    _report_cooperative_pe(diagnosis, scenario, method, network, signals)
    if not method.relays:
        log_delta = _check_local_pe(diagnosis, scenario, network, signals)
        groups = list(network.members[:, None])
    elif stuck := [group for group in groups if not excited[group].any()]:
        message = f"No excitation reaches {_name(stuck)}: δ = 0 there, and no sensor with δ ≠ 0 "
        _report(diagnosis, signals.complete and network.complete, f"{message}has a path to them.")
    gains = excitation(log_delta, per_sensor(method.mixing.mu).T).mean(axis=0)
    return float(min(gains[group].mean() for group in groups))


def _check_rank(
    diagnosis: Diagnosis, scenario: Scenario, network: NetworkSurvey, signals: Signals
) -> None:
    alone, d = signals.full_rank, scenario.dimension
    diagnosis.excited_alone = (np.flatnonzero(alone) + 1).tolist()
    pooled = signals.pooled(network.members)
    if rank(pooled) < d:
        _report(diagnosis, signals.complete, _describe_short_rank(scenario, signals, pooled))
        return
    message = f"The regressors together have full rank {d}{_span(scenario, signals)}."
    diagnosis.confirm("excitation", f"{message} {_who(alone)}")
    stuck = [
        group
        for group in network.groups
        if not alone[group].any() and (len(group) == 1 or rank(signals.pooled(group)) < d)
    ]
    if stuck:
        message = f"The regressors that reach {_name(stuck)} lack full rank: too little excitation."
        _report(diagnosis, signals.complete and network.complete, message)


def _describe_short_rank(scenario: Scenario, signals: Signals, pooled: Floats) -> str:
    names = [scenario.parameter_names[j] for j in np.flatnonzero(undetermined(pooled))]
    return (
        f"Excitation is missing{_span(scenario, signals)}: all regressors together have rank "
        f"{rank(pooled)} of {scenario.dimension}, so no estimator can determine "
        f"{list_some(names, ', ')}."
    )


def _report_no_delta(
    diagnosis: Diagnosis,
    scenario: Scenario,
    method: Method,
    network: NetworkSurvey,
    signals: Signals,
) -> None:
    d, pooled = scenario.dimension, signals.pooled(network.members)
    diagnosis.cooperative_pe = False if signals.complete else None
    window = method.has_window
    cause = f"no sensor's {f'last {d} ' * window}regressors ever have full rank"
    if signals.rounds < d:
        more = f"The window takes {d} rounds to fill."
    elif rank(pooled) < d:
        more = _describe_short_rank(scenario, signals, pooled)
    elif window and signals.full_rank[network.members].any():
        more = f"Over a longer time those of {named(np.flatnonzero(signals.full_rank))} do."
    else:
        more = "Those of all sensors together do."
    message = f"Cooperative PE fails for lack of excitation{_span(scenario, signals)}: {cause}, "
    _report(diagnosis, signals.complete, f"{message}so δ = 0 and nothing adapts. {more}")


def _report_cooperative_pe(
    diagnosis: Diagnosis,
    scenario: Scenario,
    method: Method,
    network: NetworkSurvey,
    signals: Signals,
) -> None:
    # log Σ_i δ_i(k)², from the first round in which the extension has filled
    total = np.logaddexp.reduce(2 * signals.log_delta[:, network.members], axis=1)
    active = np.flatnonzero(total > -np.inf)
    window = method.has_window
    filled = min(active[0], scenario.dimension - 1) if window else active[0]
    length = int(np.diff(active, prepend=filled - 1, append=len(total)).max())
    log_omega = least_window_sum(total[filled:], length)
    diagnosis.cooperative_pe, diagnosis.T = True, length
    diagnosis.omega = float(np.exp(log_omega))
    diagnosis.log10_omega = float(log_omega / np.log(10))
    omega = f"{diagnosis.omega:.3g}" if abs(log_omega) < 700 else f"10^{diagnosis.log10_omega:.0f}"
    diagnosis.confirm(
        "excitation",
        f"Cooperative PE holds with T = {length:,} and ω = {omega}{_span(scenario, signals)}. "
        + _who(signals.excited),
    )
    if scenario.source.kind != "periodic" and active[-1] + 1 < signals.rounds // 2:
        diagnosis.warn(
            "excitation",
            f"Excitation is not persistent: δ = 0 at every sensor after round {active[-1] + 1:,}.",
            serious=True,
        )


def least_window_sum(logs: Floats, length: int) -> float:
    """The log of the least sum of `length` successive terms, given the terms' logarithms.

    Each window is summed as the tail of one block of `length` and the head of the next.
    """
    blocks = np.append(logs, np.full(length - len(logs) % length, -np.inf)).reshape(-1, length)
    tails = np.logaddexp.accumulate(blocks[:, ::-1], axis=1)[:, ::-1].ravel()
    heads = np.logaddexp.accumulate(blocks, axis=1)
    heads[:, -1] = -np.inf  # a window that is a whole block is all tail
    count = len(logs) - length + 1
    return float(np.logaddexp(tails[:count], heads.ravel()[length - 1 : len(logs)]).min())


def _check_local_pe(
    diagnosis: Diagnosis, scenario: Scenario, network: NetworkSurvey, signals: Signals
) -> Floats:
    """Return log √(Σ δ_j²) over each in-neighbourhood, in the rounds in which a sensor updates."""
    links = network.links
    rounds = signals.rounds if network.repeats else min(signals.rounds, len(links))
    heard, rest = 2 * signals.log_delta[:rounds], np.zeros(scenario.sensors)
    for t, own in enumerate(heard):
        senders, receivers = links[t % len(links)]
        np.logaddexp.at(own, receivers, own[senders])
        own[rest > 0] = -np.inf
        rest = np.where(own > -np.inf, scenario.dimension - 1, np.maximum(rest - 1, 0))
    stuck = network.members[(heard[:, network.members] == -np.inf).all(axis=0)]
    if len(stuck):
        fixed = network.repeats and len(links) == 1
        _report(
            diagnosis,
            rounds == (scenario.time_steps or signals.ended * signals.rounds)
            or (fixed and signals.complete),
            f"Local PE fails at {named(stuck)}: no excitation comes from an in-neighbour, and "
            "this estimator passes nothing on.",
        )
    return heard / 2


def _report(diagnosis: Diagnosis, certain: bool, message: str) -> None:
    if certain:
        diagnosis.fail("excitation", message)
    else:
        diagnosis.warn("excitation", f"{message} Later rounds were not examined.", LOOK_FURTHER)


def _span(scenario: Scenario, signals: Signals) -> str:
    everything = signals.ended or signals.rounds == scenario.time_steps
    repeats = signals.complete and scenario.source.kind == "periodic"
    return "" if everything or repeats else f" in the first {signals.rounds:,} rounds"


def _who(alone: Mask) -> str:
    return f"Excited alone: {named(np.flatnonzero(alone)) if alone.any() else 'no sensor'}."


def _name(groups: list[Ints]) -> str:
    return named(np.concatenate(groups))
