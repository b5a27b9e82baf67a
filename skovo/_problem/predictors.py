"""The model of the mean: a line, a built-in curve or a user's function.

A `Predictor` knows its parameters and predicts at any X. Given `Data`, it makes the
`Problem` of fitting them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from skovo._optimize.least_squares.differences import Differences
from skovo._problem.curve import (
    BuiltInProblem,
    CurveOptions,
    CurveProblem,
    FunctionProblem,
)
from skovo._problem.data import Data, Inputs
from skovo._problem.design import Design, build_design, narrowed
from skovo._problem.function import Bound, BoundFormula, BoundFunction
from skovo._problem.linear import LinearProblem
from skovo._problem.link import LINKS
from skovo._problem.problem import Problem
from skovo._problem.reparametrisation import scaled_box
from skovo._problem.sampling import SHAPE_ROWS, thin
from skovo._problem.standardisation import require_representable, unit_of
from skovo._problem.transformed import LinkedProblem
from skovo._utils.arguments import by_place, check_named_box
from skovo._utils.linalg import blocks
from skovo._utils.numerics import zero_non_finite
from skovo._utils.types import Array, Box
from skovo.models._model import Model
from skovo.models._signature import by_position
from skovo.models._traits import CanonicalForm, Traits, as_given

# What NumPy says when scalar code is handed an array.
SCALAR_ONLY = ("converted to Python scalar", "truth value of an array")


@dataclass(frozen=True, kw_only=True)
class Predictor(ABC):
    """A model with the user's bounds, and a start that is NaN where none is given."""

    names: list[str]
    bounds: Box
    start: Array
    # The ridge penalty.
    alpha: float = 0.0
    # The function of the mean that the formula gives.
    link: str = "identity"

    @property
    def traits(self) -> Traits:
        """What is known of the curve beyond its formula."""
        return Traits()

    @property
    def natural_bounds(self) -> Box:
        """The bounds that hold where the user gives none."""
        return check_named_box(None, self.names)

    @property
    def is_free(self) -> Array:
        """The mask of the parameters that the bounds don't fix."""
        return self.bounds[0] < self.bounds[1]

    def relaxed(self) -> "Predictor":
        """Return the model with only its fixed values and its natural bounds."""
        (low, high), (lower, upper) = self.bounds, self.natural_bounds
        lower, upper = np.where(
            low == high, low, [np.minimum(lower, low), np.maximum(upper, high)]
        )
        is_same = np.array_equal((lower, upper), self.bounds)
        return self if is_same else replace(self, bounds=(lower, upper))

    def holding(self, is_held: Array, params: Array) -> "Predictor":
        """Return the model with some parameters fixed, and the rest as its start."""
        lower, upper = np.where(is_held, params, self.bounds)
        return replace(self, bounds=(lower, upper), start=params)

    def reported(self, problem: Problem, theta: Array) -> tuple[Array, CanonicalForm]:
        """Return the parameters, in their canonical form if the bounds allow it."""
        params = problem.coordinates.to_params(theta)
        form = self.traits.form(params)
        if self.allows(turned := form.of(params)):
            return turned, form
        return params, as_given(params)

    def allows(self, params: Array) -> bool:
        """Say whether the parameters meet the bounds."""
        return bool(np.all((self.bounds[0] <= params) & (params <= self.bounds[1])))

    def comparisons(self, problem: Problem, kept: Array) -> int:
        """Return how many ways the curve has to fit a chance pattern in these rows."""
        if not (per_x := self.traits.parts.comparisons_per_x):
            return 1
        return per_x * len(np.unique(problem.columns.column(0)[kept]))

    @abstractmethod
    def problem(self, data: Data) -> Problem:
        """Return the problem of fitting the model to these rows."""

    @abstractmethod
    def predict(self, X: Any, params: Array) -> Array:
        """Return the model's values."""

    @abstractmethod
    def changes(self, X: Any, params: Array, moves: Array) -> Array:
        """Return the Jacobian of the predictions times the matrix ``moves``."""

    @abstractmethod
    def series(self, problem: Problem) -> tuple[Bound, Callable[..., Any] | None]:
        """Return the model and its Jacobian on a problem's rows, in user's units."""

    def stderr(self, X: Any, params: Array, factor: Array) -> Array:
        """Return the delta method's errors of the predictions, from a ``factor``."""
        changes = self.changes(X, params, factor)
        # Their squares might overflow.
        unit = unit_of(zero_non_finite(changes.ravel())) if changes.size else 1.0
        return np.linalg.norm(changes / unit, axis=1) * unit


