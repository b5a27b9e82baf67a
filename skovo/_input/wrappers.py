"""Pass data through Pipelines and target transformers, to the regressor inside."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, TargetEncoder
from sklearn.utils.validation import check_is_fitted

from skovo._input.containers import as_floats, mask_of
from skovo._utils.types import Array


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


def chosen_scale(estimator: Any) -> Inner:
    """Return the functions of y, such as a log, that unfitted wrappers were given.

    A transformer that learns from y is left out, since it may hide the outliers.
    """
    if isinstance(estimator, Pipeline):
        return chosen_scale(estimator[-1])
    if isinstance(estimator, TransformedTargetRegressor) and estimator.func:
        scale = FunctionTransformer(estimator.func, estimator.inverse_func)
        return Inner(estimator.regressor, None, (scale,))
    return Inner(estimator, None)


def fit_copy(estimator: Any, X: Any, y: Any, weights: Any) -> Any:
    """Return a fitted copy, with the weights passed to the estimator inside."""
    return clone(estimator).fit(X, y, **_weight_arguments(estimator, weights))


def _weight_arguments(estimator: Any, weights: Any) -> dict[str, Any]:
    """Return the arguments of `fit` by which weights reach the estimator inside.

    Under metadata routing that may be an alias, and other steps may ask for them too.
    """
    if weights is None:
        return {}
    inner, name = innermost(estimator)
    if inner is estimator or not get_config()["enable_metadata_routing"]:
        return {name: weights}
    alias = inner.get_metadata_routing().fit.requests.get(name)
    if not isinstance(alias, str):
        return {name: weights}
    return dict.fromkeys(
        {alias, *estimator.get_metadata_routing().consumes("fit", [name])}, weights
    )


def cross_fits(estimator: Any) -> bool:
    """Say whether a step transforms its training rows otherwise while it is fitted."""
    steps = best_of(estimator).get_params().values()
    return any(isinstance(step, TargetEncoder) for step in steps)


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


class Listener(RegressorMixin, BaseEstimator):
    """Takes the place of an estimator in its wrappers, to see what they pass to it."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "Listener":
        self.data_ = X, y, sample_weight
        return self

    def predict(self, X: Any) -> Any:
        """Only a step that has this method counts as a regressor."""
        raise NotImplementedError

    def get_metadata_routing(self) -> Any:
        return self.estimator.get_metadata_routing()


def fit_wrappers(estimator: Any, X: Any, y: Any, weights: Any) -> tuple[Any, Listener]:
    """Return fitted copies of the wrappers, and the Listener that they end in."""
    fitted = fit_copy(_with_listener(estimator), X, y, weights)
    return fitted, unwrap(fitted, None).estimator


def _with_listener(estimator: Any) -> Any:
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
    elif isinstance(estimator, TransformedTargetRegressor):
        name, last = "regressor", estimator.regressor
    else:
        return Listener(estimator)
    return clone(estimator).set_params(**{name: _with_listener(last)})


def _is_search(estimator: Any) -> bool:
    return all(hasattr(estimator, name) for name in ("estimator", "cv", "refit"))


def _on_vector(method: Callable[[Array], Any], y: Any) -> Array:
    """Apply a transformer's method to the values that are not missing."""
    values = np.where(mask_of(y), np.nan, as_floats(y))
    values = values if values.ndim == 2 else values.reshape(-1, 1)
    known = np.isfinite(values).all(axis=1)
    # A transformer that was fitted to float32 must round as it did then.
    kind = np.asarray(y).dtype
    given = values[known].astype(kind if kind.kind == "f" else float)
    if known.any():
        with np.errstate(all="ignore"):
            found = np.reshape(method(given), given.shape)
        values = values.astype(np.result_type(found, np.float16))
        values[known] = found
    return values if values.shape[1] > 1 else values[:, 0]
