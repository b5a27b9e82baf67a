"""Restate a solution in the user's parameters, units and rows."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from skovo._fit.reweighting import named_variance
from skovo._fit.stages import Solution
from skovo._inference.covariance import assess, known_scale
from skovo._inference.edges import with_edge_errors
from skovo._noise.counts import Counts
from skovo._noise.model import NoiseModel
from skovo._noise.variance import in_units, to_builtins, variances
from skovo._optimize.least_squares.marquardt import RANK_TOLERANCE
from skovo._problem.data import Data
from skovo._problem.fingerprint import column_sums
from skovo._problem.problem import Problem
from skovo._result.notes import MOST_ROWS_NAMED, ON_FLAGS, notes_on
from skovo._result.response import response_pvalue
from skovo._result.result import SPARE, Result
from skovo._result.spare import spare_amplitudes
from skovo._utils.linalg import column_lengths, split_directions, unit_rows
from skovo._utils.types import Array
from skovo.models._traits import CanonicalForm

# A fit may have stopped anywhere along a direction this much weaker than others.
FLAT_VALLEY = 1e-3


def result_of(solution: Solution, model: Any, jac: Any = None) -> Result:
    """Return the result. ``model`` and ``jac`` are the arguments that the user gave."""
    predictor, data, problem = solution.model, solution.data, solution.problem
    uncertainty, noise = solution.uncertainty, solution.uncertainty.noise
    params, form = predictor.reported(problem, solution.theta)
    _require_representable(problem, solution.theta)
    box = predictor.bounds if solution.sharing is None else solution.sharing.bounds
    factor, is_unidentified = with_edge_errors(uncertainty)
    factor, is_fixed = form.turn(factor), box[0] == box[1]
    is_unidentified, places = (
        form.reorder(is_unidentified),
        form.reorder(np.arange(len(params))),
    )
    is_unidentified[problem.unidentified] = True
    covariance, stderr = factor @ factor.T, np.hypot.reduce(np.abs(factor), axis=1)
    covariance[is_unidentified] = covariance[:, is_unidentified] = np.nan
    covariance[is_fixed] = covariance[:, is_fixed] = 0.0
    stderr[is_fixed | is_unidentified] = np.nan
    masks = {
        "fixed": is_fixed,
        SPARE: _is_spare(solution, form, params / stderr),
        "not identified": is_unidentified,
        "at a bound": ~is_fixed & (params == box).any(axis=0),
        "at a limit": _is_at_limit(solution, form),
    }
    outlier_mask = data.outlier_mask(solution.inliers)
    named = np.flatnonzero(outlier_mask)[:MOST_ROWS_NAMED]
    result = Result(
        params=params,
        names=predictor.names,
        n_columns=problem.n_columns,
        covariance=covariance,
        stderr=stderr,
        scale=noise.scale * (problem.unit / data.usual_root),
        outlier_mask=outlier_mask,
        notes={},
        alpha=predictor.alpha,
        solver=_solver_result(solution),
        order=int(solution.order),
        is_proved=bool(solution.is_proved),
        model=model,
        jac=jac,
        box=box,
        root_weight=data.usual_root,
        fingerprint=data.fingerprint,
        noise=to_builtins(in_units(noise.variance, problem.y_unit)),
        typical_variance=noise.typical,
        covariance_factor=factor,
        dof=noise.dof,
        n_rows=problem.n_rows,
        is_auto=solution.trimming.is_auto,
        is_weighted=data.is_weighted,
        converged=bool(solution.raw.success and not solution.failures),
        flagged_labels=None
        if data.labels is None
        else list(map(str, data.labels[named])),
        remarks=tuple(np.select(list(masks.values()), list(masks), "").tolist()),
        chi2=(_reduced_chi2(solution), solution.fit.dof),
        is_absolute=uncertainty.is_absolute,
        distribution=tuple(noise.distribution),
        noise_correlation=tuple(noise.correlation) if noise.correlation else None,
        link=predictor.link,
        family=solution.settings.noise if solution.is_weighted else "",
        is_discrete=Counts.of(problem, solution.settings.noise) is not None,
        edges=tuple(
            (j, *uncertainty.edges[place])
            for j, place in enumerate(places)
            if place in uncertainty.edges
        ),
    )
    if (joint := uncertainty.noise_factor) is not None:
        sds, directions = np.hypot.reduce(joint, axis=1), unit_rows(joint)
        result = result._replace(
            scale=result.scale * sds,
            chi2=((noise.scale * sds) ** 2, noise.dof),
            targets=data.targets,
            target_correlation=directions @ directions.T,
        )
    return result._replace(notes=notes_on(solution, result, masks))


def for_later_questions(result: Result, solution: Solution) -> Result:
    """Add what an estimator's methods need of the rows, which it doesn't keep."""
    return result._replace(
        x_range=_x_range(solution.problem, solution.inliers),
        profile=_profile_design(solution, result),
        response_pvalue=response_pvalue(solution),
        x_sums=column_sums(solution.data.inputs.table),
        leverage_factor=_leverage_factor(solution),
        **_x_errors(solution.data),
    )


def _x_errors(data: Data) -> dict[str, Any]:
    if data.x_errors is None:
        return {}
    sds = data.x_errors / data.roots[:, None]
    typical = np.median(sds, axis=0)
    if np.allclose(sds, typical, atol=0):
        return {"x_errors": typical}
    own = np.tile(typical, (data.n_given, 1))
    own[data.rows] = sds
    return {"x_errors": typical, "own_x_errors": own}


def learned_result(solution: Solution, regressor: Any, predictions: Array) -> Result:
    """Return the result of a cross-fit, given the final regressor's ``predictions``."""
    result, data, none = result_of(solution, regressor), solution.data, np.empty(0)
    held_out = np.full(data.n_given, np.nan)
    held_out[data.rows] = data.columns.column(0)
    return result._replace(
        params=none,
        names=[],
        stderr=none,
        covariance=np.empty((0, 0)),
        covariance_factor=np.empty((0, 0)),
        box=(none, none),
        remarks=(),
        # The constant that the test allowed for is no part of the predictions.
        scale=float(np.hypot(result.scale, result.params[0])),
        dof=solution.fit.dof,
        notes={code: result.notes[code] for code in ON_FLAGS if code in result.notes},
        chi2=None,
        x_sums=column_sums(predictions),
        held_out=held_out,
    )