@dataclass(frozen=True, kw_only=True)
class LinearModel(Predictor):
    """The linear model. Any intercept is its first parameter."""

    has_intercept: bool

    def problem(self, data: Data) -> Problem:
        return self._line(data, narrowed)

    def _line(self, data: Data, finish: Callable[[Design], Design]) -> LinearProblem:
        if len(data.places) < data.inputs.n_rows:
            # A design is made of every row of X.
            rows, places = np.unique(data.places, return_inverse=True)
            inputs = Inputs.of_table(data.inputs.table[rows])
            data = data._replace(inputs=inputs, places=places)
        starts = np.clip(np.nan_to_num(self.start), *self.bounds)[None]
        design = build_design(data, self.has_intercept, *self.bounds, self.alpha)
        has_start = not np.isnan(self.start).all()
        return LinearProblem(data, finish(design), starts[: int(has_start)])

    def holding(self, is_held: Array, params: Array) -> Predictor:
        return replace(super().holding(is_held, params), start=params * np.nan)

    def predict(self, X: Any, params: Array) -> Array:
        return X @ params[1:] + params[0] if self.has_intercept else X @ params

    def changes(self, X: Any, params: Array, moves: Array) -> Array:
        return LinearModel.predict(self, X, moves)

    def stderr(self, X: Any, params: Array, factor: Array) -> Array:
        errors = np.empty(X.shape[0])
        for block in blocks(len(errors), len(factor)):
            errors[block] = super().stderr(X[block], params, factor)
        return errors

    def series(self, problem: Problem) -> tuple[Bound, Callable[..., Any]]:
        ones = np.ones((problem.n_rows, int(self.has_intercept)))
        return BoundFormula(_plane, np.hstack([ones, problem.inputs])), _design


@dataclass(frozen=True, kw_only=True)
class GeneralisedLinear(LinearModel):
    """The linear model of the link of the mean."""

    def problem(self, data: Data) -> Problem:
        ones = np.ones(len(data.y))
        bare = data._replace(y=0 * ones, roots=ones, usual_root=1.0, is_weighted=False)
        return LinkedProblem(data, self._line(bare, lambda one: one), LINKS[self.link])

    def predict(self, X: Any, params: Array) -> Array:
        return LINKS[self.link].mean(super().predict(X, params))

    def changes(self, X: Any, params: Array, moves: Array) -> Array:
        by_link = LINKS[self.link].slope(self.predict(X, params))
        return super().changes(X, params, moves) * by_link[:, None]

    def band(self, X: Any, params: Array, factor: Array) -> Array:
        """Return the means at ± the error that a ``factor`` gives their link."""
        line = line_of("identity", **vars(self))
        errors = line.stderr(X, params, factor) * np.array([[-1], [1]])
        return LINKS[self.link].mean(line.predict(X, params) + errors)

    def series(self, problem: Problem) -> tuple[Bound, Any]:
        plane, link = super().series(problem)[0], LINKS[self.link]
        return plane.of(link.function(_plane)), link.jac(Model(_plane), _design)


@dataclass(frozen=True, kw_only=True)
class Predictions(LinearModel):
    """A fitted scikit-learn regressor, whose predictions stand in the place of X."""

    def predict(self, X: Any, params: Array) -> Array:
        return X[:, 0]

    def stderr(self, X: Any, params: Array, factor: Array) -> Array:
        # Its error is part of the noise, which is that of held-out rows.
        return np.zeros(len(X))


def line_of(link: str, /, **fields: Any) -> LinearModel:
    """Return the linear model, or the generalised one if it has a link."""
    kind = GeneralisedLinear if link in LINKS else LinearModel
    fields["link"] = link
    return kind(**fields)


