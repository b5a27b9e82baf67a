"""Robust regression and curve fitting by order-value optimisation."""

from skovo import datasets, metrics, models, plot
from skovo._compare import compare_models
from skovo._curve_fit import curve_fit
from skovo._diagnose import Diagnosis, diagnose
from skovo._grid import fewest_outliers
from skovo._groups import fit_groups
from skovo._path import outlier_path
from skovo._regressor import OVORegressor
from skovo._report.comparison import ModelComparison
from skovo._report.derivation import Estimate
from skovo._report.group_fits import GroupFits
from skovo._solver.minimize import minimize_order_value

__version__ = "0.1.0"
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

# Pickles name a class by its module, and only the public path is stable.
Diagnosis.__module__ = __name__
Estimate.__module__ = __name__
GroupFits.__module__ = __name__
ModelComparison.__module__ = __name__
OVORegressor.__module__ = __name__
