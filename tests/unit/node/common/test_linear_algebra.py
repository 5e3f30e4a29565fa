"""The kernels for large batches, against NumPy's LAPACK one matrix at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dremnet.node.common.linear_algebra import Triangle, solve_quickly, solve_triangular
from dremnet.node.estimators.drem import mixing

BATCH = (20, 15)


def draw(*shape):
    return np.random.default_rng(shape).normal(size=shape)


@pytest.mark.parametrize("scale", [1, 1e-170, 1e170])
@pytest.mark.parametrize(("d", "count"), [(1, 2), (2, 1), (5, 3), (10, 4)])
def test_stacked_factors_and_rows_give_lapacks_factor(d, count, scale):
    triangle = Triangle(d, d + 1)
    factors, rows = scale * np.triu(draw(count, *BATCH, d, d + 1)), scale * draw(*BATCH, 2, d + 1)
    factors[0, 0] = factors[1:, 1] = factors[:, 2] = factors[:, 3, ..., 0] = rows[1:3] = 0
    packed, scales = triangle.pack(factors), draw(count, *BATCH, 1)
    for found, stack in [
        (triangle.merge(packed, scales), scales[..., None] * factors),
        (triangle.add_rows(packed[0], rows), [factors[0], rows]),
    ]:
        expected = np.linalg.qr(np.concatenate(stack, axis=-2), mode="r")[..., :d, :] / scale
        found = triangle.unpack(found) / scale
        signs = np.sign((found * expected).sum(axis=-1, keepdims=True))  # a row's is arbitrary
        assert_allclose(found, signs * expected, atol=1e-11)
        assert_allclose(found.mT @ found, expected.mT @ expected, atol=1e-11)
    assert_array_equal(packed, triangle.pack(factors))


def test_factors_are_solved_quickly_only_if_every_pivot_is_large_enough():
    triangle = Triangle(4, 5)
    factors = np.triu(draw(*BATCH, 4, 5)) + 9 * np.eye(4, 5)
    expected = np.linalg.solve(factors[..., :-1], factors[..., -1:])[..., 0]
    assert_allclose(triangle.solve_quickly(triangle.pack(factors), 1e-11), expected, rtol=1e-9)
    factors[7, 3, 2, 2] = 1e-11
    assert triangle.solve_quickly(triangle.pack(factors), 1e-11) is None


@pytest.mark.parametrize("is_gram", [False, True])
@pytest.mark.parametrize("d", [1, 2, 5, 10])
def test_systems_are_solved_and_their_condition_is_not_understated(d, is_gram):
    matrix, outputs = draw(*BATCH, d, d) * 10.0 ** np.arange(d), draw(*BATCH, d)
    matrix[0] = np.triu(matrix[0]) + 9 * np.diag(10.0 ** np.arange(d))
    triangular, rows = matrix[0], draw(*BATCH, 2 * d, d) * 10.0 ** np.arange(d)
    matrix = rows.mT @ rows if is_gram else matrix
    solved, (sign, log_size) = solve_quickly(matrix, outputs, is_gram), np.linalg.slogdet(matrix)
    expected = np.linalg.solve(matrix, outputs[..., None])[..., 0]
    assert_array_equal(solved.sign, sign)
    assert_allclose(solved.log_size, log_size, atol=1e-10)
    assert_allclose(solved.solution, expected, rtol=1e-8)
    inverse = np.linalg.inv(matrix / np.abs(matrix).max(axis=-2, keepdims=True) / 2)
    assert np.all(solved.condition * (1 + 1e-12) >= np.abs(inverse).sum(axis=-1).max(axis=-1))
    found = solve_triangular(np.stack([triangular] * 20), outputs)
    assert_allclose(found, np.linalg.solve(triangular, outputs[..., None])[..., 0])


def test_mixing_a_large_batch_finds_what_it_finds_for_each_matrix():
    matrix, outputs = draw(*BATCH, 4, 4), draw(*BATCH, 4)
    matrix[0, :, 3] = matrix[0, :, 1] / 3
    matrix[1] = 0
    matrix[2] *= 1e160
    matrix[3] *= 1e-160
    matrix[4, :, 0] *= 1e-20
    matrix[5, :, :, 0] = matrix[5, :, :, 1] + 1e-9 * matrix[5, :, :, 0]
    together = mixing.solve(matrix, outputs, 4 * mixing.ROUNDING)
    assert not together.sign[:2].any()
    assert together.sign[2:].all()
    for i, few in enumerate(zip(matrix, outputs, strict=True)):
        for found, expected in zip(together, mixing.solve(*few, 4 * mixing.ROUNDING), strict=True):
            assert_allclose(found[i], expected, rtol=1e-9)


def test_mixing_a_large_batch_of_sums_of_squares_finds_what_it_finds_for_each():
    rows, outputs = draw(*BATCH, 6, 4), draw(*BATCH, 4)
    rows[0, :, :, 3] = rows[0, :, :, 1] / 3
    rows[1] = rows[2, :, 3:] = 0
    rows[3] *= 1e150
    rows[4] *= 1e-150
    rows[5, :, :, 0] *= 1e-20
    rows[6, :, :, 0] = rows[6, :, :, 1] + 1e-5 * rows[6, :, :, 0]
    matrix = rows.mT @ rows
    together = mixing.solve(matrix, outputs, 10 * mixing.ROUNDING, is_gram=True)
    assert not together.sign[:3].any()
    assert together.sign[3:].all()
    for i, few in enumerate(zip(matrix, outputs, strict=True)):
        for found, expected in zip(together, mixing.solve(*few, 10 * mixing.ROUNDING), strict=True):
            assert_allclose(found[i], expected, rtol=1e-9)
