"""The kernels, against SciPy and against exact derivatives."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from simulate import decay, decay_data, decay_jacobian

from skovo._optimize.least_squares.batched import WIDTH, Descents, Stack
from skovo._optimize.least_squares.differences import Differences
from skovo._utils.numerics import quiet

X = np.linspace(0, 6, 50)
OPEN = np.full(3, -np.inf), np.full(3, np.inf)


def values(thetas):
    return decay(X, *thetas.T[:, :, None])


@quiet
def descents(linear, which, order):
    """Run descents that each have their own target, weights and box."""
    targets = np.array(
        [decay_data(bad=8 * (seed == 3), seed=seed)[1] for seed in range(4)]
    )
    weights = np.ones((4, 50))
    weights[1] = X % 2
    lower, upper = np.tile(OPEN[0], (4, 1)), np.tile(OPEN[1], (4, 1))
    upper[2, 1] = 0.7
    curve = SimpleNamespace(
        predictions=values,
        derivatives=Differences(values, OPEN).first_order,
        linear=linear,
        is_surely_linear=False,
    )
    starts, box = np.tile([3.0, 0.5, 0.5], (4, 1))[which], (lower[which], upper[which])
    stack = Stack(curve, (), targets[which], box)
    return Descents(starts, stack, weights[which], tol=1e-9, order=order).run(200)


@pytest.mark.parametrize("linear", [[], [0, 2]])
@pytest.mark.parametrize("j", range(4))
def test_each_descent_solves_its_own_problem_whatever_its_batch(linear, j):
    order = 27 if j == 3 else 0
    batch, alone = descents(linear, slice(None), order), descents(linear, [j], order)
    assert not batch.going[j]
    assert_allclose(batch.thetas[j], alone.thetas[0], rtol=1e-6)
    sizes, (_, _, target, box, _) = np.sort(np.abs(batch.residuals()[j])), batch.stack
    expected = least_squares(
        lambda p: np.sqrt(batch.weights[j]) * (decay(X, *p) - target[j]),
        [3, 0.5, 0.5],
        bounds=(box[0][j], box[1][j]),
        **({"loss": "cauchy", "f_scale": WIDTH * sizes[26]} if j == 3 else {}),
    )
    assert_allclose(batch.thetas[j], expected.x, rtol=1e-4)


@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1.7e9, 1), (0, 1e-9), (0, 1e5)])
@pytest.mark.parametrize("floor", [1, 1e7])
@quiet
def test_differences_find_their_step(origin, unit, floor):
    x = origin + unit * np.linspace(-4, 4, 41)

    def peak(thetas):
        center, width, floor = thetas.T[:, :, None]
        return np.exp(-0.5 * ((x - center) / width) ** 2) + floor

    theta, z = np.array([origin, unit, floor], float), (x - origin) / unit
    exact = np.array([z / unit, z**2 / unit]) * np.exp(-0.5 * z**2)
    differences, here = Differences(peak, OPEN), peak(theta[None])
    with np.errstate(all="ignore"):
        accurate = differences.jacobian(theta, here[0]).T
        (rough,) = differences.first_order(theta[None], here, np.arange(2))
    assert_allclose(accurate[:2], exact, atol=1e-5 / unit)
    assert_allclose(rough, exact, atol=1e-2 / unit)


@quiet
def test_differences_stay_in_the_box():
    theta = np.array([5, 0.8, 1])

    def guarded(thetas):
        assert np.all((theta <= thetas) & (thetas <= theta + 1e-3))
        return values(thetas)

    with np.errstate(all="ignore"):
        found = Differences(guarded, (theta, theta + 1e-3)).jacobian(
            theta, decay(X, *theta)
        )
    assert_allclose(found, decay_jacobian(X, *theta), atol=1e-7)
