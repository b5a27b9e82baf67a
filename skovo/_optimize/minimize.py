"""The public front end of the solver: check the input, pick a step, descend, search."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint, OptimizeResult
from scipy.sparse import issparse

from skovo._optimize.criteria import OrderValue, TrimmedSum, check_criterion
from skovo._optimize.descent import Callback, Objective, descend
from skovo._optimize.feasible import FeasibleSet
from skovo._optimize.first_order import FirstOrderStep
from skovo._optimize.least_squares.differences import Differences
from skovo._optimize.multistart import ENDS_SEARCH, search
from skovo._optimize.published import PublishedStep
from skovo._optimize.trimmed_sum import TrimmedSumStep
from skovo._utils import arguments
from skovo._utils.numerics import quiet
from skovo._utils.types import Array

Function = Callable[[Array], ArrayLike]
OPTION_RANGES = {
    "sigma_min": (0.0, np.inf),
    "alpha": (0.0, 1.0),
    "gamma": (1.0, np.inf),
    "sigma_fraction": (0.0, 1.0),
}


@quiet
def minimize_order_value(
    fun: Callable[..., Any],
    x0: ArrayLike,
    order: int,
    *,
    args: Any = (),
    jac: Callable[..., ArrayLike] | bool | None = None,
    bounds: Any = None,
    constraints: Any = (),
    criterion: str = "order_value",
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
    criterion : {"order_value", "trimmed_sum"}, default="order_value"
        What to minimise: the p-th smallest value, or the sum of the p smallest. For
        the sum, those p are the active functions, and each has the multiplier 1.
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
        σ; and ``sigma_fraction``, the fraction of the last σ that an iteration starts
        from, or None to start from ``sigma_min``. With a numeric `delta` the
        defaults are the paper's: 0.1, 1e-8, 5 and None.

    Returns
    -------
    scipy.optimize.OptimizeResult
        The best descent, with these fields.

        x, fun
            The point and its order value, or its trimmed sum.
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
    start = check_start(x0)
    box = check_bounds(bounds, len(start))
    feasible = FeasibleSet(*box, check_constraints(constraints, len(start)))
    half_width = arguments.check_delta(delta)
    is_sum = check_criterion(criterion, delta) is TrimmedSum
    arguments.check_stopping(max_iter, tol)
    holds = arguments.is_integer(n_starts) and n_starts >= 1
    arguments.require(holds, "n_starts", n_starts, "a whole number, 1 or more")
    holds = callback is None or callable(callback)
    arguments.require(holds, "callback", callback, "a function or None")
    changes = check_options(options)
    rng = arguments.check_random_state(random_state)
    start = feasible.project(start)
    fun, jac = bind_functions(fun, jac, args)
    objective = build_objective(fun, jac, order, start, feasible)

    def solve(objective: Objective, x: Array) -> OptimizeResult:
        step = (
            (TrimmedSumStep if is_sum else FirstOrderStep)(objective, tol)
            if half_width is None
            else PublishedStep(objective, half_width, tol)
        )
        step.schedule = replace(step.schedule, **changes)
        return descend(step, x, max_iter, callback)

    def explore(objective: Objective, x: Array) -> OptimizeResult:
        return descend(FirstOrderStep(objective, None), x, max_iter, callback)

    first = solve(objective, start)
    if n_starts == 1 or first.status in ENDS_SEARCH:
        return first
    if half_width is None:
        return search(objective, solve, start, first, n_starts, rng)
    # The published step is too slow to search with, but the certificate must be its.
    best = search(objective, explore, start, first, n_starts, rng)
    if best.status in ENDS_SEARCH:
        return best
    last = solve(objective, best.x)
    last.update(nfev=best.nfev + last.nfev, njev=best.njev + last.njev)
    return last


def check_start(x0: ArrayLike) -> Array:
    """Return the start as a vector of floats."""
    start = np.atleast_1d(np.array(x0, dtype=float))
    holds = start.ndim == 1 and start.size > 0 and np.isfinite(start).all()
    arguments.require(holds, "x0", x0, "a vector of finite numbers")
    return start


def check_bounds(bounds: Any, size: int) -> tuple[Array, Array]:
    """Return (lower, upper). One pair a variable works too, if that is unambiguous."""
    listed = isinstance(bounds, list | tuple | np.ndarray) and np.iterable(bounds)
    if listed and len(bounds) == size and all(np.shape(b) == (2,) for b in bounds):
        # Two pairs are (lower, upper), unless that would fix both variables.
        fixes_both = size == 2 and None not in bounds[0] and np.array_equal(*bounds)
        if size != 2 or fixes_both:
            bounds = tuple(zip(*bounds, strict=True))
    return arguments.check_box(bounds, [f"x[{j}]" for j in range(size)])


def check_constraints(given: Any, size: int) -> tuple[Array, Array, Array] | None:
    """Stack the constraints into one (matrix, lower, upper)."""
    if given is None:
        return None
    blocks = []
    for constraint in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(constraint, LinearConstraint):
            raise TypeError(
                f"`constraints` holds a {type(constraint).__name__}, but only linear "
                "constraints are supported. Use scipy.optimize.LinearConstraint, or "
                "move the condition into `fun` as a penalty."
            )
        matrix = constraint.A.toarray() if issparse(constraint.A) else constraint.A
        matrix = np.asarray(matrix)
        if matrix.shape[1] != size or not np.isfinite(matrix).all():
            raise ValueError(
                f"`constraints` holds a matrix of shape {matrix.shape}. Give one with "
                f"finite entries and {size} columns, one for each variable."
            )
        lower, upper = constraint.lb, constraint.ub
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError(
                f"The feasible set is empty: `constraints` has lb={lower} and "
                f"ub={upper}. Give lb <= ub."
            )
        blocks.append(np.column_stack([matrix, lower, upper]))
    if not blocks:
        return None
    table = np.vstack(blocks).astype(float)
    return table[:, :size], table[:, size], table[:, size + 1]


def check_options(options: Any) -> dict[str, Any]:
    """Return the changes to the step's own schedule."""
    options = {} if options is None else options
    arguments.require(isinstance(options, Mapping), "options", options, "a dict")
    for name, value in options.items():
        known = f"only the keys {', '.join(OPTION_RANGES)}"
        arguments.require(name in OPTION_RANGES, "options", dict(options), known)
        if name == "sigma_fraction" and value is None:
            continue
        low, high = OPTION_RANGES[name]
        holds = arguments.is_number(value) and low < value < high
        remedy = f"a number above {low:g} and below {high:g}"
        arguments.require(holds, f"options[{name!r}]", value, remedy)
    return dict(options)


