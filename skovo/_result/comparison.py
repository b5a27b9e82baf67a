"""The result of comparing models on the same rows."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from skovo._result.summary import import_pandas
from skovo._utils.types import Array


class Score(NamedTuple):
    """One model's parameters, those of its noise, and its sum of squares."""

    n_params: int
    n_noise_params: int
    rss: float


class ModelComparison:
    """Several models of the same data, as `compare_models` returns them.

    Attributes
    ----------
    best : hashable
        The name of the model with the least AICc and BIC; where those disagree, of the
        one with fewer parameters. AICc alone would often accept a further peak that has
        only found the largest bump in the noise.
    weights : dict
        The weight of each model, exp(−criterion / 2) over their sum, so that ``best``
        has the most. The criterion is BIC, unless AICc prefers fewer parameters.
    estimators : dict
        The robust fit of each model, with its own flags.
    outlier_mask : ndarray of bool, shape (n_samples,)
        The rows that every model flags, which the comparison leaves out.
    """

    def __init__(
        self,
        estimators: dict[Hashable, Any],
        outlier_mask: Array,
        n_rows: int,
        scores: list[Score],
        n_outliers: Array,
    ) -> None:
        counts, extras, sums = map(np.array, zip(*scores, strict=True))
        # The size of the noise is a parameter too.
        sizes, spare = counts + 1, n_rows - counts - 2
        if spare.min() < 1:
            raise ValueError(
                f"{n_rows} rows are too few to judge the model "
                f"{list(estimators)[spare.argmin()]!r}, which needs three more than "
                f"its {counts.max()} parameters. Add rows, or leave that model out."
            )
        deviance = n_rows * np.log(np.maximum(sums / n_rows, np.finfo(float).tiny))
        if np.isinf(deviance).all():
            raise ValueError(
                "No model has a finite sum of squares on the common rows. Check that x "
                "lies in each model's domain, and rescale y if it is huge."
            )
        aicc = deviance + 2 * (sizes * n_rows / spare + extras)
        bic = deviance + (sizes + extras) * np.log(n_rows)
        decisive = min(bic, aicc, key=lambda values: counts[values.argmin()])
        weights = softmax(-decisive / 2)
        self.best = list(estimators)[decisive.argmin()]
        self.weights = dict(zip(estimators, weights.tolist(), strict=True))
        self.estimators = estimators
        self.outlier_mask = outlier_mask
        self._columns = {
            "n_params": counts,
            "rss": sums,
            "aicc": aicc,
            "bic": bic,
            "weight": weights,
            "n_outliers": n_outliers,
        }

    def to_frame(self) -> Any:
        """Return a table with a row for each model, in the order given.

        Returns
        -------
        pandas.DataFrame
            ``n_params`` that are free, the weighted sum of squares ``rss`` on the
            common rows, ``aicc`` and ``bic``, of which less is better, and the
            ``weight``. ``n_outliers`` are the model's own flags: where those differ,
            plot the fits, since the winner may have bent to bad rows.
        """
        pd = import_pandas()
        index = pd.Index(list(self.estimators), name="model", tupleize_cols=False)
        return pd.DataFrame(self._columns, index)

    def __repr__(self) -> str:
        weights = ", ".join(f"{k!r} {w:.3g}" for k, w in self.weights.items())
        return f"<ModelComparison: best {self.best!r}; weights: {weights}>"
