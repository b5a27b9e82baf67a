"""Links: the model gives the log or the logit of the mean, and not the mean itself."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from skovo._utils.types import Array
from skovo.models._model import Model
from skovo.models._signature import by_position

# A mean stops at this logarithm, so that it can still be squared.
LARGEST_LOG = 300.0


class Link(NamedTuple):
    """A function of the mean, its inverse, and the slope of that at some mean."""

    of_mean: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Array]
    # The mean lies between 0 and this.
    top: float

    def of_data(self, y: Array) -> Array:
        """Return the link of y, which is first moved inside the range of the mean."""
        low, high = (side[side > 0].min(initial=0.5) / 2 for side in (y, self.top - y))
        return self.of_mean(np.clip(y, low, self.top - high))

    def function(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return the mean as a function of the same arguments."""

        @wraps(function, updated=())
        def mean(*args: Any, **kwargs: Any) -> Array:
            return self.mean(function(*args, **kwargs))

        return mean

    def jac(self, model: Model, jac: Any) -> Callable[..., Any] | None:
        """Return the Jacobian of the mean, given any of the model."""
        if jac is None:
            return None
        function, jac = by_position(model.function), by_position(jac)

        def of_mean(x: Any, *params: float) -> Array:
            derivatives = self.slope(self.mean(function(x, *params)))
            return (
                np.reshape(jac(x, *params), (len(derivatives), -1))
                * derivatives[:, None]
            )

        return of_mean

    def model(self, model: Model) -> Model:
        """Return the curve of the mean."""
        guess = model.guess
        return Model(
            self.function(model.function),
            guess=guess and (lambda x, y: guess(x, self.of_data(y))),
            jac=self.jac(model, model.jac),
            bounds=model.bounds,
            name=model.name,
        )


def _exp(logs: Array) -> Array:
    return np.exp(np.minimum(logs, LARGEST_LOG))


def _logistic_slope(means: Array) -> Array:
    return means * (1 - means)


LINKS = {
    "log": Link(np.log, _exp, np.positive, np.inf),
    "logit": Link(logit, expit, _logistic_slope, 1.0),
}


def linked(model: Model, jac: Any, link: str) -> tuple[Model, Any]:
    """Return the curve of the mean, and the user's ``jac`` for that."""
    if link not in LINKS:
        return model, jac
    return LINKS[link].model(model), LINKS[link].jac(model, jac)
