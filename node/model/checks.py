"""Tries out a plug-in source before a run.

A sensor process, the simulator and replay each ask a source for other groups of rounds, sensors
and trials. If its measurements depend on the grouping, the three silently get different results.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate, count, pairwise, takewhile

import numpy as np

from dremnet.node.common.arrays import Floats
from dremnet.node.common.errors import InputError
from dremnet.node.common.plugins import is_built_in
from dremnet.node.model import SOURCES, Setup, make_source
from dremnet.node.model.instrument import Instrument
from dremnet.node.model.source import has_own_observe

_MAX_ROUNDS = 1024  # four times the longest block of rounds
_MAX_FLOATS = 1 << 18
_FEW_ROUNDS = 16
# This share of the largest number is allowed, as a sum's rounding depends on its array's shape.
_TOLERANCE = 1e-9
USE_SEEDED_DRAWS = "Draw with self.normal(purpose, rounds, width) or self.uniform."


def require_repeatable(whole: Setup, last_sensor: Setup) -> None:
    """Refuse a plug-in source whose measurements depend on how they are asked for.

    Both setups cover the first trial: `whole` has all sensors, and `last_sensor` only the last.
    """
    settings = whole.settings
    kind = SOURCES.get(settings.source.kind)
    if kind is None or is_built_in(kind) or kind.live or make_source(whole).live:
        return
    n, d, first = len(whole.sensors), settings.dimension, Instrument.first_round
    length = min(_MAX_ROUNDS, max(_MAX_FLOATS // (n * d), 2 * d + _FEW_ROUNDS))
    rounds = range(first, min(first + length, (settings.rounds or length) + 1))
    expected = measure_rows(make_source(whole), [rounds])
    if (unfit := np.argwhere(~np.isfinite(expected))).size and has_own_observe(kind):
        raise InputError(
            f"The source '{settings.source.kind}' gives an H or y that is not finite, in round "
            f"{first + unfit[0, 0]}. Mark a row that was not measured with `present`."
        )

    def require(alike: Floats, rows: Floats, problem: str) -> None:
        size = np.abs(alike[np.isfinite(alike)]).max(initial=0)
        same = np.isclose(rows, alike, rtol=0, atol=_TOLERANCE * size, equal_nan=True)
        if not same.all():
            k = first + np.argwhere(~same)[0, 0]
            raise InputError(f"The source '{settings.source.kind}' {problem.format(k=k)}")

    require(
        expected,
        measure_rows(make_source(whole), [rounds]),
        "draws unseeded random numbers: asked twice for round {k}, it gave two answers. "
        f"{USE_SEEDED_DRAWS} If it reads a real device, set `live = True` in its class.",
    )
    ends = takewhile(lambda k: k < rounds.stop, accumulate(count(1), initial=first))
    require(
        expected,
        measure_rows(make_source(whole), (range(*ab) for ab in pairwise([*ends, rounds.stop]))),
        "gives a φ or y that depends on how the rounds are grouped, first in round {k}, so results "
        "would change with the number of trials. `rounds` may begin anywhere. To look back, draw "
        "the earlier rounds again, as in "
        'self.normal("input", range(rounds.start - lag, rounds.stop - lag), 1). '
        "That holds before round 1 too.",
    )
    few = rounds[:_FEW_ROUNDS]
    if np.any(settings.source.regressor_noise_variance):
        sharp = whole.with_source(regressor_noise_variance=0.0)
        unblurred = measure_rows(make_source(sharp), [rounds])
        if np.array_equal(unblurred, expected):
            raise InputError(
                "source.regressor_noise_variance: dremnet adds nothing to what `observe` returns. "
                "Remove this key, and add the noise to H yourself, with self.normal."
            )
    # The number of trials differs from n and d, so that a misplaced axis shows in the shape.
    trials = np.arange(min({2, 3, 4} - {n, d}))
    together = measure_rows(make_source(replace(whole, trials=trials)), [few])
    for trial in (0, trials[-1]):
        require(
            together[:, :, trial, None],
            measure_rows(make_source(replace(whole, trials=trials[trial, None])), [few]),
            "gives a trial other measurements alone than among others, in round {k}. Do not mix "
            f"values along the trial axis. {USE_SEEDED_DRAWS}",
        )
    require(
        expected[: len(few), -1:],
        measure_rows(make_source(last_sensor), [few]),
        "gives a sensor other measurements alone, as in `run`, than among others, as in "
        "`simulate`, in round {k}. Tell sensors apart by their ids in self.sensors, and not by "
        f"their place in it. {USE_SEEDED_DRAWS}",
    )


@np.errstate(all="ignore")
def measure_rows(source: Instrument, blocks: Iterable[range]) -> Floats:
    """Measure consecutive blocks of rounds, and return [round, sensor, trial, d + 2].

    The last axis is a weighted sum of a round's [H, y, present], so that it has the same length
    however many absent rows a source adds to fill its arrays.
    """
    parts = []
    for block in blocks:
        regressors, y, present = source.measure(block).by_round(len(block))
        rows = np.empty((*y.shape, regressors.shape[-1] + 2))
        rows[..., :-2], rows[..., -2], rows[..., -1] = regressors, y, present
        parts.append(np.sum(rows * np.sqrt(np.arange(y.shape[-1]) + 1)[:, None], axis=-2))
    return np.concatenate(parts)
