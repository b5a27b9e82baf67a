"""Reach the regressor inside a Pipeline or a fitted search."""

from typing import Any

from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from skovo._arguments import require
from skovo._regressor import OVORegressor


def best_of(estimator: Any) -> Any:
    """Return the winner of a search such as GridSearchCV, or else the estimator."""
    is_search = all(hasattr(estimator, name) for name in ("estimator", "cv", "refit"))
    if is_search and not hasattr(estimator, "best_estimator_"):
        raise ValueError(
            f"This {type(estimator).__name__} has no `best_estimator_` to draw. Fit it "
            "first, with refit=True."
        )
    return getattr(estimator, "best_estimator_", estimator)


def unwrap(estimator: Any, X: Any) -> tuple[OVORegressor, Any]:
    """Return the fitted regressor, and X as it reaches it."""
    estimator = best_of(estimator)
    if isinstance(estimator, Pipeline):
        check_is_fitted(estimator)
        for _, step in estimator.steps[:-1]:
            if step not in (None, "passthrough"):
                X = step.transform(X)
        return unwrap(estimator[-1], X)
    require(
        isinstance(estimator, OVORegressor),
        "estimator",
        estimator,
        "a fitted OVORegressor, or a Pipeline or search that ends in one",
    )
    check_is_fitted(estimator)
    return estimator, X
