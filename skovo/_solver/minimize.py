"""The public front end of the solver: check the input, pick a step, descend, search."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from skovo import _arguments as arguments
from skovo._solver import checks
from skovo._solver.descent import Callback, Objective, descend
from skovo._solver.feasible import FeasibleSet
from skovo._solver.first_order import FirstOrderStep
from skovo._solver.multistart import ENDS_SEARCH, search
from skovo._solver.published import PublishedStep
from skovo._typing import Array


def minimize_order_value(
    fun: Callable[..., Any],
    x0: ArrayLike,
    order: int,
    *,
    args: Any = (),
    jac: Callable[..., ArrayLike] | bool | None = None,
    bounds: Any = None,
    constraints: Any = (),
    delta: float | str = "auto",
    n_starts: int = 1,
    tol: float | None = None,
    max_iter: int | None = None,
    callback: Callback | None = None,
    random_state: Any = 0,
    options: Mapping[str, float | None] | None = None,
) -> OptimizeResult:
    """Minimise the p-th smallest of m smooth functions.

    With ``order=m`` this is a minimax problem. A lower order ignores the
    ``m - order`` largest functions, whichever they are: the outliers of a fit, or
    the scenarios beyond a value at risk.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns the m values f_i(x). A NaN ranks above every number.
    x0 : array_like of shape (n,)
        The start. If it is infeasible, the nearest feasible point is used.
    order : int
        The rank p of the value to minimise, from 1 (the smallest) to m.
    args : tuple, optional
        Further arguments of `fun` and `jac`.
    jac : callable or bool, optional
        ``jac(x, *args)`` returns the (m, n) Jacobian. True means that `fun` returns the
        values and the Jacobian. The default is finite differences, which stay inside
        `bounds` but may step slightly outside `constraints`.
    bounds : tuple, list or scipy.optimize.Bounds, optional
        ``(lower, upper)``, each a number or n numbers, as for ``curve_fit``; or one
        ``(low, high)`` pair a variable. With n = 2, two pairs are ``(lower, upper)``
        unless that would fix both variables, so prefer ``Bounds`` there. None or
        infinity leaves a side open, and equal bounds fix a variable.
    constraints : scipy.optimize.LinearConstraint or list of them, optional
        Linear equalities and inequalities. Every iterate satisfies them.
    delta : "auto" or float, default="auto"
        Half-width of the band of functions that count as active. ``"auto"`` takes
        steps that depend neither on the units of f nor on a constant added to it.
        A number, in the units of f, runs Algorithm 2.1 of the paper as published.
    n_starts : int, default=1
        The number of descents. The first is from `x0`; the others start at random
        feasible points and near the best results so far.
    tol : float, optional
        The ε of the optimality condition. With ``delta="auto"`` it is relative to
        the size of the gradients, and 1e-5 by default. With a numeric `delta` it is
        absolute, and 1e-4 by default.
    max_iter : int, optional
        The limit for each descent: by default 1,000, or 10,000 with a numeric `delta`.
    callback : callable, optional
        Called after each iteration with an ``OptimizeResult`` that holds that
        descent's ``x``, ``fun``, ``nit``, ``nfev``, ``njev`` and ``sigma``. Return
        True or raise ``StopIteration`` to end the whole search.
    random_state : int, numpy.random.Generator or None, default=0
        Seeds the search. None gives a different one each time.
    options : dict, optional
        The constants of the loop: ``sigma_min``, the first regularisation σ;
        ``alpha``, the decrease that a step needs; ``gamma``, the factor that raises
        σ; and ``sigma_fraction``, the share of the last σ that an iteration starts
        from, or None to start from ``sigma_min``. With a numeric `delta` the
        defaults are the paper's: 0.1, 1e-8, 5 and None.

    Returns
    -------
    scipy.optimize.OptimizeResult
        The best descent, with these fields.

        x, fun
            The point and its order value.
        success, status, message
            How it ended: 0 converged, 1 iteration limit, 2 stalled, 3 stopped by
            the callback, 4 unbounded, 5 Jacobian not finite. Only 0 is a success.
        nit, sigma
            Its iterations and its last σ.
        nfev, njev
            Evaluations of the functions and of the Jacobian, over all starts. A
            Jacobian by differences counts once, in ``njev``.
        delta, active, multipliers
            The half-width of the band, the indices of the functions in it, and
            their weights, which sum to 1.
        lower_multipliers, upper_multipliers
            One for each variable, and zero unless it is at that bound.
        constraint_multipliers
            One for each row of `constraints`: positive only at its upper limit and
            negative only at its lower limit.
        optimality
            The norm of ``multipliers @ jac(x)[active] + upper_multipliers -
            lower_multipliers + constraint_multipliers @ A``, with A the stacked rows.

    Raises
    ------
    ValueError
        If an argument is not valid, the feasible set is empty, or the order value
        is not finite at the start.
    TypeError
        If a constraint is not a ``LinearConstraint``.

    See Also
    --------
    OVORegressor : Fits a model to data with outliers on this solver.

    Notes
    -----
    The problem is not convex for p < m, even if every f_i is linear. The result is
    a stationary point, the best of those found, and not a proved global minimum.

    The paper is G. Q. Álvarez and E. G. Birgin, "A first-order regularized approach to
    the order-value optimization problem", 2023.

    Examples
    --------
    The centre of the smallest circle that holds three of four points:

    >>> import numpy as np
    >>> from skovo import minimize_order_value
    >>> points = np.array([[0, 1], [2, 1], [1, 1.5], [9, 9]])
    >>> def squared_distances(x):
    ...     return ((points - x) ** 2).sum(axis=1)
    >>> result = minimize_order_value(squared_distances, [5, 5], order=3, n_starts=10)
    >>> result.x.round(3), round(result.fun, 3)
    (array([1., 1.]), 1.0)

    The first two points hold the circle, with equal weight:

    >>> result.active.tolist(), result.multipliers.round(3)
    ([0, 1], array([0.5, 0.5]))

    The same with the centre on the line x + y = 3:

    >>> from scipy.optimize import LinearConstraint
    >>> line = LinearConstraint([1, 1], 3, 3)
    >>> minimize_order_value(squared_distances, [0, 0], 3, constraints=line).x.round(3)
    array([1., 2.])
    """
    start = checks.check_start(x0)
    box = checks.check_bounds(bounds, len(start))
    feasible = FeasibleSet(*box, checks.check_constraints(constraints, len(start)))
    band = arguments.check_delta(delta)
    arguments.check_stopping(max_iter, tol)
    holds = arguments.is_integer(n_starts) and n_starts >= 1
    arguments.require(holds, "n_starts", n_starts, "a whole number, 1 or more")
    holds = callback is None or callable(callback)
    arguments.require(holds, "callback", callback, "a function or None")
    changes = checks.check_options(options)
    rng = arguments.check_random_state(random_state)
    start = feasible.project(start)
    fun, jac = checks.bind_functions(fun, jac, args)
    objective = checks.build_objective(fun, jac, order, start, feasible)

    def solve(objective: Objective, x: Array) -> OptimizeResult:
        step = (
            FirstOrderStep(objective, tol)
            if band is None
            else PublishedStep(objective, band, tol)
        )
        step.schedule = replace(step.schedule, **changes)
        return descend(step, x, max_iter, callback)

    def explore(objective: Objective, x: Array) -> OptimizeResult:
        return descend(FirstOrderStep(objective, None), x, max_iter, callback)

    first = solve(objective, start)
    if n_starts == 1 or first.status in ENDS_SEARCH:
        return first
    if band is None:
        return search(objective, solve, start, first, n_starts, rng)
    # The published step is too slow to search with, but the certificate must be its.
    best = search(objective, explore, start, first, n_starts, rng)
    if best.status in ENDS_SEARCH:
        return best
    last = solve(objective, best.x)
    last.update(nfev=best.nfev + last.nfev, njev=best.njev + last.njev)
    return last