@dataclass(frozen=True, kw_only=True)
class Curve(Predictor):
    """A `Model`. Its ``function`` and any user's ``jac`` take (x, *params)."""

    model: Model
    function: Callable[..., Any]
    jac: Callable[..., Any] | None = None
    options: CurveOptions = CurveOptions()
    # Whether y is a proportion, so that the curve's plateaus lie between 0 and 1.
    is_proportion: bool = False

    @property
    def traits(self) -> Traits:
        return self.model._traits

    @property
    def natural_bounds(self) -> Box:
        box = check_named_box(self.model.bounds, self.names)
        return with_plateaus_inside(self.traits, box) if self.is_proportion else box

    @property
    def any_jac(self) -> Callable[..., Any] | None:
        """The user's Jacobian function, or else the model's own."""
        return self.jac or (self.model.jac and by_position(self.model.jac))

    @abstractmethod
    def on(self, X: Array) -> Bound:
        """Return the function on the rows of X."""

    @abstractmethod
    def problem_at(self, data: Data, params: Array, may_move: bool) -> CurveProblem:
        """Return a problem that starts at ``params``, and then at any guesses.

        Each parameter follows one θ alone, unless it is anchored and ``may_move``.
        """

    def condensed(self, x: Array, errors: Array, roots: Array) -> tuple[Array, ...]:
        """Return as few rows as give the same differences between sums of squares."""
        return x, errors, roots

    def predict(self, X: Any, params: Array) -> Array:
        return self.on(X).strict(params) if len(X) else np.empty(0)

    def changes(self, X: Any, params: Array, moves: Array) -> Array:
        fitted, is_free = self.predict(X, params), self.is_free
        if not (is_finite := np.isfinite(fitted)).any():
            return np.full((len(X), moves.shape[1]), np.nan)
        if (jac := self.any_jac) is None:
            differences = Differences(self.on(X).many, self.bounds)
            derivatives = differences.jacobian(params, fitted, is_finite)
        else:
            derivatives = self.on(X).derivatives(jac, params)
        changes = derivatives[:, is_free] @ moves[is_free]
        return np.where(np.isnan(fitted)[:, None], np.nan, changes)

    def _completed(self, problem: CurveProblem, given: Array) -> CurveProblem:
        problem.traits, problem.options = self.traits, self.options
        problem.given = ~np.isnan(given[problem.free])
        return problem


@dataclass(frozen=True, kw_only=True)
class BuiltInCurve(Curve):
    """A curve by its name, or a sum of such."""

    def on(self, X: Array) -> BoundFormula:
        return BoundFormula(self.function, X[:, 0])

    def problem(self, data: Data) -> CurveProblem:
        require_representable(self.traits, data.columns.column(0))
        return self._completed(self._guessing(data, self.start, True), self.start)

    def problem_at(self, data: Data, params: Array, may_move: bool) -> CurveProblem:
        problem = self._guessing(data, params * np.nan, may_move)
        theta = problem.coordinates.from_params(params)
        problem.starts = np.vstack([theta, problem.starts])
        return self._completed(problem, params)

    def holding(self, is_held: Array, params: Array) -> Predictor:
        held = super().holding(is_held, params)
        # A single curve has a better grid than one start, which may be far off.
        has_grid = not self.traits.terms and np.isnan(self.start).all()
        return replace(held, start=self.start) if has_grid else held

    def series(self, problem: Problem) -> tuple[Bound, Callable[..., Any] | None]:
        return self.on(problem.inputs), self.any_jac

    def condensed(self, x: Array, errors: Array, roots: Array) -> tuple[Array, ...]:
        # Replicates differ equally from any two curves, so their mean stands for them.
        x, levels = np.unique(x, return_inverse=True)
        weights = (roots / roots.max()) ** 2
        totals = np.bincount(levels, weights)
        means = np.bincount(levels, weights * errors) / totals
        return x, means, np.sqrt(totals) * roots.max()

    def _guessing(self, data: Data, given: Array, may_move: bool) -> BuiltInProblem:
        """Return a problem that starts at the guesses, but for ``given`` values."""
        problem = BuiltInProblem(
            data, self.model, self.function, self.jac, self.bounds, may_move
        )
        scaled, parts, guess = problem.standardisation, self.traits.parts, None
        origins, units = scaled.of_params(self.traits)
        if np.isnan(given).any():
            assert self.model.guess is not None
            x, y = thin(problem.positions, SHAPE_ROWS), thin(data.y, SHAPE_ROWS)
            guess, sides = self.model.guess(x, scaled.y(y)), np.array(self.bounds)
            if (
                parts.is_mirrored
                and np.isfinite(sides[:, np.array(parts.plateaus)]).any()
            ):
                # Bounded plateaus can't swap to make up for a wrong direction.
                signs = np.where(np.arange(len(given)) == parts.steepness, -1, 1)
                guess = np.vstack([guess, guess * signs])
        box = scaled_box(origins, units, self.bounds)
        table = curve_starts((given - origins) / units, guess, self.names, box)
        problem.starts = table[:, problem.free]
        if scaled.anchors:
            # An anchored value that the user gave belongs to the user's x.
            moved = problem.coordinates.from_params(origins + units * table)
            is_moved = np.isin(problem.free, [one.position for one in scaled.anchors])
            is_moved &= ~np.isnan(given[problem.free])
            problem.starts = np.where(
                is_moved & np.isfinite(moved), moved, problem.starts
            )
        return problem


