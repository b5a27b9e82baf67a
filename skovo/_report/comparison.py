"""The result of comparing models on the same rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.special import softmax

from skovo._report.summary import import_pandas
from skovo._typing import Array


class ModelComparison:
    """Several models of the same data, as `compare_models` returns them.

    Attributes
    ----------
    best : hashable
        The name of the model with the least AICc and BIC; where those disagree, of the
        one with fewer parameters. AICc alone would often accept a further peak that has
        only found the largest bump in the noise.
    weights : dict
        Akaike's weight of each model, from AICc. They add up to 1.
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
        counts: Array,
        sums: Array,
    ) -> None:
        # The size of the noise is a parameter too.
        sizes, spare = counts + 1, n_rows - counts - 2
        with np.errstate(all="ignore"):
            misfit = n_rows * np.log(np.maximum(sums / n_rows, np.finfo(float).tiny))
            aicc = np.where(spare > 0, misfit + 2 * sizes * n_rows / spare, np.inf)
        if not np.isfinite(aicc).any():
            raise ValueError(
                f"{n_rows} rows are too few to judge any of these models, or none is "
                "defined at them all. Each needs three more rows than parameters."
            )
        bic, weights = misfit + sizes * np.log(n_rows), softmax(-aicc / 2)
        winners = aicc.argmin(), np.where(spare > 0, bic, np.inf).argmin()
        self.best = list(estimators)[min(winners, key=lambda j: counts[j])]
        self.weights = dict(zip(estimators, weights.tolist(), strict=True))
        self.estimators = estimators
        self.outlier_mask = outlier_mask
        self._columns = {
            "n_params": counts,
            "rss": sums,
            "aicc": aicc,
            "bic": bic,
            "weight": weights,
        }

    def to_frame(self) -> Any:
        """Return a table with a row for each model, in the order given.

        Returns
        -------
        pandas.DataFrame
            ``n_params`` that are free, the weighted sum of squares ``rss`` on the
            common rows, ``aicc`` and ``bic``, of which less is better, and Akaike's
            ``weight``.
        """
        pd = import_pandas()
        index = pd.Index(list(self.estimators), name="model", tupleize_cols=False)
        return pd.DataFrame(self._columns, index)

    def __repr__(self) -> str:
        weights = ", ".join(f"{k!r} {w:.3g}" for k, w in self.weights.items())
        return f"<ModelComparison: best {self.best!r}; Akaike weights: {weights}>"
