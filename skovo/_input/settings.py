"""Checks of the arguments that say how to fit."""

import inspect
from typing import Any

from scipy.optimize import OptimizeResult

from skovo._fit.reweighting import WEIGHING
from skovo._fit.settings import Settings
from skovo._optimize.criteria import OrderValue, check_criterion
from skovo._optimize.local import LocalSolver
from skovo._utils import arguments
from skovo._utils.arguments import is_auto, is_integer, is_number, require
from skovo._utils.parallel import Workers

METHODS = ("gauss-newton", "first-order")
KINDS = ("auto", "constant", *WEIGHING)


def check_settings(
    *,
    n_outliers: Any,
    false_discovery_rate: Any,
    noise: Any,
    n_starts: Any,
    n_jobs: Any,
    random_state: Any,
    method: Any = "gauss-newton",
    delta: Any = "auto",
    refit: Any = True,
    absolute_sigma: Any = False,
    max_iter: Any = None,
    tol: Any = None,
    verbose: Any = 0,
    alpha: Any = 0.0,
    criterion: Any = "order_value",
) -> Settings:
    """Return the settings of one fit."""
    check_trimming(n_outliers)
    holds = isinstance(method, str) and method in METHODS
    require(holds, "method", method, " or ".join(map(repr, METHODS)))
    arguments.check_stopping(max_iter, tol)
    is_named = isinstance(n_starts, str) and n_starts in ("auto", "exhaustive")
    holds = is_named or (is_integer(n_starts) and n_starts >= 1)
    require(
        holds, "n_starts", n_starts, "'auto', 'exhaustive' or a whole number, 1 or more"
    )
    kind = check_criterion(criterion, delta, method)
    holds = kind is OrderValue or n_starts != "exhaustive"
    require(holds, "n_starts", n_starts, "'auto' or a number: a sum has no proof")
    require(arguments.is_bool(refit), "refit", refit, "True or False")
    holds = arguments.is_bool(absolute_sigma)
    require(holds, "absolute_sigma", absolute_sigma, "True or False")
    level = false_discovery_rate
    holds = is_number(level) and 0 < level < 1
    require(holds, "false_discovery_rate", level, "a number between 0 and 1")
    holds = isinstance(noise, str) and noise in KINDS
    require(holds, "noise", noise, "one of " + ", ".join(map(repr, KINDS)))
    check_jobs(n_jobs, verbose)
    callback = _print_iteration if verbose >= 2 else None
    return Settings(
        n_outliers,
        LocalSolver(method, arguments.check_delta(delta), tol, max_iter, callback),
        None if is_named else int(n_starts),
        bool(refit),
        float(level),
        noise,
        Workers(arguments.check_random_state(random_state), n_jobs, verbose),
        is_absolute=bool(absolute_sigma),
        is_exhaustive=is_named and not is_auto(n_starts),
        chooses_alpha=is_auto(alpha),
        criterion=kind,
    )


def check_jobs(n_jobs: Any, verbose: Any) -> None:
    """Check the arguments that say how to run the work."""
    holds = n_jobs is None or (is_integer(n_jobs) and n_jobs != 0)
    require(holds, "n_jobs", n_jobs, "None, a number of jobs, or -1 for every core")
    holds = arguments.is_bool(verbose) or (is_integer(verbose) and verbose >= 0)
    require(holds, "verbose", verbose, "0, 1 or 2")


def estimator_settings(estimator: Any, **changes: Any) -> Settings:
    """Return the settings of an OVORegressor, but for the ``changes``."""
    names = inspect.signature(check_settings).parameters
    return check_settings(
        **{name: getattr(estimator, name) for name in names} | changes
    )


def check_trimming(n_outliers: Any) -> None:
    """Check what can be checked of ``n_outliers`` without the data."""
    is_count = is_integer(n_outliers) and n_outliers >= 0
    is_fraction = is_number(n_outliers) and 0 <= n_outliers < 1
    remedy = (
        "'auto', a count of rows (an int, 0 or more) or a fraction (a float in [0, 1))"
    )
    require(
        is_auto(n_outliers) or is_count or is_fraction, "n_outliers", n_outliers, remedy
    )


def _print_iteration(state: OptimizeResult) -> None:
    print(f"iteration {state.nit:4d}: order value {state.fun:.9g}")
