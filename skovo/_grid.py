"""Pick the count of outliers from the results of a search."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def fewest_outliers(cv_results: Mapping[str, Any]) -> int:
    """Return the candidate that trims least, of those that score as well as the best.

    Pass it as ``refit`` to `GridSearchCV` or `RandomizedSearchCV`. The score keeps
    rising a little as good rows are trimmed, so the best score alone trims too many.

    Parameters
    ----------
    cv_results : dict
        The ``cv_results_`` of a search with one score. ``n_outliers`` may have any
        prefix, as in a Pipeline. Give counts or fractions, but not both.

    Returns
    -------
    int
        The index of the candidate with the least ``n_outliers``, among those within one
        standard error of the best mean score. ``"auto"`` counts as more than 0 and less
        than any other. Of candidates that trim alike, the best is chosen.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.model_selection import GridSearchCV
    >>> from skovo import OVORegressor, fewest_outliers
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 2))
    >>> y = X.sum(axis=1) + rng.normal(0, 0.3, 100)
    >>> y[::12] += 20
    >>> grid = {"n_outliers": [0.0, 0.15, 0.3]}
    >>> search = GridSearchCV(OVORegressor(), grid, refit=fewest_outliers)
    >>> search.fit(X, y).best_params_
    {'n_outliers': 0.15}
    """
    if "mean_test_score" not in cv_results:
        raise ValueError(
            "`fewest_outliers` needs the `cv_results_` of a search with a single "
            "score, but found no 'mean_test_score'. Give `scoring` one metric."
        )
    scores = np.array(cv_results["mean_test_score"], dtype=float)
    trimmed = _trimming(cv_results["params"])
    if "iter" in cv_results:
        # Successive halving scores its early rounds on fewer rows.
        scores[np.asarray(cv_results["iter"]) < np.max(cv_results["iter"])] = np.nan
    if np.isnan(scores).all():
        raise ValueError(
            "No candidate has a score. Set error_score='raise' to see why they failed."
        )
    best = int(np.nanargmax(scores))
    is_close = scores >= scores[best] - _standard_error(cv_results, best)
    return int(min(np.flatnonzero(is_close), key=lambda j: (trimmed[j], -scores[j])))


def _standard_error(cv_results: Mapping[str, Any], index: int) -> float:
    splits = sum(
        key.startswith("split") and key.endswith("_test_score") for key in cv_results
    )
    # scikit-learn divides the variance by the number of splits, and not by one less.
    error = cv_results["std_test_score"][index] / np.sqrt(max(splits - 1, 1))
    return float(np.nan_to_num(error))


def _trimming(candidates: list[dict[str, Any]]) -> list[float]:
    """Return a number that orders each candidate by how much it trims."""
    found = [
        [value for name, value in one.items() if name.split("__")[-1] == "n_outliers"]
        for one in candidates
    ]
    if not any(found):
        raise ValueError(
            "`fewest_outliers` found no `n_outliers` among the parameters searched. "
            "Add it to the grid, or use refit=True."
        )
    numbers = [one for values in found for one in values if not isinstance(one, str)]
    if any(0 < one < 1 for one in numbers) and any(one >= 1 for one in numbers):
        raise ValueError(
            "`fewest_outliers` can't compare a count of rows with a fraction. Give "
            "`n_outliers` as fractions alone, such as [0.0, 0.1], or as counts alone."
        )
    auto = np.finfo(float).tiny
    return [
        sum(auto if isinstance(one, str) else one for one in values or ["auto"])
        for values in found
    ]
