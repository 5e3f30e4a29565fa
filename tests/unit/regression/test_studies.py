"""Seeded studies of coverage, false alarms and power. With -s they print their figures."""

from collections import Counter

import numpy as np
import pytest
from scipy.signal import lfilter

from support.fits import quick_fit

SIZES = [40, pytest.param(1000, marks=[pytest.mark.lengthy, pytest.mark.timeout(900)])]


def drifting(rng, rows):
    """Of autocorrelation 0.9 and variance 1."""
    return lfilter([0.19**0.5], [1, -0.9], rng.normal(size=rows + 100))[100:]


def clean_sites(rng):
    """Independent normal noise, with 1 to 6 sites, 8 to 2,000 rows and regressors of five kinds."""
    rows, width = int(8 * 250 ** rng.random()), rng.integers(1, 5)
    draws = [
        rng.standard_normal,
        rng.random,
        lambda n: rng.lognormal(size=n),
        lambda n: 1.0 * rng.permutation(np.arange(n) % 4 == 0),
        lambda n: 20 + 5 * drifting(rng, n),
    ]
    chosen, frames = rng.choice(draws, width), []
    for _ in range(rng.integers(1, 7)):
        frame = {f"x{j}": draw(rows) for j, draw in enumerate(chosen)}
        frames.append(frame | {"y": 1 + sum(frame.values()) + rng.normal(size=rows)})
    return frames, [f"x{j}" for j in range(width)]


@pytest.mark.parametrize("fits", SIZES)
def test_intervals_cover_with_noise_that_is_correlated_in_time_and_between_sites(tmp_path, fits):
    rng, covered, warned = np.random.default_rng(1), Counter(), 0
    for _ in range(fits):
        weather, noise, frames = drifting(rng, 1000), drifting(rng, 1000), []
        for _ in range(3):
            x = weather + drifting(rng, 1000)
            frames.append({"x": x, "y": 1 + 2 * x + noise + drifting(rng, 1000)})
        for errors in ("correlated", "classical"):
            fit = quick_fit(tmp_path, frames, "y", ["x"], errors=errors)
            covered[errors] += (fit.intervals[:, 0] < [1, 2]) & (fit.intervals[:, 1] > [1, 2]) * 1
        warned += "--errors correlated" in " ".join(fit.caveats)
    print({errors: count / fits for errors, count in covered.items()}, "warned", warned / fits)
    assert covered["correlated"].mean() >= 0.9 * fits
    assert covered["classical"].max() < 0.6 * fits < 0.98 * fits <= warned


@pytest.mark.parametrize("fits", SIZES)
def test_clean_data_seldom_brings_a_warning(tmp_path, fits):
    rng, alarms = np.random.default_rng(2), []
    for _ in range(2 * fits):
        frames, names = clean_sites(rng)
        fit = quick_fit(tmp_path, frames, "y", names)
        alarms += [fit.odd.verdict] if fit.odd else fit.caveats[:1]
    print(len(alarms), "of", 2 * fits, *alarms, sep="\n")
    assert len(alarms) <= 0.02 * 2 * fits


@pytest.mark.parametrize("fits", SIZES)
def test_absurd_cells_are_named_with_their_rows(tmp_path, fits):
    rng, missed = np.random.default_rng(3), []
    for _ in range(fits):
        frames, names = clean_sites(rng)
        if (rows := len(frames[0]["y"])) >= 20:
            spoilt, size = rng.choice(rows, rng.integers(1, 4), False), 10 ** rng.uniform(4, 30)
            frames[0][column := rng.choice([*names, "y"])][spoilt] = size * (
                1 + rng.random(len(spoilt))
            )
            said = " ".join(quick_fit(tmp_path, frames, "y", names).caveats)
            missed += [(rows, column, size)] * (
                not all(f"row {row + 1} (" in said for row in spoilt)
            )
    print(len(missed), "missed", missed)
    assert len(missed) <= 0.01 * fits
