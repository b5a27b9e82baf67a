"""The public description of a curve, and the names and sums that stand for one."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache, partial
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from skovo._utils.arguments import require
from skovo._utils.types import Array
from skovo.models._signature import by_position
from skovo.models._sums import Sum
from skovo.models._traits import Traits

# The derivative in each parameter.
JacobianColumns = list[Array | float]
# Each built-in curve by its name. `built_in` enters them as their files are imported.
BUILT_IN: dict[Any, "Model"] = {}


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """A curve with its own starting guess, Jacobian and natural bounds.

    ``model + other`` is the sum with a Model, a function or the name of a curve. Names
    of parameters that recur are numbered, and constant terms merge into one ``offset``.

    Parameters
    ----------
    function : callable
        ``function(x, *params)``, as for `scipy.optimize.curve_fit`. Its signature
        names the parameters.
    guess : callable, optional
        ``guess(x, y)`` returns starting values: one for each parameter, a dict by
        name, or an array with one row for each of several starts to choose from.
    jac : callable, optional
        ``jac(x, *params)`` returns the derivatives, of shape (rows, parameters).
    bounds : dict, pair or scipy.optimize.Bounds, optional
        The values that make sense. A bound given to the estimator takes their place.
    name : str, optional
        What reports call the model. The default is the function's name.

    Examples
    --------
    >>> import numpy as np
    >>> from skovo import OVORegressor
    >>> from skovo.models import Model
    >>> def power_law(x, factor, power):
    ...     return factor * x**power
    >>> model = Model(
    ...     power_law,
    ...     guess=lambda x, y: (np.median(y / x), 1.0),
    ...     bounds={"factor": (0, np.inf)},
    ... )
    >>> x = np.arange(1.0, 21.0)
    >>> OVORegressor(model).fit(x[:, None], 3 * x**1.5).params_.round(3)
    array([3. , 1.5])
    """

    function: Callable[..., Any]
    _: KW_ONLY
    guess: Callable[..., Any] | None = None
    jac: Callable[..., Any] | None = None
    bounds: Any = None
    name: str | None = None
    # Private, so that it can change. `built_in` gives an instance its own.
    _traits: ClassVar[Traits] = Traits()

    def __post_init__(self) -> None:
        for field in ("function", "guess", "jac"):
            value = getattr(self, field)
            if not callable(value) and (value is not None or field == "function"):
                raise TypeError(f"{field}={value!r} is not valid: use a function.")
        if self.name is None:
            name = getattr(self.function, "__name__", type(self.function).__name__)
            object.__setattr__(self, "name", name)

    def __call__(self, x: Any, *params: float) -> Any:
        """Evaluate the curve at x."""
        return by_position(self.function)(x, *params)

    def __add__(self, other: Any) -> "Model":
        """Return the sum with a Model, a function or the name of a curve."""
        return sum_of([self, other]) if _is_curve(other) else NotImplemented

    def __radd__(self, other: Any) -> "Model":
        return sum_of([other, self]) if _is_curve(other) else NotImplemented

    def __getstate__(self) -> dict[str, Any]:
        # A sum is stored as its parts, so that a pickle names no private class.
        if self._traits.terms:
            return {"terms": self.function.terms}  # type: ignore[attr-defined]
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(sum_of(state["terms"])) if "terms" in state else state)

    def __repr__(self) -> str:
        return f"Model({self.name})"


def _is_curve(value: Any) -> bool:
    return isinstance(value, str) or callable(value)


def _key(name: str) -> str:
    """Return a name without spaces, underscores or case, which don't matter."""
    return "".join(name.replace("_", " ").split()).lower()


def is_linear(model: Any) -> bool:
    """Say whether ``model`` names the linear model."""
    return isinstance(model, str) and _key(model) == "linear"


def is_learner(model: Any) -> bool:
    """Say whether ``model`` is a scikit-learn estimator, and not its class."""
    return isinstance(model, BaseEstimator)


def refuse_learner(model: Any) -> None:
    """Refuse a scikit-learn estimator where parameters are needed."""
    if hasattr(model, "fit") and hasattr(model, "get_params"):
        raise ValueError(
            f"model={model!r} is no formula, and this needs one with parameters. Use "
            "'linear', a built-in curve or a function f(x, *params). An instance of a "
            "scikit-learn regressor goes with OVORegressor.fit and fit_groups."
        )


def as_model(model: Any) -> Model:
    """Return the curve that a name, a Model or a function stands for."""
    if isinstance(model, Model):
        return model
    refuse_learner(model)
    if callable(model):
        return Model(model)
    remedy = f"a function f(x, *params) or one of {known_names()}"
    require(isinstance(model, str), "model", model, remedy)
    return model_named(model)


def known_names() -> str:
    """List the built-in curves, for an error."""
    return ", ".join(map(repr, ["linear", *sorted(BUILT_IN.keys() - {"linear"})]))


@lru_cache(maxsize=64)
def model_named(text: str) -> Model:
    """Return the built-in curve, or the sum such as "gaussian + linear"."""
    return sum_of([text])


def sum_of(addends: list[Any]) -> Model:
    """Return the sum of some names, functions and Models, which may be sums."""
    terms = [term for addend in addends for term in _terms_of(addend)]
    if len(terms) == 1 and terms[0] != "linear" and terms[0] in BUILT_IN:
        return BUILT_IN[terms[0]]
    total = Sum(terms, [BUILT_IN.get(term, term) for term in terms])
    has_jac = all(part.model.jac for part in total.parts)
    model = Model(
        total,
        guess=total.guess,
        jac=total.jacobian if has_jac else None,
        bounds=total.bounds(),
    )
    object.__setattr__(model, "_traits", total.traits())
    return model


def _terms_of(addend: Any) -> list[str | Model]:
    """Return the parts, with the built-in ones by name, as a pickle holds them."""
    if isinstance(addend, str):
        known, names = {_key(name): name for name in BUILT_IN}, addend.split("+")
        for name in names:
            if _key(name) not in known:
                unknown = f" No curve is called {name.strip()!r}." * (len(names) > 1)
                raise ValueError(
                    f"model={addend!r} is not valid: use a function f(x, *params), one "
                    f"of {known_names()}, or a sum such as "
                    f"'gaussian + gaussian + linear'.{unknown}"
                )
        return [known[_key(name)] for name in names]
    model = addend if isinstance(addend, Model) else Model(addend)
    if isinstance(model.function, Sum):
        return model.function.terms
    return [str(model.name) if BUILT_IN.get(model.name) is model else model]


def built_in(
    formula: Callable[..., Array],
    derivatives: Callable[..., JacobianColumns],
    guess: Callable[[Array, Array], Array],
    traits: Traits,
    not_negative: tuple[str, ...] = (),
) -> Model:
    """Return a curve whose formula and Jacobian broadcast over its parameters."""
    bounds = dict.fromkeys(not_negative, (0.0, np.inf))
    model = Model(
        formula, guess=guess, jac=partial(_stacked, derivatives), bounds=bounds
    )
    object.__setattr__(model, "_traits", traits)
    BUILT_IN[model.name] = model
    return model


def _stacked(
    derivatives: Callable[..., JacobianColumns], x: Array, *params: Any
) -> Array:
    """Return the Jacobian, or one for each entry of parameters given as columns."""
    columns = derivatives(x, *params)
    stack = np.empty((*np.shape(params[0])[:-1], len(columns), np.shape(x)[-1]))
    for j, column in enumerate(columns):
        stack[..., j, :] = column
    return stack.swapaxes(-1, -2)
