"""The function and the options of ``curve_fit``, read as SciPy reads them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular
from scipy.optimize import OptimizeResult

from skovo._input import parameters
from skovo._input.containers import as_floats
from skovo._input.estimator import read_curve
from skovo._input.scipy_data import Points
from skovo._input.text import refuse_stray_text, refuse_text_and_dates
from skovo._problem.curve import CurveOptions
from skovo._problem.data import Data, Inputs
from skovo._problem.function import BoundFunction
from skovo._problem.predictors import Curve, Predictor, UserFunction, curve_starts
from skovo._utils.arguments import is_number, require
from skovo._utils.numerics import EPS
from skovo._utils.types import Array
from skovo.models import Model
from skovo.models._signature import by_position, entries_of
from skovo.models._traits import CanonicalForm, Traits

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
    precision = max(
        _relative_size(given, "epsfcn"), _relative_size(given, "diff_step") ** 2, EPS
    )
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
    (start,) = curve_starts(given, None, names, box)
    return BoundFunction(model, x, None, None, 1).call(model, start)


def read_call(
    model: Model, points: Points, p0: Any, bounds: Any, options: Options, **fields: Any
) -> tuple[Predictor, Data, Counted]:
    """Return the model and the rows to fit, and the counter of the calls of f."""
    data, is_built_in = points.data, model._traits.is_built_in
    x, numbers, _, size = data.inputs
    counted = Counted(by_position(model.function), None if is_built_in else size)
    how = options.curve
    if options.callback is not None:
        how = how._replace(report=Reporter(options.callback, counted))
    if is_built_in and np.shape(numbers) != (size,):
        refuse_text_and_dates("xdata", x)
        raise ValueError(
            f"f={model.name!r} is a curve in one variable, but `xdata` has shape "
            f"{np.shape(x)}. Give one number for each of the {size} points."
        )

    def tried_on(x: Any) -> tuple[Curve, Data]:
        rows = data._replace(inputs=data.inputs._replace(x=x))
        curve = read_curve(
            model,
            rows,
            p0,
            bounds,
            options.jac,
            function=counted,
            options=how,
            **fields,
        )
        if x is not numbers:
            curve.problem(rows)
        return curve, rows

    try:
        curve, data = tried_on(numbers if is_built_in else x)
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        if numbers is None and (isinstance(error, TypeError) or "string" in str(error)):
            # Text is allowed in an x that only f reads, until f fails on it.
            refuse_stray_text("xdata", x)
        if numbers is None or numbers is x:
            raise
        # SciPy would stop here, but f may only want its Series or range as an array.
        try:
            curve, data = tried_on(numbers)
            curve.problem(data)
        except Exception:
            raise error from None
    if points.covariance is not None:
        curve, data = _whitened(curve, data, points.covariance)
    return curve, data, counted


@dataclass(frozen=True, kw_only=True)
class _Whitened(UserFunction):
    """Mixtures of a curve's values, whose parameters keep their canonical form."""

    form: Callable[[Array], CanonicalForm]

    @property
    def traits(self) -> Traits:
        return Traits(form=self.form)


def _whitened(curve: Curve, data: Data, covariance: Array) -> tuple[Curve, Data]:
    """Return a curve and rows whose residuals are independent, with variance 1."""
    try:
        root = cholesky(covariance, lower=True)
    except (LinAlgError, ValueError):
        raise ValueError(
            "`sigma` is not positive definite. Give the covariance matrix of ydata."
        ) from None
    whiten = partial(solve_triangular, root, lower=True, check_finite=False)
    plain = curve.problem(data)
    function, derivatives = curve.series(plain)

    def values(_: None, *params: float) -> Array:
        return whiten(function.strict(np.array(params)))

    def jac(_: None, *params: float) -> Array:
        assert derivatives is not None
        return whiten(function.derivatives(derivatives, np.array(params)))

    whitened = _Whitened(
        names=curve.names,
        bounds=curve.bounds,
        start=curve.start,
        model=Model(values),
        function=values,
        jac=jac if derivatives else None,
        options=curve.options,
        guess=plain.coordinates.to_params(plain.starts),
        form=curve.traits.form,
    )
    size = len(root)
    return whitened, data._replace(
        inputs=Inputs(None, None, None, size),
        y=whiten(data.y),
        roots=np.ones(size),
        usual_root=1.0,
        places=np.arange(size),
    )


def _relative_size(given: dict[str, Any], name: str) -> float:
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
