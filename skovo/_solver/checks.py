"""Check the arguments of `minimize_order_value`, and wrap its functions."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint
from scipy.sparse import issparse

from skovo import _arguments as arguments
from skovo._least_squares.differences import Differences
from skovo._solver.descent import Objective
from skovo._solver.feasible import FeasibleSet
from skovo._typing import Array

Function = Callable[[Array], ArrayLike]
OPTION_RANGES = {
    "sigma_min": (0.0, np.inf),
    "alpha": (0.0, 1.0),
    "gamma": (1.0, np.inf),
    "sigma_fraction": (0.0, 1.0),
}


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
    with np.errstate(all="ignore"):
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

    return Objective(values, jacobian, int(order), feasible)


def _check_shape(name: str, returned: Array, shape: tuple[int, ...]) -> Array:
    if returned.shape != shape:
        raise ValueError(
            f"`{name}` returned an array of shape {returned.shape}. Return shape "
            f"{shape}, with one row for each function."
        )
    # A copy, in case the function writes its next answer into the same array.
    return np.array(returned, dtype=float)
