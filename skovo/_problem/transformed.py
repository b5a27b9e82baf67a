"""Problems whose every row is a function of that row in another problem.

One turns a linear model into a generalised one (Nelder and Wedderburn, 1972). The other
has deviance residuals, so that least squares on it is maximum likelihood, and its loss
is half the deviance.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from scipy.special import xlog1py

from skovo._problem.data import Data
from skovo._problem.layout import LinearLayout
from skovo._problem.linear import LinearProblem
from skovo._problem.link import Link
from skovo._problem.problem import Problem
from skovo._problem.wrapper import Wrapper
from skovo._utils.numerics import EPS, zero_non_finite
from skovo._utils.types import Array

# Below this fraction of y, a mean's deviance residual goes on as a straight line.
LEAST_MEAN = 1e-12
# The deviance residual of a row whose sign rules out any mean.
WRONG_SIGN = 1e3
# A deviance residual this near its Pearson residual is that, and has its slope.
NEAR = 1e-6
# A fraction of the residual of one count, at which a row of 0 is as good as fitted.
NEGLIGIBLE = 0.05


class Transformed(Wrapper):
    """The predictions are `_transform` of the ``inner`` problem's."""

    def __init__(self, inner: Problem) -> None:
        super().__init__(inner)
        # Rows for the penalty, if it is written after those of the data.
        self.appended = np.empty((0, self.n_free))

    @abstractmethod
    def _transform(self, values: Array) -> tuple[Array, Array]:
        """Return the predictions, and their derivatives in the inner ones."""

    def predictions(self, theta: Array) -> Array:
        values = self._transform(self.inner.predictions(theta))[0]
        return np.concatenate([values, theta @ self.appended.T], axis=-1)

    def jacobian(self, theta: Array, rows: Array) -> Array:
        derivatives = self._transform(self.inner.predictions(theta))[1]
        matrix = self.inner.jacobian(theta, rows[rows < len(derivatives)])
        return np.vstack([matrix * derivatives[:, None], self.appended])

    def derivatives(self, thetas: Array, values: Array, variables: Array) -> Array:
        values = self.inner.predictions(thetas)
        own = self.inner.derivatives(thetas, values, variables)
        own = zero_non_finite(own * self._transform(values)[1][:, None])
        appended = np.tile(self.appended.T[variables], (len(thetas), 1, 1))
        return np.concatenate([own, appended], axis=-1)

    def with_penalty_as_rows(self, weights: Array) -> tuple[Problem, Array]:
        if self.penalty is None:
            return self, weights
        twin, count = self.uncached_copy(), len(self.penalty)
        twin.appended, twin.penalty = self.penalty_rows, None
        twin.target = np.append(self.target, np.zeros(count))
        return twin, np.hstack([weights, np.ones((len(weights), count), weights.dtype)])


class LinkedProblem(Transformed):
    """Residuals √w (mean − y), where the link of the mean is linear in θ.

    The ``line`` has a y of 0 and no weights, so its residuals are that link.
    """

    inner: LinearProblem
    has_link = True

    def __init__(self, data: Data, line: LinearProblem, link: Link) -> None:
        super().__init__(line)
        self.link, self.y, self.roots, self.unit = link, data.y, data.roots, 1.0
        self.target = self.y * self.roots

    def _transform(self, values: Array) -> tuple[Array, Array]:
        means = self.link.mean(values - self.inner.target)
        return self.roots * means, self.roots * self.link.slope(means)

    @cached_property
    def layout(self) -> LinearLayout:
        features = self.inner.layout.features
        return LinearLayout(self.inner.matrix, features, self.target, self.majority)

    def on_link_scale(self) -> LinearProblem:
        """Return the problem of a line through the link of y, for starts."""
        line = self.inner.reweighted(np.ones(self.n_rows), -self.link.of_data(self.y))
        if line.penalty is not None:
            line.penalty = line.penalty / np.median(self.roots)
        return line.with_clean_fraction(self.clean_fraction)


class DevianceProblem(Transformed):
    """The signed root of each row's deviance, under a named noise."""

    def __init__(self, inner: Problem, noise: str) -> None:
        super().__init__(inner)
        self.noise, self.target = noise, np.zeros(inner.n_rows)
        power = {"proportional": 2, "poisson": 1}.get(noise, 0)
        self.unit = inner.unit / inner.y_unit ** (power / 2)
        self.sign = -1.0 if np.sign(inner.y).sum() < 0 and power == 2 else 1.0
        if inner.is_linear and inner.penalty is not None:
            # In the refit, that penalty is as strong as beside a row of usual weight.
            sizes = np.abs(inner.y[inner.y != 0])
            self.penalty = inner.penalty / np.exp(np.log(sizes).mean() * power / 2)

    def _transform(self, values: Array) -> tuple[Array, Array]:
        inner = self.inner
        means = inner.y + (values - inner.target) / inner.roots
        residuals, derivatives = deviance_residuals(
            self.noise, self.sign * inner.y, self.sign * means
        )
        return self.roots * residuals, self.sign * derivatives * (
            self.roots / inner.roots
        )

    @cached_property
    def least_residual(self) -> float:
        return float(np.sqrt(EPS) * NEAR * np.median(self.roots))

    def rounding_error(self, theta: Array, jacobian: Array, rows: Array) -> float:
        return max(super().rounding_error(theta, jacobian, rows), self._negligible)

    @cached_property
    def _negligible(self) -> float:
        """A residual to stop at, where the order value nears 0 only at infinity."""
        is_at_end = (self.y == 0) | ((self.y == 1) & (self.noise == "binomial"))
        if is_at_end.sum() < self.majority or not self.y.any():
            return 0.0
        return NEGLIGIBLE * float(np.sqrt(self.y * self.roots**2)[self.y > 0].min())

    def noise_floor(self, theta: Array, jacobian: Array, rows: Array) -> float:
        return self.rounding_error(theta, jacobian, rows) + self.least_residual


def deviance_residuals(noise: str, y: Array, means: Array) -> tuple[Array, Array]:
    """Return sign(mean − y) √deviance for a weight of 1, and its slope in the mean."""
    is_possible = y > 0 if noise == "proportional" else y >= 0
    top = 1 - 4 * EPS if noise == "binomial" else np.inf
    inside = np.clip(means, np.maximum(LEAST_MEAN * y, 1e-300), top)
    gaps = inside - y
    if noise == "proportional":
        halves, sds = -gaps / inside - np.log1p(-gaps / inside), inside
    else:
        halves, sds = xlog1py(y, -gaps / inside) + gaps, np.sqrt(inside)
    if noise == "binomial":
        halves += xlog1py(1 - y, gaps / (1 - inside)) - gaps
        sds *= np.sqrt(1 - inside)
    pearson = gaps / sds
    is_near = np.abs(gaps) <= NEAR * np.minimum(inside, top - inside)
    residuals = np.where(is_near, pearson, np.copysign(np.sqrt(2 * abs(halves)), gaps))
    derivatives = np.where(is_near, 1.0, pearson / residuals) / sds
    # A mean beyond the end at which y lies fits it exactly.
    is_passed = ((means < inside) & (y == 0)) | ((means > inside) & (y >= top))
    derivatives = np.where(is_passed | ~is_possible, 0.0, derivatives)
    residuals = residuals + derivatives * (means - inside)
    return np.where(is_possible, residuals, WRONG_SIGN), derivatives
