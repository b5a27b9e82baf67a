"""The function and the options of ``curve_fit``, read as SciPy reads them."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.optimize import OptimizeResult

from skovo._arguments import is_number, require
from skovo._inputs import parameters
from skovo._inputs.containers import as_floats
from skovo._inputs.curves import columns_of, curve_problem
from skovo._inputs.problems import Task, curve_task
from skovo._inputs.scipy_data import Data, Inputs
from skovo._inputs.text import refuse_stray_text, refuse_text_and_dates
from skovo._numerics import EPS
from skovo._problem.curve import CurveOptions, CurveProblem
from skovo._problem.function import BoundFunction
from skovo._problem.observations import Observations
from skovo._typing import Array
from skovo.models import Model
from skovo.models._signature import by_position, entries_of
from skovo.models._traits import Traits

# These only steer how SciPy's optimisers reach the optimum, which we reach regardless.
SCIPY_TUNING = frozenset(
    {"ftol", "xtol", "gtol", "factor", "diag", "x_scale"}
    | {"tr_solver", "tr_options", "jac_sparsity", "workers"}
)


class Options(NamedTuple):
    """The options that have an effect."""

    jac: Callable[..., Any] | None
    curve: CurveOptions
    callback: Callable[..., Any] | None


class Counted:
    """Counts the calls of f, and spreads a constant over the points as SciPy does."""

    def __init__(self, function: Callable[..., Any], size: int | None) -> None:
        self.function, self.size, self.calls = function, size, 0

    def __call__(self, x: Any, *params: Any) -> Any:
        self.calls += 1
        values = self.function(x, *params)
        constant = values is not None and np.shape(values) in ((), (1,))
        return np.broadcast_to(values, self.size) if constant and self.size else values


class Reporter:
    """Calls the user's callback in whichever of SciPy's two ways it asks for."""

    def __init__(self, callback: Callable[..., Any], counted: Counted) -> None:
        self.callback, self.counted, self.iterations = callback, counted, 0
        names = [entry.name for entry in entries_of(callback)]
        self.takes_result = names == ["intermediate_result"]

    def __call__(self, params: Array, residuals: Array) -> None:
        self.iterations += 1
        state = OptimizeResult(x=params, fun=residuals, cost=residuals @ residuals / 2)
        state.update(nit=self.iterations, nfev=self.counted.calls)
        try:
            if self.takes_result:
                self.callback(intermediate_result=state)
            else:
                self.callback(params)
        except StopIteration:
            raise RuntimeError(
                "Optimal parameters not found: `callback` raised StopIteration."
            ) from None


def check_options(method: Any, jac: Any, maxfev: Any, given: dict[str, Any]) -> Options:
    """Return the options, of which ``given`` are those that SciPy passes on."""
    holds = method in (None, "lm", "trf", "dogbox")
    require(holds, "method", method, "None, 'lm', 'trf' or 'dogbox'")
    max_nfev, transposed = given.pop("max_nfev", None), given.pop("col_deriv", False)
    for name, limit in (("maxfev", maxfev), ("max_nfev", max_nfev)):
        holds = limit is None or (is_number(limit) and 0 <= limit < np.inf)
        require(holds, name, limit, "None or a whole number")
    callback = given.pop("callback", None)
    require(callback is None or callable(callback), "callback", callback, "a function")
    precision = max(_share(given, "epsfcn"), _share(given, "diff_step") ** 2, EPS)
    if given.pop("loss", "linear") != "linear" or "f_scale" in given:
        raise ValueError(
            "`loss` and `f_scale` can't be honoured: outliers are dropped here, not "
            "down-weighted. Remove them, and set `n_outliers` if need be."
        )
    if "args" in given:
        raise ValueError("`args` is not supported. Bind them with functools.partial.")
    if unknown := sorted(set(given) - SCIPY_TUNING):
        raise TypeError(
            f"curve_fit() can't honour the arguments {unknown}. Remove them."
        )
    curve = CurveOptions(precision, int(max_nfev or 0), int(maxfev or 0))
    return Options(_check_jac(jac, transposed), curve, callback)


def flat_start(p0: Any) -> Any:
    """Flatten a start such as ``[y[x == 0], ...]``, whose entries are arrays."""
    if isinstance(p0, list | tuple | np.ndarray) and np.iterable(p0):
        return np.concatenate([np.ravel(entry) for entry in p0]) if len(p0) else p0
    return p0


def spread_ydata(model: Model, x: Any, ydata: Any, p0: Any, bounds: Any) -> Any:
    """Repeat a single value of ydata for each value that the function returns."""
    if np.size(ydata) != 1 or model.guess is not None:
        return ydata
    return np.broadcast_to(np.ravel(ydata), np.size(_call_once(model, x, p0, bounds)))


def values_at_start(model: Model, x: Any, p0: Any, bounds: Any) -> Any:
    """Return the function's values at its start, or NaN if it has none."""
    try:
        return as_floats(_call_once(model, x, p0, bounds))
    except (TypeError, ValueError):
        return np.nan


