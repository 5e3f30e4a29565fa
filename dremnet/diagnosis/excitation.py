"""Part 3 of the paper's Assumption 1: do the regressors determine θ, as the estimator needs?"""

from collections.abc import Iterator

import numpy as np

from dremnet.diagnosis.examination import Examination
from dremnet.diagnosis.findings import LOOK_FURTHER, Finding, error, named, ok, warning
from dremnet.diagnosis.signals import Signals, rank, undetermined
from dremnet.node.common.arrays import Floats, Mask, per_sensor, triangular_factor
from dremnet.node.common.output import list_some
from dremnet.node.estimators.drem.mixing import excitation
from dremnet.node.model.linearity import NOT_LINEAR

_MOST_GROUPS = 200
_STABLE = 1 - 1e-6  # the largest size of an eigenvalue whose mode dies away


def check_excitation(exam: Examination) -> Iterator[Finding]:
    """Check the regressors, and set `exam.pull` where the theory has one."""
    if not exam.is_linear:
        yield warning(
            f"There is no theory for this model, as {NOT_LINEAR}. No error is predicted.",
            "`dremnet simulate --trials 100` measures it.",
        )
        return
    if not (signals := exam.signals):
        yield warning(
            "Excitation and the error are not examined: the measurements are live, are not on this "
            "machine, or are too many.",
            f"For data, list saved copies in source.files. For a large scenario, {LOOK_FURTHER}",
        )
        return
    exam.diagnosis.rounds_examined["regressors"] = signals.rounds
    if exam.is_tracking:
        yield _check_observability(exam, signals)
        return
    exam.diagnosis.rank = int(rank(signals.pooled()))
    if len(exam.network.members):
        check = _check_delta if exam.method.mixes else _check_rank
        yield from check(exam, signals)
    if exam.scenario.has_theta_for_each:
        exam.pull = None  # The theory of the rate is for one shared θ.


def _check_observability(exam: Examination, signals: Signals) -> Finding:
    """Check that θ ← Fθ + v is observable, by the rank of [H; HF; HF²; ...] and not that of H."""
    d = exam.scenario.dimension
    transition = exam.scenario.dynamics.matrices(d)[0]
    rows = [signals.pooled(exam.network.members)[:, :-1]]
    for _ in range(d - 1):
        rows.append(rows[-1] @ transition / (np.abs(transition).max() or 1))
    observed = triangular_factor(np.vstack(rows))
    found = int(rank(np.pad(observed, (0, 1))))  # `rank` expects a row and a column for y.
    if found == d:
        return ok("All sensors together can observe θ, given its dynamics.")
    unseen = np.linalg.svd(observed)[2][found:]
    message = f"All sensors together observe only {found} of the {d} directions of θ."
    if np.abs(np.linalg.eigvals(unseen @ transition @ unseen.T)).max() < _STABLE:
        return ok(f"{message} The others die away by themselves.")
    message += " No estimator can follow the others."
    return error(message) if signals.complete else warning(message)


def _check_rank(exam: Examination, signals: Signals) -> Iterator[Finding]:
    """For an estimator that does not mix, the regressors need only have full rank together."""
    method, network, d = exam.method, exam.network, exam.scenario.dimension
    if method.is_known and method.step:
        least = min(signals.least_power(group) for group in network.groups[-_MOST_GROUPS:])
        exam.pull = least if method.step_has_units else least / (1 + signals.most_power)
    alone = signals.full_rank
    exam.diagnosis.excited_alone = (np.flatnonzero(alone) + 1).tolist()
    if short_rank := _describe_short_rank(exam, signals):
        yield _lack(signals.complete, short_rank)
        return
    yield ok(f"The regressors together have full rank {d}{_span(exam, signals)}. {_who(alone)}")
    stuck = [
        group
        for group in network.groups
        if not alone[group].any() and (len(group) == 1 or rank(signals.pooled(group)) < d)
    ]
    if stuck:
        who = named(np.concatenate(stuck))
        message = f"The regressors that reach {who} lack full rank: too little excitation."
        yield _lack(signals.complete and network.complete, message)


def _describe_short_rank(exam: Examination, signals: Signals) -> str | None:
    scenario, pooled = exam.scenario, signals.pooled(exam.network.members)
    if rank(pooled) == scenario.dimension:
        return None
    names = [scenario.parameter_names[j] for j in np.flatnonzero(undetermined(pooled))]
    return (
        f"Excitation is missing{_span(exam, signals)}: all regressors together have rank "
        f"{rank(pooled)} of {scenario.dimension}, so no estimator can determine "
        f"{list_some(names, ', ')}."
    )


