"""Pass data through Pipelines and target transformers, to the regressor inside."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skovo._inputs.data import as_floats
from skovo._typing import Array


class Inner(NamedTuple):
    """The fitted estimator inside some wrappers, and X as it reaches it."""

    estimator: Any
    X: Any
    # The fitted transformers of y, outermost first.
    transformers: tuple[Any, ...] = ()

    def forward(self, y: Any) -> Any:
        """Return y as it reaches the estimator."""
        for transformer in self.transformers:
            y = _on_vector(transformer.transform, y)
        return y

    def backward(self, y: Array) -> Array:
        """Return values of the estimator in the units of y."""
        for transformer in reversed(self.transformers):
            y = _on_vector(transformer.inverse_transform, y)
        return y


def best_of(estimator: Any) -> Any:
    """Return the winner of a search such as GridSearchCV, or else the estimator."""
    if _is_search(estimator) and not hasattr(estimator, "best_estimator_"):
        raise ValueError(
            f"This {type(estimator).__name__} has no `best_estimator_` to draw. Fit it "
            "first, with refit=True."
        )
    return getattr(estimator, "best_estimator_", estimator)


def unwrap(estimator: Any, X: Any) -> Inner:
    """Return what is inside fitted wrappers. An X of None stays None."""
    estimator = best_of(estimator)
    if isinstance(estimator, Pipeline):
        check_is_fitted(estimator)
        for _, step in estimator.steps[:-1]:
            if X is not None and step not in (None, "passthrough"):
                X = step.transform(X)
        return unwrap(estimator[-1], X)
    if isinstance(estimator, TransformedTargetRegressor):
        check_is_fitted(estimator)
        inner = unwrap(estimator.regressor_, X)
        return inner._replace(
            transformers=(estimator.transformer_, *inner.transformers)
        )
    return Inner(estimator, X)


def innermost(estimator: Any) -> tuple[Any, str]:
    """Return what is inside unfitted wrappers, and the name of its weights in `fit`."""
    if isinstance(estimator, Pipeline):
        step, last = estimator.steps[-1]
        inner, name = innermost(last)
        is_routed = get_config()["enable_metadata_routing"]
        return inner, name if is_routed else f"{step}__{name}"
    if isinstance(estimator, TransformedTargetRegressor):
        return innermost(estimator.regressor)
    if _is_search(estimator):
        return innermost(estimator.estimator)
    return estimator, "sample_weight"


def fit_copy(estimator: Any, X: Any, y: Any, weights: Any) -> Any:
    """Return a fitted copy, with the weights passed to the estimator inside."""
    routed = {} if weights is None else {innermost(estimator)[1]: weights}
    return clone(estimator).fit(X, y, **routed)


def column_names(estimator: Any, names: Any = None) -> Any:
    """Return the names of the columns that fitted wrappers pass in, or None."""
    estimator = best_of(estimator)
    if isinstance(estimator, TransformedTargetRegressor):
        return column_names(estimator.regressor_, names)
    if not isinstance(estimator, Pipeline):
        return names
    try:
        names = estimator[:-1].get_feature_names_out(names)
    except (AttributeError, ValueError):
        return None
    return column_names(estimator[-1], names)


def fit_wrappers(estimator: Any, X: Any, y: Any, weights: Any) -> tuple[Any, ...]:
    """Fit copies of the wrappers; return the estimator inside, its X, y and weights.

    Under metadata routing the weights go where they were requested. Otherwise they go
    to the estimator inside, and only there.
    """
    is_routed = weights is not None and get_config()["enable_metadata_routing"]
    if isinstance(estimator, Pipeline):
        if len(estimator) > 1:
            head = clone(estimator[:-1])
            is_asked = is_routed and any(
                head.get_metadata_routing().consumes(method, ["sample_weight"])
                for method in ("fit", "fit_transform")
            )
            X = head.fit_transform(
                X, y, **{"sample_weight": weights} if is_asked else {}
            )
        return fit_wrappers(estimator[-1], X, y, weights)
    if isinstance(estimator, TransformedTargetRegressor):
        outer = clone(estimator).set_params(regressor=DummyRegressor()).fit(X, y)
        y = _on_vector(outer.transformer_.transform, y)
        return fit_wrappers(estimator.regressor, X, y, weights)
    if is_routed and hasattr(estimator, "set_fit_request"):
        requests = estimator.get_metadata_routing().fit.requests
        weights = None if requests.get("sample_weight") is False else weights
    return estimator, X, y, weights


def _is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "cv", "refit"))


def _on_vector(method: Callable[[Array], Any], y: Any) -> Array:
    """Apply a transformer's method to the values that are not missing."""
    values = np.where(np.ma.getmask(y), np.nan, as_floats(y)).ravel()
    known = np.isfinite(values)
    if known.any():
        with np.errstate(all="ignore"):
            values[known] = np.ravel(method(values[known, None]))
    return values
