"""Bind a curve to its rows, in a frame, and find its starts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from skovo._inputs.parameters import curve_starts
from skovo._problem.curve import DEFAULT_OPTIONS, CurveOptions, CurveProblem
from skovo._problem.formula import Formula, formula_of
from skovo._problem.frame import curve_frame, require_representable
from skovo._problem.function import BoundFunction
from skovo._problem.observations import Columns, Observations
from skovo._problem.sampling import SHAPE_ROWS, thin
from skovo._typing import Array, Box
from skovo.models import Model
from skovo.models._signature import by_position


def bind_to_columns(model: Model, X: Array) -> BoundFunction:
    """Return the curve on the rows of X. It gets a single column as a vector."""
    x = X[:, 0] if X.shape[1] == 1 else X
    return BoundFunction(
        by_position(model.function),
        x,
        len(X),
        x,
        0,
        is_trusted=model._traits.is_built_in,
    )


def columns_of(function: BoundFunction) -> Columns:
    """Return the x of a function's rows as columns, if an axis of it runs over them."""
    rows = np.arange(function.n_rows) if function.rows is None else function.rows
    if function.axis is None:
        return Columns(np.empty((function.n_rows, 0)), rows)
    x = np.moveaxis(function.numbers, function.axis, 0)
    return Columns(x.reshape(function.n_rows, -1), rows)


def curve_problem(
    model: Model,
    function: BoundFunction,
    jac: Callable[..., Any] | None,
    data: Observations,
    bounds: Box,
    starts: Array,
    is_given: Array,
    options: CurveOptions = DEFAULT_OPTIONS,
) -> CurveProblem:
    """Return the problem of fitting ``function``, which is ``model`` bound to x.

    ``starts`` are parameters, of which the user chose those in ``is_given``. A built-in
    curve takes one row of them, and guesses the others itself.
    """
    traits, given = model._traits, is_given[bounds[0] < bounds[1]]
    slopes = jac or model.jac

    def starting_at(params: Array) -> CurveProblem:
        formula = formula_of(
            function, slopes and by_position(slopes), traits, frame, bounds, params[0]
        )
        thetas = formula.coordinates.from_params(params)
        return CurveProblem(formula, data, thetas, given, options)

    with np.errstate(all="ignore"):
        require_representable(traits, function.numbers)
        frame = curve_frame(traits, function.numbers, data.y, bounds)
        if traits.is_built_in:
            formula = formula_of(function, model.jac, traits, frame, bounds, None)
            thetas = _built_in_starts(model, formula, data.y, starts)
            return CurveProblem(formula, data, thetas, given, options)
        problem = starting_at(starts[:1] if is_given.all() else starts)
        if frame.y_unit == 1 or model.guess or is_given.all():
            return problem
        # A start of 1 is no use to an amplitude if y is of an extreme size.
        linear = problem.formula.free[problem.with_linear(problem.starts).linear]
        is_scaled = np.isin(np.arange(len(is_given)), linear) & ~is_given
        return starting_at(
            np.clip(starts * np.where(is_scaled, frame.y_unit, 1), *bounds)
        )


def problem_at(
    model: Model,
    function: BoundFunction,
    data: Observations,
    bounds: Box,
    params: Array,
    may_move: bool,
) -> CurveProblem:
    """Return a problem that starts at ``params``, and then at a built-in's guesses.

    Each parameter follows one θ alone, unless it is anchored and ``may_move``.
    """
    frame = curve_frame(model._traits, function.numbers, data.y, bounds, may_move)
    formula = formula_of(function, model.jac, model._traits, frame, bounds, params)
    theta = formula.coordinates.from_params(params)
    thetas = theta[None]
    if model._traits.is_built_in:
        guesses = _built_in_starts(model, formula, data.y, np.full(len(params), np.nan))
        thetas = np.vstack([theta, guesses])
    return CurveProblem(formula, data, thetas, np.ones(len(theta), dtype=bool))


def _built_in_starts(model: Model, formula: Formula, y: Array, given: Array) -> Array:
    """Return the guess as values of θ, with the ``given`` parameters where not NaN."""
    frame, coordinates, guess = formula.frame, formula.coordinates, None
    scaling = frame.scaling(formula.traits)
    if np.isnan(given).any():
        assert model.guess is not None
        guess = model.guess(
            thin(formula.function.x, SHAPE_ROWS), frame.y(thin(y, SHAPE_ROWS))
        )
        parts = formula.traits.parts
        sides = np.array([coordinates.lower, coordinates.upper])
        if parts.is_mirrored and np.isfinite(sides[:, np.array(parts.plateaus)]).any():
            # Bounded plateaus can't swap to make up for a wrong direction.
            signs = np.where(np.arange(len(given)) == parts.steepness, -1, 1)
            guess = np.vstack([guess, guess * signs])
    box = scaling.box((coordinates.lower, coordinates.upper))
    table = curve_starts(scaling.of(given), guess, [""] * len(given), box)
    thetas = table[:, formula.free]
    if frame.anchors:
        # An anchored value that the user gave belongs to the user's x.
        moved = coordinates.from_params(scaling.origins + scaling.units * table)
        is_moved = np.isin(
            formula.free, [a.position for a in frame.anchors]
        ) & ~np.isnan(given[formula.free])
        thetas = np.where(is_moved & np.isfinite(moved), moved, thetas)
    return thetas