def _check_delta(exam: Examination, signals: Signals) -> Iterator[Finding]:
    """For an estimator that mixes, each sensor must be reached by one whose δ is not always 0."""
    network, excited = exam.network, signals.excited
    exam.diagnosis.excited_alone = (np.flatnonzero(excited) + 1).tolist()
    if not excited[network.members].any():
        exam.diagnosis.cooperative_pe = False if signals.complete else None
        exam.pull = 0.0
        yield _lack(signals.complete, _describe_no_delta(exam, signals))
        return
    yield from _check_cooperative_pe(exam, signals)
    log_delta, groups = signals.log_delta, network.groups
    if not exam.method.relays:
        log_delta, groups = _local_log_delta(exam, signals), list(network.members[:, None])
        stuck = network.members[(log_delta[:, network.members] == -np.inf).all(axis=0)]
        last = exam.scenario.time_steps or (signals.rounds if signals.ended else 0)
        is_fixed = network.repeats and len(network.links) == 1
        if len(stuck):
            yield _lack(
                len(log_delta) == last or (is_fixed and signals.complete),
                f"Local PE fails at {named(stuck)}: no excitation comes from an in-neighbour, and "
                "this estimator passes nothing on.",
            )
    elif unreached := [group for group in groups if not excited[group].any()]:
        yield _lack(
            signals.complete and network.complete,
            f"No excitation reaches {named(np.concatenate(unreached))}: δ = 0 there, and no sensor "
            "with δ ≠ 0 has a path to them.",
        )
    gains = excitation(log_delta, per_sensor(exam.method.settings.mu).T).mean(axis=0)
    exam.pull = float(min(gains[group].mean() for group in groups))


def _describe_no_delta(exam: Examination, signals: Signals) -> str:
    d, has_window = exam.scenario.dimension, exam.method.has_window
    if signals.rounds < d:
        more = f"The window takes {d} rounds to fill."
    elif short_rank := _describe_short_rank(exam, signals):
        more = short_rank
    elif has_window and signals.full_rank[exam.network.members].any():
        more = f"Over a longer time those of {named(np.flatnonzero(signals.full_rank))} do."
    else:
        more = "Those of all sensors together do."
    regressors = f"last {d} regressors" if has_window else "regressors"
    return (
        f"Cooperative PE fails for lack of excitation{_span(exam, signals)}: no sensor's "
        f"{regressors} ever have full rank, so δ = 0 and nothing adapts. {more}"
    )


def _check_cooperative_pe(exam: Examination, signals: Signals) -> Iterator[Finding]:
    scenario, diagnosis = exam.scenario, exam.diagnosis
    # log Σ_i δ_i(k)², from the first round in which the extension has filled
    total = np.logaddexp.reduce(2 * signals.log_delta[:, exam.network.members], axis=1)
    active = np.flatnonzero(total > -np.inf)
    filled = min(active[0], scenario.dimension - 1) if exam.method.has_window else active[0]
    length = int(np.diff(active, prepend=filled - 1, append=len(total)).max())
    log_omega = least_window_sum(total[filled:], length)
    diagnosis.cooperative_pe, diagnosis.T = True, length
    diagnosis.omega = float(np.exp(log_omega))
    diagnosis.log10_omega = float(log_omega / np.log(10))
    omega = f"{diagnosis.omega:.3g}" if abs(log_omega) < 700 else f"10^{diagnosis.log10_omega:.0f}"
    message = f"Cooperative PE holds with T = {length:,} and ω = {omega}{_span(exam, signals)}."
    yield ok(f"{message} {_who(signals.excited)}")
    if scenario.source.kind != "periodic" and active[-1] + 1 < signals.rounds // 2:
        yield warning(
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


def _local_log_delta(exam: Examination, signals: Signals) -> Floats:
    """Return log √(Σ δ_j²) over each in-neighbourhood, in the rounds in which a sensor updates."""
    scenario, links = exam.scenario, exam.network.links
    rounds = signals.rounds if exam.network.repeats else min(signals.rounds, len(links))
    heard, rest = 2 * signals.log_delta[:rounds], np.zeros(scenario.sensors)
    for t, own in enumerate(heard):
        senders, receivers = links[t % len(links)]
        np.logaddexp.at(own, receivers, own[senders])
        own[rest > 0] = -np.inf
        rest = np.where(own > -np.inf, scenario.dimension - 1, np.maximum(rest - 1, 0))
    return heard / 2


def _lack(is_certain: bool, message: str) -> Finding:
    """A lack of excitation is an error only if no later round could cure it."""
    if is_certain:
        return error(message)
    return warning(f"{message} Later rounds were not examined.", LOOK_FURTHER)


def _span(exam: Examination, signals: Signals) -> str:
    everything = signals.ended or signals.rounds == exam.scenario.time_steps
    repeats = signals.complete and exam.scenario.source.kind == "periodic"
    return "" if everything or repeats else f" in the first {signals.rounds:,} rounds"


def _who(alone: Mask) -> str:
    return f"Excited alone: {named(np.flatnonzero(alone)) if alone.any() else 'no sensor'}."
