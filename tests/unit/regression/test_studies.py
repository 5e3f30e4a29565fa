"""Seeded studies of coverage, false alarms and power. With -s they print their figures."""

from collections import Counter

import numpy as np
import pytest
from scipy.signal import lfilter

import dremnet

from support.fits import quick_fit

SIZES = [40, pytest.param(400, marks=[pytest.mark.lengthy, pytest.mark.timeout(900)])]


def drifting(rng, rows):
    """Of autocorrelation 0.9 and variance 1."""
    return lfilter([0.19**0.5], [1, -0.9], rng.normal(size=rows + 100))[100:]


def clean_sites(rng, noise=np.random.Generator.standard_normal):
    """Independent noise, with 1 to 6 sites, 8 to 2,000 rows and regressors of five kinds."""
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
        frames.append(frame | {"y": 1 + sum(frame.values()) + noise(rng, size=rows)})
    return frames, [f"x{j}" for j in range(width)]


def covers(fit, truth):
    return (fit.intervals[:, 0] < truth) & (fit.intervals[:, 1] > truth)


def refusal(tmp_path, frames, names):
    try:
        quick_fit(tmp_path, frames, "y", names)
    except dremnet.InputError as error:
        return str(error)
    return ""


@pytest.mark.parametrize("fits", SIZES)
def test_intervals_cover_with_noise_that_is_correlated_in_time_and_between_sites(tmp_path, fits):
    rng, covered = np.random.default_rng(1), Counter()
    for _ in range(fits):
        weather, noise, frames = drifting(rng, 1000), drifting(rng, 1000), []
        for _ in range(3):
            x = weather + drifting(rng, 1000)
            frames.append({"x": x, "y": 1 + 2 * x + noise + drifting(rng, 1000)})
        for errors in (None, "classical"):
            covered[errors] += covers(
                quick_fit(tmp_path, frames, "y", ["x"], errors=errors), [1, 2]
            )
    print({errors: count / fits for errors, count in covered.items()})
    assert covered[None].mean() >= 0.9 * fits > 1.5 * covered["classical"].max()


@pytest.mark.parametrize("fits", SIZES)
def test_intervals_cover_with_independent_noise_which_seldom_brings_a_warning(tmp_path, fits):
    rng, alarms, covered = np.random.default_rng(2), [], []
    for _ in range(2 * fits):
        frames, names = clean_sites(rng)
        fit = quick_fit(tmp_path, frames, "y", names)
        alarms += [fit.odd.verdict] if fit.odd else fit.caveats[:1]
        covered += covers(fit, 1).tolist()
    print(np.mean(covered), "covered;", len(alarms), "warnings in", 2 * fits, *alarms, sep="\n")
    assert np.mean(covered) >= 0.9 and len(alarms) <= 0.02 * 2 * fits


@pytest.mark.parametrize("fits", SIZES)
@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, size: rng.lognormal(size=size),
        lambda rng, size: rng.lognormal(sigma=1.5, size=size),
        lambda rng, size: rng.standard_t(3, size),
    ],
    ids=["lognormal", "lognormal-1.5", "student-3"],
)
def test_heavy_tails_are_seldom_refused(tmp_path, fits, noise):
    rng, refused = np.random.default_rng(4), []
    for number in range(fits):
        frames, names = clean_sites(rng, noise)
        if number % 2:  # as a logger writes them, so that values repeat
            frames = [{name: cells.round(2) for name, cells in each.items()} for each in frames]
        refused += filter(None, [refusal(tmp_path, frames, names)])
    print(len(refused), "of", fits, *refused[:5], sep="\n")
    assert len(refused) < 0.01 * fits


@pytest.mark.parametrize("fits", SIZES)
def test_absurd_cells_are_refused(tmp_path, fits):
    rng, tried, missed = np.random.default_rng(3), 0, []
    for _ in range(fits):
        frames, names = clean_sites(rng)
        if (rows := len(frames[0]["y"])) >= 20:
            spoilt, size = rng.choice(rows, rng.integers(1, 4), False), 10 ** rng.uniform(4, 30)
            column, tried = rng.choice([*names, "y"]), tried + 1
            frames[0][column][spoilt] = size * (1 + rng.random(len(spoilt)))
            said = refusal(tmp_path, frames, names)
            if not all(
                f"--missing {column}={float(v)!r}".removesuffix(".0") in said
                for v in frames[0][column][spoilt]
            ):
                missed.append((rows, column, size, said))
    print(len(missed), "of", tried, "missed", missed)
    assert len(missed) <= 0.01 * fits
