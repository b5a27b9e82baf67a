"""Estimators stored by earlier releases.

`data/format_1.json` holds the state that commit a3020b0 pickled, and what it printed
and predicted; `data/format_2.json` holds that of 2cf6c32, and `data/format_6.json` that
of a70942c. They are JSON so that they open under any NumPy and scikit-learn.
"""

import json
import pickle
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy import array
from numpy.testing import assert_allclose
from sklearn.base import clone

from skovo import GroupFits, OVORegressor, diagnose
from skovo.plot import FitDisplay


def decode(fields):
    if "array" in fields:
        return array(fields["array"])
    return tuple(fields["tuple"]) if "tuple" in fields else fields


def restore(state):
    estimator = OVORegressor.__new__(OVORegressor)
    estimator.__setstate__(state)
    return estimator


def load(version):
    path = Path(__file__).parent / "data" / f"format_{version}.json"
    return json.loads(path.read_text("utf-8"), object_hook=decode)


LINE, CURVE = load(1)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("stored", load(2))
def test_format_2_predicts_and_reports_as_it_did(stored):
    fit = pickle.loads(pickle.dumps(restore(stored["state"])))
    assert_allclose(fit.predict_interval([[-3], [2], [14]]), stored["interval"])
    assert_allclose(fit.conf_int(), stored["conf_int"], rtol=1e-4)
    # The ends were checked above, and may round either way in their last digit.
    ends = re.compile(r" +-?[\d.]+ +-?[\d.]+$", re.MULTILINE)
    assert ends.sub("", str(fit.summary())) == ends.sub("", stored["summary"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("stored", [*load(1), *load(2)])
def test_an_old_fit_derives_refits_and_says_what_it_lacks(stored):
    fit = pickle.loads(pickle.dumps(restore(stored["state"])))
    first, second = fit.param_names_[:2]
    total = fit.derive(lambda **params: params[first] + params[second])
    assert total.stderr**2 == pytest.approx(fit.covariance_[:2, :2].sum(), rel=1e-4)
    assert total.lower < total.value < total.upper
    expected = fit.covariance_[0, 1] / fit.stderr_[0] / fit.stderr_[1]
    assert fit.correlation_[0, 1] == pytest.approx(expected)
    assert np.isfinite(fit.covariance_).all()
    with pytest.raises(AttributeError, match="Fit it again"):
        _ = fit.reduced_chi2_
    x = np.linspace(0, 10, 30)[:, None]
    y = np.random.default_rng(0).normal(fit.predict(x), 0.1)
    assert fit.absolute_sigma is False
    assert fit.alpha == fit.alpha_ == 0
    assert np.isfinite(diagnose(fit, x, y).distance).all()
    assert 0.003 < fit.set_params(n_outliers=0).fit(x, y).reduced_chi2_ < 0.03


@pytest.mark.parametrize(
    ("stored", "codes"), [(LINE, ["outliers_left"]), (CURVE, ["fixed", "at_bound"])]
)
def test_format_1_predicts_and_reports_as_it_did(stored, codes):
    migrated = restore(stored["state"])
    for fit in (migrated, pickle.loads(pickle.dumps(migrated))):
        assert_allclose(fit.predict_interval([[2], [7]]), stored["interval"])
        assert str(fit.summary()) == stored["summary"]
        assert list(fit.notes_)[: len(codes)] == codes
        assert clone(fit).noise == "auto"
        assert fit.proved_optimal_ is False
        printed = [row[3:5] for row in fit.summary().table if row[5] != "fixed"]
        assert_allclose(fit.conf_int()[:2], array(printed, dtype=float), rtol=1e-5)
        assert fit.outlier_pvalues([[2]], [1e3]) < 1e-6
        display = FitDisplay.from_estimator(
            fit, [[1], [2]], [fit.predict([[1]])[0], 1e3]
        )
        assert list(display.flagged) == [False, True]
        plt.close(display.figure_)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("stored", load(6))
def test_format_6_keeps_each_kind_of_uneven_noise(stored):
    fit = pickle.loads(pickle.dumps(restore(stored["state"])))
    assert_allclose(fit.predict_interval(stored["X"]), stored["interval"])
    # A summary now has a chi-square only where errors were given.
    printed = re.sub(r"Chi-square.*\(no errors were given\)\n", "", stored["summary"])
    assert str(fit.summary()) == printed


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("stored", load(2))
def test_groups_of_format_2_gain_comparisons_and_derived_columns(stored):
    fit = restore(stored["state"])
    table = np.column_stack([fit.params_, fit.stderr_, fit.conf_int()]).tolist()
    row = dict(zip(fit.param_names_, table, strict=True)), (30, 0, fit.scale_)
    fits = GroupFits.__new__(GroupFits)
    vars(fits).update(
        labels=["a", "b"],
        estimators={"a": fit, "b": fit},
        errors={},
        notes={"a": {}, "b": {}},
        outlier_mask=np.zeros(60, dtype=bool),
        _label_names=[None],
        _rows={"a": row, "b": row},
    )
    fits, name = pickle.loads(pickle.dumps(fits)), fit.param_names_[0]
    gap = fits.compare(name, "a", kind="difference")["b"]
    assert gap[:2] == pytest.approx((0, 2**0.5 * fit.stderr_[0]))
    frame = fits.to_frame(derived={"twice": lambda **params: 2 * params[name]})
    assert_allclose(frame["twice"], 2 * frame[name])
    assert fits.shared == ()
    assert frame.columns[-1] == "error"


def test_a_record_without_sums_of_x_knows_its_training_data_by_y():
    X = np.arange(20.0)[:, None]
    y = np.random.default_rng(0).normal(X[:, 0])
    state = OVORegressor(n_outliers=3).fit(X, y).__getstate__().copy()
    state["_record"] = state["_record"] | {"version": 2}
    del state["_record"]["x_sums"]
    assert diagnose(restore(state), X, y).flagged.sum() == 3


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="later release"):
        restore({"_record": {"version": 99}})


def test_an_unfitted_estimator_of_format_1_gains_the_new_defaults():
    settings = OVORegressor("hill").get_params()
    added = {"noise", "nan_policy", "absolute_sigma"}
    state = {key: settings[key] for key in settings.keys() - added}
    assert restore(state).get_params() == settings
