"""The result of a fit.

An estimator stores some fields as its public attributes, and the others as a dict of
arrays and built-in types, so that a pickle names no private class. A change to those
needs a new `VERSION` and a step in `stored_formats`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from skovo._inference.edges import edge_interval
from skovo._noise.correlation import Correlation
from skovo._noise.distribution import Johnson
from skovo._noise.model import NoiseModel
from skovo._noise.variance import from_builtins
from skovo._optimize.least_squares.scan import Scan
from skovo._problem.link import linked
from skovo._problem.predictors import Predictions, Predictor, curve_of, line_of
from skovo._utils.types import Array
from skovo.models._model import as_model, is_learner, is_linear
from skovo.models._signature import by_position

VERSION = 7
SPARE = "not needed"


# The fields that are public attributes of the estimator, and their names there.
PUBLIC = {
    "params": "params_",
    "names": "param_names_",
    "n_columns": "n_features_in_",
    "covariance": "covariance_",
    "stderr": "stderr_",
    "scale": "scale_",
    "outlier_mask": "outlier_mask_",
    "notes": "notes_",
    "alpha": "alpha_",
    "solver": "result_",
    "order": "order_",
    "is_proved": "proved_optimal_",
}
# Those that need no parameters.
OF_ANY_MODEL = ("scale", "outlier_mask", "notes")


class Result(NamedTuple):
    """The estimates, the flags, the noise and the doubts, in the user's units."""

    params: Array
    names: list[str]
    n_columns: int
    covariance: Array
    stderr: Array
    # A float, or with several targets an array.
    scale: Any
    outlier_mask: Array
    notes: dict[str, str]
    alpha: float
    # The order-value solution at this order, and whether it is the global minimum.
    solver: OptimizeResult
    order: int
    is_proved: bool
    # As they were at the fit, since a later `set_params` must not change their meaning.
    model: Any
    jac: Any
    box: tuple[Array, Array]
    # √w of a typical row, and the length and checksum of y.
    root_weight: float
    fingerprint: tuple[int, int]
    # The variance function of the noise, and its value at a typical row.
    noise: tuple[Any, ...]
    typical_variance: float
    # With large offsets in X, the covariance itself has too few digits for bands.
    covariance_factor: Array
    dof: int
    n_rows: int = 0
    is_auto: bool = True
    is_weighted: bool = False
    converged: bool = True
    # The labels of the first flagged rows, if the rows had labels.
    flagged_labels: list[str] | None = None
    # For each parameter "", or why its error means less.
    remarks: tuple[str, ...] = ()
    # The least and the greatest x of the kept rows, if there is one column.
    x_range: tuple[float, float] | None = None
    # For a curve's intervals: some x, their √w, the noise that gives each parameter its
    # error, the box in which to look, and y less the fit.
    profile: tuple[Array, ...] | None = None
    # The facts and the table of a fit that was stored as text, in format 1.
    printed: dict[str, Any] | None = None
    # The reduced χ² and its degrees of freedom; None in formats 1 and 2.
    chi2: tuple[Any, int] | None = None
    # Whether the weights were taken as 1 / σ², so that the noise is known.
    is_absolute: bool = False
    # The p-value of a built-in curve against a flat line.
    response_pvalue: float | None = None
    # The `column_sums` of X; None in formats 1 and 2, where y stands for the data.
    x_sums: Array | None = None
    # The fields of the noise's distribution, and of any correlation.
    distribution: tuple[float, ...] = tuple(Johnson())
    noise_correlation: tuple[Any, ...] | None = None
    # For the linear model, a factor of (XᵀWX)⁻¹ if the covariance is not its multiple.
    leverage_factor: Array | None = None
    # For each parameter that is an edge: its position, and the fields of its profile.
    edges: tuple[tuple[int, Array, Array], ...] = ()
    # The link, any named noise, and whether y holds counts or proportions.
    link: str = "identity"
    family: str = ""
    is_discrete: bool = False
    # If the model is a regressor: for each row given, its prediction without that row.
    held_out: Array | None = None
    # 1 / √(x_weight) of a typical row, and of each row given if they differ.
    x_errors: Array | None = None
    own_x_errors: Array | None = None
    # If y has several columns: their names, and the correlations of their noise.
    targets: tuple[str, ...] = ()
    target_correlation: Array | None = None
    version: int = VERSION

    @property
    def predictor(self) -> Predictor:
        fields: Any = {"names": self.names, "bounds": self.box, "start": self.params}
        if is_learner(self.model):
            return Predictions(**fields, has_intercept=False)
        if is_linear(self.model):
            has_intercept = len(self.params) > self.n_columns
            return line_of(self.link, **fields, has_intercept=has_intercept)
        return curve_of(*linked(as_model(self.model), self.jac, self.link), **fields)

    def means(self, X: Any) -> Array:
        """Return the predictions of one target."""
        means = self.predictor.predict(X, self.params)
        return means.clip(*self.y_range) if self.family else means

    def of_target(self, place: int) -> "Result":
        """Return the result for one of several targets, as if it were the only one."""
        alone = self._replace(
            scale=float(self.scale[place]), targets=(), target_correlation=None
        )
        if not is_linear(self.model):
            function = by_position(as_model(self.model).function)
            return alone._replace(
                model=lambda x, *p: np.asarray(function(x, *p))[:, place]
            )
        own = np.split(np.arange(len(self.params)), len(self.targets))[place]
        return alone._replace(
            params=self.params[own],
            names=[self.names[j] for j in own],
            box=(self.box[0][own], self.box[1][own]),
            covariance_factor=self.covariance_factor[own],
        )

    def by_target(self, answer: Callable[["Result"], Any]) -> Array:
        """Return an answer about one target, with a last axis if there are several."""
        if not self.targets:
            return answer(self)
        places = range(len(self.targets))
        return np.stack([answer(self.of_target(j)) for j in places], axis=-1)

    @property
    def y_range(self) -> tuple[float, float]:
        """The least and the greatest value that y can take."""
        least = 0.0 if self.family in ("binomial", "poisson") else -np.inf
        return least, 1.0 if self.family == "binomial" else np.inf

    @property
    def has_errors(self) -> bool:
        return self.dof > 0 or self.is_absolute

    @property
    def holds_shared(self) -> bool:
        """Whether the profile holds parameters that were fitted with other groups."""
        if self.profile is None:
            return False
        return bool((np.equal(*self.profile[3]) & np.less(*self.box)).any())

    @property
    def noise_model(self) -> NoiseModel:
        """The noise of a row of median weight."""
        fields = self.noise_correlation
        return NoiseModel(
            from_builtins(self.noise),
            self.scale,
            distribution=Johnson(*self.distribution),
            correlation=Correlation(*fields) if fields else None,
            typical=self.typical_variance,
            dof=self.dof,
        )

    def t(self, confidence: float) -> float:
        """Return how many standard errors an interval reaches to each side."""
        if self.is_absolute:
            return float(ndtri((1 + confidence) / 2))
        return float(stdtrit(self.dof or np.nan, (1 + confidence) / 2))

    def edge_intervals(self, confidence: float) -> dict[int, Array]:
        """Return the ends for each parameter that is an edge."""
        t = self.t(confidence)
        return {
            j: edge_interval(Scan(*profile), confidence, t)
            for j, *profile in self.edges
        }

    def pvalues(self, ratios: Any) -> Any:
        """Return the two-sided probability of being this many standard errors out."""
        lower = -np.abs(ratios)
        return 2 * (ndtr(lower) if self.is_absolute else stdtr(self.dof, lower))

    def correlation(self) -> Array:
        """Return the correlations of the parameters."""
        directions = self.covariance_factor / self.stderr[:, None]
        matrix, is_fixed = (directions @ directions.T).clip(-1, 1), np.equal(*self.box)
        matrix[is_fixed] = matrix[:, is_fixed] = 0.0
        np.fill_diagonal(matrix, np.where(np.isnan(matrix.diagonal()), np.nan, 1.0))
        return matrix
