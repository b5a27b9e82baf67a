"""What a fitted estimator keeps beside its public attributes.

It is stored as a dict of arrays and built-in types, so that a pickle names no private
class. A change to its fields needs a new `VERSION` and a step in `migration`.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from skovo._fitting.stages import Solution
from skovo._inference.covariance import assess
from skovo._inputs.problems import Task
from skovo._least_squares.accurate import RANK_TOLERANCE
from skovo._least_squares.algebra import column_lengths, split_directions
from skovo._noise.correlation import Correlation
from skovo._noise.distribution import Johnson
from skovo._noise.model import NoiseModel
from skovo._noise.variance import from_builtins, in_units, to_builtins
from skovo._problem.problem import Problem
from skovo._report.notes import MOST_ROWS_NAMED
from skovo._report.outcome import Parameters
from skovo._report.response import response_pvalue
from skovo._typing import Array

VERSION = 7
SPARE = "not needed"


class Record(NamedTuple):
    """The numbers behind predictions, intervals and the summary."""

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
    # error, and the box in which to look.
    profile: tuple[Array, ...] | None = None
    # The facts and the table of a fit that was stored as text, in format 1.
    printed: dict[str, Any] | None = None
    # The reduced χ² and its degrees of freedom; None in a fit stored before format 4.
    chi2: tuple[float, int] | None = None
    # Whether the weights were taken as 1 / σ², so that the noise is known.
    is_absolute: bool = False
    # The chance that a built-in curve would beat a flat line so well on noise alone.
    response_pvalue: float | None = None
    # The `column_sums` of X; None before format 6, when y alone stood for the data.
    x_sums: Array | None = None
    # The fields of the noise's distribution, and of any correlation.
    distribution: tuple[float, ...] = tuple(Johnson())
    noise_correlation: tuple[Any, ...] | None = None
    # For the linear model, a factor of (XᵀWX)⁻¹ if the covariance is not its multiple.
    leverage_factor: Array | None = None
    version: int = VERSION

    @property
    def has_errors(self) -> bool:
        return self.dof > 0 or self.is_absolute

    @property
    def holds_shared(self) -> bool:
        """Whether the profile holds parameters that were fitted with other groups."""
        if self.profile is None:
            return False
        return bool((np.equal(*self.profile[3]) & np.less(*self.box)).any())

    def noise_model(self, scale: float) -> NoiseModel:
        """Return the noise of a row of median weight, whose ``scale`` is public."""
        return NoiseModel(
            from_builtins(self.noise),
            scale,
            distribution=Johnson(*self.distribution),
            correlation=Correlation(*self.noise_correlation)
            if self.noise_correlation
            else None,
            typical=self.typical_variance,
            dof=self.dof,
        )

    def t(self, confidence: float) -> float:
        """Return how many standard errors an interval reaches to each side."""
        if self.is_absolute:
            return float(ndtri((1 + confidence) / 2))
        return (
            float(stdtrit(self.dof, (1 + confidence) / 2)) if self.dof > 0 else np.nan
        )

    def pvalues(self, ratios: Any) -> Any:
        """Return the two-sided chance of being this many standard errors out."""
        lower = -np.abs(ratios)
        return 2 * (ndtr(lower) if self.is_absolute else stdtr(self.dof, lower))

    def correlation(self, stderr: Array) -> Array:
        """Return the correlations of the parameters, which have these errors."""
        with np.errstate(all="ignore"):
            directions = self.covariance_factor / stderr[:, None]
        matrix, is_fixed = (directions @ directions.T).clip(-1, 1), np.equal(*self.box)
        matrix[is_fixed] = matrix[:, is_fixed] = 0.0
        np.fill_diagonal(matrix, np.where(np.isnan(matrix.diagonal()), np.nan, 1.0))
        return matrix


def record_of(
    estimator: Any, task: Task, solution: Solution, estimate: Parameters, index: Any
) -> Record:
    """Return the record of a fit. ``index`` holds the labels of the rows, if any."""
    problem, response, uncertainty = task.problem, task.response, solution.uncertainty
    noise = uncertainty.noise
    flagged = np.flatnonzero(estimator.outlier_mask_)[:MOST_ROWS_NAMED]
    masks = {
        "fixed": estimate.is_fixed,
        SPARE: estimate.is_spare,
        "not identified": estimate.is_open,
        "at a bound": estimate.at_bound,
        "at a limit": estimate.at_limit,
    }
    remarks = np.select(list(masks.values()), list(masks), "")
    return Record(
        model=estimator.model,
        jac=estimator.jac,
        box=task.given_bounds,
        root_weight=response.median_root_weight(),
        fingerprint=response.fingerprint,
        noise=to_builtins(in_units(noise.variance, problem.y_unit)),
        typical_variance=noise.typical,
        covariance_factor=estimate.factor,
        dof=noise.dof,
        n_rows=problem.n_rows,
        is_auto=isinstance(estimator.n_outliers, str),
        is_weighted=response.root_weights is not None,
        converged=bool(
            solution.result.success
            and solution.refit_converged
            and solution.verdict.is_settled
            and not solution.is_blocked
        ),
        flagged_labels=None if index is None else list(map(str, index[flagged])),
        remarks=tuple(remarks.tolist()),
        x_range=_x_range(problem, solution.inliers),
        profile=_profile_design(task, solution, estimate, estimator.notes_),
        chi2=(solution.reduced_chi2, solution.dof),
        is_absolute=uncertainty.is_absolute,
        response_pvalue=response_pvalue(task, solution),
        x_sums=response.x_sums,
        distribution=tuple(noise.distribution),
        noise_correlation=tuple(noise.correlation) if noise.correlation else None,
        leverage_factor=_leverage_factor(task, solution),
    )


def _leverage_factor(task: Task, solution: Solution) -> Array | None:
    problem, noise = task.problem, solution.uncertainty.noise
    if problem.has_local_minima or noise.is_plain or solution.is_weighted:
        return None
    plain = assess(
        problem, solution.theta, solution.uncertainty.reference, NoiseModel()
    )
    return plain.root * (task.response.median_root_weight() / problem.unit)


def _x_range(problem: Problem, kept: Array) -> tuple[float, float] | None:
    if problem.n_columns != 1:
        return None
    # Marking the rows of X is quicker than gathering its values.
    (X, rows), is_kept = problem.columns, np.zeros(len(problem.columns.X), dtype=bool)
    is_kept[rows] = kept
    x = X[:, 0].compress(is_kept)
    return float(x.min()), float(x.max())


def _profile_design(
    task: Task, solution: Solution, estimate: Parameters, notes: dict[str, str]
) -> tuple[Array, ...] | None:
    problem, reference = task.problem, solution.uncertainty.reference
    sample = problem.profile_sample(reference)
    if sample is None:
        return None
    x, rows, factors = sample
    slopes = np.nan_to_num(reference.jacobian[rows]) * factors[:, None]
    root = split_directions(slopes, RANK_TOLERANCE, column_lengths(slopes))[0]
    matrix = problem.coordinates.matrix_at(solution.theta)
    unit_errors = np.hypot.reduce(matrix @ root, axis=1, initial=0)
    roots = np.broadcast_to(solution.uncertainty.root_weights, problem.n_rows)
    with np.errstate(all="ignore"):
        noise = estimate.stderr / estimate.form.reorder(unit_errors)
    usual = solution.uncertainty.noise.scale / np.sqrt(
        solution.uncertainty.noise.typical
    )
    plain = np.sqrt(reference.rss / max(reference.dof, 1))
    noise[~np.isfinite(noise)] = usual if solution.uncertainty.is_absolute else plain
    box = np.array(task.bounds)
    if task.traits.parts.is_mirrored and "no_response" not in notes:
        # Beyond a slope of 0 lie the same curves again, with top and bottom swapped.
        j = task.traits.parts.steepness
        side = (0.0, np.inf) if estimate.params[j] > 0 else (-np.inf, 0.0)
        box[:, j] = box[:, j].clip(*side)
    return x, roots[rows] * factors, noise * problem.y_unit, box