def _call_once(model: Model, x: Any, p0: Any, bounds: Any) -> Any:
    names = parameters.parameter_names(model.function, p0, None)
    box, given = parameters.box_and_start(p0, bounds, names, model.bounds)
    (start,) = parameters.curve_starts(given, None, names, box)
    with np.errstate(all="ignore"):
        return BoundFunction(model, x, 1).call(model, start)


def build_task(
    model: Model, data: Data, p0: Any, bounds: Any, options: Options
) -> tuple[Task, Counted]:
    """Return the task, and the counter of the calls of f."""
    size, (x, numbers) = data.response.n_given, data.inputs
    is_built_in, axis = model._traits.is_built_in, data.inputs.axis(size)
    counted = Counted(by_position(model.function), None if is_built_in else size)
    if options.callback is not None:
        report = Reporter(options.callback, counted)
        options = options._replace(curve=options.curve._replace(report=report))

    def task_on(inputs: Inputs) -> Task:
        function = BoundFunction(
            counted, inputs.x, size, inputs.numbers, axis, is_trusted=is_built_in
        )
        function = function.subset(data.response.rows)
        task = curve_task(
            model, function, data.response, p0, bounds, options.jac, options.curve
        )
        if data.covariance is None:
            return task
        task = task.bounded() if task.bounded else task
        problem = _decorrelated(model, function, task, data.covariance, options)
        return task._replace(problem=problem, traits=Traits(form=task.traits.form))

    if is_built_in:
        if numbers is None or numbers.shape != (size,):
            refuse_text_and_dates("xdata", x)
            raise ValueError(
                f"f={model.name!r} is a curve in one variable, but `xdata` has shape "
                f"{np.shape(x)}. Give one number for each of the {size} points."
            )
        x = numbers
    try:
        task = task_on(Inputs(x, numbers))
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        if numbers is None and (isinstance(error, TypeError) or "string" in str(error)):
            # Text is allowed in an x that only f reads, until f fails on it.
            refuse_stray_text("xdata", x)
        if numbers is None or numbers is x:
            raise
        # SciPy would stop here, but f may only want its Series or range as an array.
        try:
            task = task_on(Inputs(numbers, numbers))
        except Exception:
            raise error from None
    return task, counted


def _decorrelated(
    model: Model, inner: BoundFunction, task: Task, covariance: Array, options: Options
) -> CurveProblem:
    """Return the problem whose residuals are independent, with variance 1."""
    try:
        root = cholesky(covariance, lower=True)
    except (LinAlgError, ValueError):
        raise ValueError(
            "`sigma` is not positive definite. Give the covariance matrix of ydata."
        ) from None
    whiten = partial(solve_triangular, root, lower=True, check_finite=False)
    slopes, plain = options.jac or model.jac, cast(CurveProblem, task.problem)

    def values(_: None, *params: float) -> Array:
        return whiten(inner.strict(np.array(params)))

    def jac(_: None, *params: float) -> Array:
        assert slopes is not None
        return whiten(inner.derivatives(by_position(slopes), np.array(params)))

    function = BoundFunction(values, None, len(root))
    is_given = np.zeros(len(task.names), dtype=bool)
    is_given[plain.formula.free] = plain.given
    data = Observations(
        whiten(task.response.y), None, plain.resolution, columns_of(function)
    )
    starts = plain.coordinates.to_params(plain.starts)
    return curve_problem(
        Model(values),
        function,
        jac if slopes else None,
        data,
        task.bounds,
        starts,
        is_given,
        options.curve,
    )


def _share(given: dict[str, Any], name: str) -> float:
    """Take out an option that is a relative size, or one for each parameter."""
    value = given.pop(name, None)
    sizes = np.asarray(0.0 if value is None else value)
    holds = sizes.dtype.kind in "iuf" and np.isfinite(sizes).all()
    require(holds, name, value, "None or a small positive number")
    return float(sizes.max())


def _check_jac(jac: Any, transposed: bool) -> Callable[..., Any] | None:
    if not callable(jac):
        holds = jac in (None, "2-point", "3-point", "cs")
        require(holds, "jac", jac, "a function jac(xdata, *params), or None")
        return None
    if not transposed:
        return jac
    return wraps(jac)(lambda *args: np.transpose(jac(*args)))
