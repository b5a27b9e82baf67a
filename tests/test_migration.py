"""Estimators stored by earlier releases.

`data/format_1.json` holds the state that commit a3020b0 pickled, and what it printed
and predicted. It is JSON so that it opens under any NumPy and scikit-learn.
"""

import json
import pickle
from pathlib import Path

import pytest
from numpy import array
from numpy.testing import assert_allclose
from sklearn.base import clone

from skovo import OVORegressor


def decode(fields):
    if "array" in fields:
        return array(fields["array"])
    return tuple(fields["tuple"]) if "tuple" in fields else fields


def restore(state):
    estimator = OVORegressor.__new__(OVORegressor)
    estimator.__setstate__(state)
    return estimator


TEXT = (Path(__file__).parent / "data" / "format_1.json").read_text("utf-8")
LINE, CURVE = json.loads(TEXT, object_hook=decode)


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


def test_an_unfitted_estimator_of_format_1_gains_the_new_defaults():
    settings = OVORegressor("hill").get_params()
    state = {key: settings[key] for key in settings.keys() - {"noise", "nan_policy"}}
    assert restore(state).get_params() == settings
