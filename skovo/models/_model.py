"""The public description of a curve."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True, repr=False, eq=False)
class Model:
    """A curve with its own starting guess, Jacobian and natural bounds.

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
        return self.function(x, *params)

    def __repr__(self) -> str:
        return f"Model({self.name})"
