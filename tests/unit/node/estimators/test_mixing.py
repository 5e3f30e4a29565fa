"""δ, the adjugate and the update, where floating point makes them hard."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dremnet

from support.scenarios import small


def exact_determinant(rows):
    if not rows:
        return Fraction(1)
    return sum(
        (-1) ** j * Fraction(entry) * exact_determinant([[*r[:j], *r[j + 1 :]] for r in rows[1:]])
        for j, entry in enumerate(rows[0])
    )


def exact_mix(window, y):
    """By Cramer's rule, component j of adj(Φ) Y is det Φ with Y in place of column j."""
    rows = np.asarray(window, dtype=float).tolist()
    replaced = [
        [[*row[:j], value, *row[j + 1 :]] for row, value in zip(rows, y, strict=True)]
        for j in range(len(rows))
    ]
    return float(exact_determinant(rows)), [float(exact_determinant(m)) for m in replaced]


@st.composite
def small_integer_systems(draw):
    """So few values that many windows are singular, at every rank."""
    d = draw(st.integers(1, 4))
    row = st.lists(st.integers(-2, 2), min_size=d, max_size=d)
    return draw(st.lists(row, min_size=d, max_size=d)), draw(row)


@given(small_integer_systems(), st.sampled_from([2.0**-20, 1.0, 2.0**20]))
def test_mixing_equals_exact_arithmetic_at_any_rank_and_scale(system, scale):
    window, y = np.array(system[0]) * scale, np.array(system[1]) * scale
    delta, mixed = dremnet.mix(window, y)
    exact_delta, exact_mixed = exact_mix(window, y)
    assert delta == pytest.approx(exact_delta, rel=1e-12, abs=0)
    assert_allclose(mixed, exact_mixed, rtol=0, atol=1e-11 * scale ** len(y))


@pytest.mark.parametrize("gap", [1e-4, 1e-8, 1e-12, 1e-15, 0])
def test_the_adjugate_stays_right_as_a_window_turns_singular(gap):
    window, y = [[1, 2, 3], [4, 5, 6], [7, 8, 9 + gap]], [1.0, -2.0, 0.5]
    delta, mixed = dremnet.mix(window, y)
    exact_delta, exact_mixed = exact_mix(window, y)
    assert delta == pytest.approx(exact_delta, abs=1e-13)
    assert_allclose(mixed, exact_mixed, rtol=1e-9)


@pytest.mark.parametrize("dimension", [1, 2, 10, 50])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("order", ["cta", "atc"])
def test_huge_and_tiny_regressors_give_the_update_s_limits(dimension, scale, order):
    source = {"kind": "gaussian", "scale": scale, "noise_variance": 1e-20 * scale**2}
    estimator = {"order": order, "step": {"gain": 1.0, "power": 0}}
    table = small(2, dimension + 3, dimension, source=source, estimator=estimator)
    # δ²/(μ + δ²) is 1 for huge regressors, so one full step finds θ; for tiny ones it is 0.
    expected = table["theta"] if scale > 1 else [0] * dimension
    assert_allclose(dremnet.simulate(table).final, [expected] * 2, atol=1e-6)


def test_rounding_in_a_huge_singular_window_does_not_pass_for_excitation():
    first, second = 1e6 * np.random.default_rng(1).normal(size=(2, 3))
    source = {"kind": "periodic", "regressors": [[first, second, first / 3 + second / 7]]}
    assert not dremnet.simulate(small(1, 20, 3, source=source)).estimates.any()


def test_nothing_is_learnt_until_the_window_is_full():
    estimates = dremnet.simulate(small(1, 6, 5)).estimates[:, 0]
    assert [bool(row.any()) for row in estimates] == [False] * 4 + [True] * 3
