import numpy as np
import pytest
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import r2_score

from skovo.metrics import robust_r2_score

RNG = np.random.default_rng(0)
SIGNAL = RNG.normal(0, 2, 5000)
Y = SIGNAL + RNG.normal(size=5000)


def tau(values):
    """The tau-scale by the usual fixed-point iteration."""

    def rho(u):
        return np.where(np.abs(u) < 1, 1 - (1 - u**2) ** 3, 1).mean()

    scale = np.median(np.abs(values))
    for _ in range(200):
        scale *= np.sqrt(2 * rho(values / (1.5476 * scale)))
    return scale * np.sqrt(rho(values / (6.08 * scale)))


def test_it_is_the_ratio_of_tau_scales():
    y = np.where(np.arange(5000) < 500, 1e3, Y)
    expected = 1 - (tau(y - SIGNAL) / tau(y - np.median(y))) ** 2
    assert robust_r2_score(y, SIGNAL) == pytest.approx(expected)


def test_on_gaussian_data_it_is_close_to_r2():
    assert robust_r2_score(Y, SIGNAL) == pytest.approx(r2_score(Y, SIGNAL), abs=0.01)


def test_the_size_of_a_gross_error_does_not_matter():
    scores = [
        robust_r2_score(Y, np.append(SIGNAL[:-9], [v] * 9))
        for v in (1e3, 1e300, np.nan)
    ]
    assert np.ptp(scores) < 1e-12


def test_weights_are_precisions_and_zero_leaves_out():
    weights = np.where(np.arange(5000) < 100, 0, 1e6)
    weighted = robust_r2_score(Y, SIGNAL, sample_weight=weights)
    assert weighted == pytest.approx(robust_r2_score(Y[100:], SIGNAL[100:]))


def test_degenerate_cases():
    assert robust_r2_score(Y, Y) == 1
    assert robust_r2_score([7, 7, 7, 7], [7 + 1e-15, 7, 7 - 1e-15, 7]) == 1
    assert robust_r2_score([7, 7, 7, 7], [8, 8, 8, 8]) == 0
    assert robust_r2_score([7, 7, 7, 9], [7, 7, 7, 7]) == 0
    assert robust_r2_score([7, 7, 7, 9], [7, 7, 7, 9]) == 1
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(robust_r2_score([1], [1]))