def bind_functions(fun: Any, jac: Any, args: Any) -> tuple[Function, Function | None]:
    """Return the values and the Jacobian as functions of x alone."""
    holds = jac is None or callable(jac) or arguments.is_bool(jac)
    arguments.require(holds, "jac", jac, "True, a function or None")
    args = args if isinstance(args, tuple) else (args,)
    if callable(jac):
        return lambda x: fun(x, *args), lambda x: jac(x, *args)
    if not jac:
        return lambda x: fun(x, *args), None

    @lru_cache(maxsize=1)
    def both(point: bytes) -> Any:
        returned = fun(np.frombuffer(point).copy(), *args)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise ValueError(
                "With jac=True, `fun` must return a pair: the values and the Jacobian."
            )
        return returned

    return lambda x: both(x.tobytes())[0], lambda x: both(x.tobytes())[1]


def build_objective(
    fun: Function,
    jac: Function | None,
    order: int,
    start: Array,
    feasible: FeasibleSet,
) -> Objective:
    """Wrap the user's functions in checks of shape, and try them at the start."""
    first = np.atleast_1d(np.array(fun(start.copy()), dtype=float))
    count = first.size
    _check_shape("fun", first, (count,))
    holds = arguments.is_integer(order) and 1 <= order <= count
    arguments.require(holds, "order", order, f"a whole number from 1 to {count}")
    if not np.isfinite(np.sort(first)[order - 1]):
        raise ValueError(
            f"The order value is not finite at x0={start}. Start where at least "
            f"{order} of the functions are finite."
        )

    unused = [first]

    def values(x: Array) -> Array:
        # The trial above serves as the descent's first evaluation.
        if unused and np.array_equal(x, start):
            return unused.pop()
        return _check_shape("fun", np.atleast_1d(fun(x.copy())), (count,))

    def stacked(points: Array) -> Array:
        return np.array([values(point) for point in points])

    def jacobian(x: Array, output: Array, rows: Array) -> Array:
        if jac is None:
            box = (feasible.lower, feasible.upper)
            return Differences(stacked, box).jacobian(x, output, rows)
        return _check_shape("jac", np.atleast_2d(jac(x.copy())), (count, len(x)))

    return Objective(values, jacobian, OrderValue(int(order)), feasible)


def _check_shape(name: str, returned: Array, shape: tuple[int, ...]) -> Array:
    if returned.shape != shape:
        raise ValueError(
            f"`{name}` returned an array of shape {returned.shape}. Return shape "
            f"{shape}, with one row for each function."
        )
    # A copy, in case the function writes its next answer into the same array.
    return np.array(returned, dtype=float)