def _is_spare(solution: Solution, form: CanonicalForm, ratios: Array) -> Array:
    """Mark the amplitudes of spare parts, given each parameter over its error."""
    as_fitted = np.empty(len(ratios))
    as_fitted[form.reorder(np.arange(len(ratios)))] = ratios
    return form.reorder(spare_amplitudes(solution, as_fitted))


def _is_at_limit(solution: Solution, form: CanonicalForm) -> Array:
    problem, sharing = solution.problem, solution.sharing
    own = form.reorder(
        problem.coordinates.matrix @ problem.at_limit(solution.theta) != 0
    )
    return own if sharing is None else own | sharing.at_limit


def _reduced_chi2(solution: Solution) -> float:
    """Return Σ w r² over the kept rows, per degree of freedom, in the user's units."""
    problem, fit = solution.problem, solution.fit
    variance, rss = named_variance(problem, fit, solution.settings.noise), fit.rss
    if not solution.settings.refit:
        squares = problem.residuals(solution.theta) ** 2
        rss = (squares / variances(problem, fit.theta, variance))[fit.mask].sum()
    if fit.dof < 1:
        return np.nan
    return float(np.square(np.sqrt(rss / fit.dof) / known_scale(problem, variance)))


def _require_representable(problem: Problem, theta: Array) -> None:
    """Refuse a fit whose parameters overflow or vanish in the user's units."""
    params = problem.coordinates.to_params(theta)
    if not np.isfinite([*params, *problem.coordinates.from_params(params)]).all():
        raise ValueError(
            "The fitted parameters are too large or too small for float64 in these "
            "units. Subtract the first x from all if x has an offset, or rescale x and "
            "y."
        )