@dataclass(frozen=True, kw_only=True)
class UserFunction(Curve):
    """A user's function, or a sum that holds one, with what its guess has returned."""

    guess: Any = None

    def relaxed(self) -> Predictor:
        # The function may be undefined beyond its bounds.
        return self

    def on(self, X: Array) -> BoundFunction:
        return BoundFunction(self.function, *Inputs.of_table(X))

    def problem(self, data: Data) -> CurveProblem:
        is_given = ~np.isnan(self.start)
        starts = curve_starts(self.start, self.guess, self.names, self.bounds)
        problem = self._starting_at(data, starts[:1] if is_given.all() else starts)
        if problem.y_unit != 1 and self.model.guess is None and not is_given.all():
            # A start of 1 is no use to an amplitude if y is of an extreme size.
            linear = problem.free[problem.with_linear(problem.starts).linear]
            is_scaled = np.isin(np.arange(len(is_given)), linear) & ~is_given
            starts = starts * np.where(is_scaled, problem.y_unit, 1)
            problem = self._starting_at(data, np.clip(starts, *self.bounds))
        _try_out(problem.function)
        return problem

    def problem_at(self, data: Data, params: Array, may_move: bool) -> CurveProblem:
        return replace(self, start=params)._starting_at(data, params[None])

    def series(self, problem: Any) -> tuple[Bound, Callable[..., Any] | None]:
        return problem.function, self.any_jac

    def _starting_at(self, data: Data, starts: Array) -> CurveProblem:
        function = BoundFunction(
            self.function, *data.inputs, data.places, width=data.width
        )
        problem = FunctionProblem(data, function, self.any_jac, self.bounds, starts)
        return self._completed(problem, self.start)


def with_plateaus_inside(traits: Traits, box: Box) -> Box:
    """Return the box with any plateaus between 0 and 1."""
    lower, upper = sides = np.array(box)
    plateaus = [j for j in traits.parts.plateaus if j is not None]
    sides[:, plateaus] = sides[:, plateaus].clip(0, 1)
    return lower, upper


def curve_of(model: Model, jac: Any, guess: Any = None, **fields: Any) -> Curve:
    """Return the predictor of a Model. ``fields`` are those of any `Curve`."""
    fields = {"function": by_position(model.function), **fields}
    fields |= {"model": model, "jac": jac and by_position(jac)}
    if model._traits.is_built_in:
        return BuiltInCurve(**fields)
    return UserFunction(guess=guess, **fields)


def curve_starts(given: Array, guess: Any, names: list[str], box: Box) -> Array:
    """Return one row a start: the user's values, then the guess, then ones."""
    lower, upper = box
    # A start on a bound often switches the curve off, so move well inside.
    above, below = lower + np.fmax(abs(lower), 1), upper - np.fmax(abs(upper), 1)
    inside = np.where(np.isinf(upper), above, (lower + upper) / 2)
    inside = np.where(np.isinf(lower), below, inside)
    table = np.where((lower < 1) & (upper > 1), 1.0, inside)[None]
    if isinstance(guess, Mapping):
        for j, value in by_place("guess", guess, names).items():
            table[0, j] = value
    elif guess is not None:
        guessed = np.atleast_2d(np.asarray(guess, dtype=float))
        if guessed.ndim != 2 or guessed.shape[1] != len(names):
            raise ValueError(
                f"The model's `guess` returned shape {np.shape(guess)}. Return a "
                f"value for each of {names}, or rows of them."
            )
        table = np.where(np.isfinite(guessed), guessed, table)
    return np.clip(np.where(np.isnan(given), table, given), lower, upper)


def _try_out(function: BoundFunction) -> None:
    """Call the curve once, so that its faults show before any long work."""
    try:
        function.try_out()
    except IndexError as error:
        raise IndexError(
            f"{error}. `model` was given an x of shape {np.shape(function.x)}. An "
            "estimator passes a plain array, and a single column of X as a vector."
        ) from error
    except (TypeError, ValueError) as error:
        if not any(sign in str(error) for sign in SCALAR_ONLY):
            raise
        raise ValueError(
            f"`model` is not vectorised: given all of x at once, it raised {error!r}. "
            "Use NumPy functions such as np.exp and np.where in place of `math` and "
            "`if`, or wrap the call in np.vectorize."
        ) from error


def _plane(design: Array, *coefficients: float) -> Array:
    return design @ coefficients


def _design(design: Array, *coefficients: float) -> Array:
    return design
