"""Robust regression and curve fitting by order-value optimisation."""

import copyreg as _copyreg
from functools import partial as _partial
from pkgutil import resolve_name as _resolve_name
from typing import Any as _Any

from skovo import datasets, metrics, models, plot
from skovo._compare import compare_models
from skovo._curve_fit import curve_fit
from skovo._diagnose import Diagnosis, diagnose
from skovo._grid import fewest_outliers
from skovo._groups import fit_groups
from skovo._optimize.minimize import minimize_order_value
from skovo._path import outlier_path
from skovo._regressor import OVORegressor
from skovo._result.comparison import ModelComparison
from skovo._result.derivation import Estimate
from skovo._result.group_fits import GroupFits

__version__ = "0.2.0"
__all__ = [
    "Diagnosis",
    "Estimate",
    "GroupFits",
    "ModelComparison",
    "OVORegressor",
    "compare_models",
    "curve_fit",
    "datasets",
    "diagnose",
    "fewest_outliers",
    "fit_groups",
    "metrics",
    "minimize_order_value",
    "models",
    "outlier_path",
    "plot",
]


# Only the public path of a class is stable, so that is how a pickle names it. Setting
# `__module__` would do that too, but would hide the source from `inspect` and IPython.
def _unpickle(name: str, *arguments: _Any) -> _Any:
    kind = _resolve_name(name)
    return kind.__new__(kind, *arguments)


def _reduce(name: str, instance: _Any) -> _Any:
    _, (_, *arguments), *state = instance.__reduce_ex__(2)
    return _unpickle, (name, *arguments), *state


for _name in (
    *(f"skovo:{name}" for name in __all__ if name[0].isupper()),
    *(f"skovo.plot:{name}" for name in plot.__all__),
    "skovo.models:Model",
):
    _copyreg.pickle(_resolve_name(_name), _partial(_reduce, _name))