def squared_units(values: Any, problem: Problem) -> Any:
    """Return values of the size of a squared residual in the user's units."""
    return np.multiply(values, problem.unit) * problem.unit


def _solver_result(solution: Solution) -> OptimizeResult:
    """Return the solver's result in terms of the parameters and the rows given."""
    problem, result = solution.ranked, solution.raw
    restated = OptimizeResult(result)
    restated.x, form = solution.model.reported(problem, result.x)
    active = solution.data.rows[result.active]
    rising = np.argsort(active)
    restated.active, restated.multipliers = active[rising], result.multipliers[rising]
    restated.fun, restated.delta = (
        float(squared_units(result[key], problem)) for key in ("fun", "delta")
    )
    sides = np.array([result.lower_multipliers, result.upper_multipliers])
    sides = squared_units(sides @ problem.coordinates.inverse_at(result.x), problem)
    restated.optimality = float(squared_units(problem.optimality(result), problem))
    sides = form.reorder(sides.T).T
    # Negating a parameter exchanges its two sides.
    sides = np.where(form.matrix.sum(axis=1) < 0, sides[::-1], sides)
    restated.lower_multipliers, restated.upper_multipliers = sides
    return restated


def _leverage_factor(solution: Solution) -> Array | None:
    problem, uncertainty = solution.problem, solution.uncertainty
    if not problem.is_linear or uncertainty.noise.is_plain or solution.is_weighted:
        return None
    plain = assess(problem, solution.theta, uncertainty.reference, NoiseModel())
    return plain.cov_factor * (solution.data.usual_root / problem.unit)


def _x_range(problem: Problem, kept: Array) -> tuple[float, float] | None:
    if problem.n_columns != 1:
        return None
    # Marking the rows of X is quicker than gathering its values.
    (X, rows), is_kept = problem.columns, np.zeros(len(problem.columns.X), dtype=bool)
    is_kept[rows] = kept
    x = X[:, 0].compress(is_kept)
    return float(x.min()), float(x.max())


def _profile_design(solution: Solution, result: Result) -> tuple[Array, ...] | None:
    problem, uncertainty = solution.problem, solution.uncertainty
    reference, parts = uncertainty.reference, solution.model.traits.parts
    if (sample := problem.profile_sample(reference)) is None:
        return None
    x, rows, factors = sample
    derivatives = np.nan_to_num(reference.jacobian[rows]) * factors[:, None]
    lengths = column_lengths(derivatives)
    cov_factor = split_directions(derivatives, RANK_TOLERANCE, lengths)[0]
    matrix = problem.coordinates.matrix_at(solution.theta)
    form = solution.model.reported(problem, solution.theta)[1]
    noise = result.stderr / form.reorder(
        np.hypot.reduce(matrix @ cov_factor, axis=1, initial=0)
    )
    known = uncertainty.noise.scale / np.sqrt(uncertainty.noise.typical)
    plain = np.sqrt(reference.rss / max(reference.dof, 1))
    noise[~np.isfinite(noise)] = known if result.is_absolute else plain

    box, edges = np.array(solution.model.bounds), [j for j, _, _ in result.edges]
    # Edges have profiles of their own, and hardly affect those of the others.
    box[:, edges] = result.params[edges]
    if parts.is_mirrored and "no_response" not in result.notes:
        # Beyond a slope of 0 lie the same curves again, with top and bottom swapped.
        j = parts.steepness
        box[:, j] = box[:, j].clip(
            *((0, np.inf) if result.params[j] > 0 else (-np.inf, 0))
        )
    # The fit must be least squares on the sample too, in the variables that are free.
    is_free = (problem.lower < reference.theta) & (reference.theta < problem.upper)
    basis, errors = (derivatives / lengths)[:, is_free], -reference.residuals[rows]
    errors -= basis @ np.linalg.lstsq(basis, errors, rcond=FLAT_VALLEY)[0]
    roots = uncertainty.roots[rows] * factors
    return x, roots, noise * problem.y_unit, box, errors / roots * problem.y_unit
