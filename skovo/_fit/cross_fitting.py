"""Trim around any regressor, judging each row by a fit that has not seen it.

A flexible regressor that is trained on many bad rows is wrong everywhere, so a robust
line names the first suspects. The regressor is then cross-fitted without them, and the
outlier test compares y with its predictions, until the rows that it learns from are
those that pass.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from skovo._fit.reweighting import NAMED
from skovo._fit.robust_fit import robust_fit
from skovo._fit.settings import Settings
from skovo._fit.stages import Solution
from skovo._optimize.local import LocalSolver
from skovo._problem.copies import original_rows
from skovo._problem.data import Data, Inputs
from skovo._problem.predictors import LinearModel
from skovo._utils.parallel import Workers
from skovo._utils.ranks import closest_rows
from skovo._utils.types import Array

# The folds of the round on all rows and of each later one: with the last fit, 15 fits.
FIRST_FOLDS, LATER_FOLDS = 3, (3, 4, 4)
# Training sets that differ in under this fraction of the rows give the same flags.
SAME_ROWS = 0.003
# Bad rows inflate the errors that would expose them. So one round also does without the
# rows beyond this many robust standard deviations (Rousseeuw and Leroy, 1987).
CUT_OFF = 2.5
# The regressor reaches a row if it leaves under this fraction of the row's residual.
REACHED = 0.7
# The probability that scattered bad rows pass for such a feature.
LEVEL = 1e-4


class Trainer(Protocol):
    """A regressor with its table. Rows go by their positions there."""

    def held_out(self, trained: Array, rows: Array) -> Array:
        """Fit a copy to the rows ``trained``, and predict these ``rows``."""


class Scale(Protocol):
    """A function of y, and its inverse."""

    def forward(self, y: Array) -> Array: ...

    def backward(self, y: Array) -> Array: ...


def cross_fit(
    trainer: Trainer, data: Data, alpha: float, settings: Settings
) -> tuple[Solution, int]:
    """Return the fit of y to the held-out predictions as its X, and the rounds made.

    The inputs of ``data`` are the columns of the robust line, at the penalty ``alpha``.
    """
    workers = settings.workers
    unseen = Workers(workers.rng, None, 0)
    settings = replace(settings, workers=unseen, solver=LocalSolver())
    with workers.stage("robust line"):
        line = _robust_line(data, alpha, settings)
    # A row must not be predicted from its own copy.
    places = original_rows(line.problem)[1]

    def held_out(trained: Array, count: int) -> Array:
        predictions = np.empty(len(places))
        folds = [fold for j in range(count) if (fold := places % count == j).any()]
        tasks = (
            partial(trainer.held_out, data.rows[trained & ~fold], data.rows[fold])
            for fold in folds
        )
        for fold, values in zip(folds, workers.run(tasks, len(folds)), strict=True):
            predictions[fold] = values
        return predictions

    def next_rows(solution: Solution, kept: Array) -> Array:
        params = solution.problem.coordinates.to_params(solution.theta)
        fitted = solution.model.predict(solution.data.columns.gathered(), params)
        moves, errors = (data.roots * (one - fitted) for one in (untrimmed, data.y))
        return kept | _learned_rows(errors, moves, ~kept)

    with workers.stage("cross-fit"):
        untrimmed = held_out(np.ones(len(places), dtype=bool), FIRST_FOLDS)
        kept = line.inliers
        if line.trimming.is_auto:
            kept = kept & _within_cut_off(data.roots * (data.y - untrimmed))
        trained, rounds = next_rows(line, kept), 1
        for count in LATER_FOLDS:
            predictions = untrimmed if trained.all() else held_out(trained, count)
            solution, rounds = _tested(predictions, data, settings), rounds + 1
            before, trained = trained, next_rows(solution, solution.inliers)
            if np.mean(before != trained) < SAME_ROWS:
                break
    return solution, rounds


def cross_fit_on_scale(
    trainer: Trainer, scale: Scale, data: Data, alpha: float, settings: Settings
) -> tuple[Solution, int]:
    """Do the same for a regressor that learns a function of y, such as its log.

    The rows are tested on that scale: a label that is only a little too low may be far
    off there, and pull the regressor.
    """
    scaled = data._replace(y=scale.forward(data.y))
    is_other = np.isfinite(scaled.y).all() and not np.array_equal(scaled.y, data.y)
    if settings.noise in NAMED or not is_other:
        return cross_fit(trainer, data, alpha, settings)
    found, rounds = cross_fit(_OnScale(trainer, scale), scaled, alpha, settings)
    predictions = scale.backward(found.data.columns.column(0))
    solution = _tested(predictions, data, found.settings)
    test = solution.test._replace(doubtful=found.test.doubtful)
    return solution._replace(inliers=found.inliers, test=test), rounds


class _OnScale(NamedTuple):
    trainer: Trainer
    scale: Scale

    def held_out(self, trained: Array, rows: Array) -> Array:
        return self.scale.forward(self.trainer.held_out(trained, rows))


def _line(lower: Any, upper: Any) -> LinearModel:
    names = [f"x{j}" for j in range(len(lower))]
    box, start = (np.array(lower), np.array(upper)), np.full(len(lower), np.nan)
    return LinearModel(names=names, bounds=box, start=start, has_intercept=True)


def _robust_line(data: Data, alpha: float, settings: Settings) -> Solution:
    unbounded = np.full(data.inputs.table.shape[1] + 1, np.inf)
    line = replace(_line(-unbounded, unbounded), alpha=alpha)
    return robust_fit(line, data, replace(settings, noise="auto"))


def _tested(predictions: Array, data: Data, settings: Settings) -> Solution:
    """Fit y as the predictions plus a constant. A free slope could excuse bad rows."""
    inputs = Inputs.of_table(predictions[:, None])
    data = data._replace(inputs=inputs, places=np.arange(len(predictions)))
    settings = replace(settings, chooses_alpha=False)
    solution = robust_fit(_line([-np.inf, 1.0], [np.inf, 1.0]), data, settings)
    if solution.trimming.is_auto:
        return solution
    errors = data.roots * (data.y - predictions)
    return solution._replace(inliers=closest_rows(errors, solution.order))


def _within_cut_off(errors: Array) -> Array:
    sizes = np.abs(errors - np.median(errors))
    return sizes <= CUT_OFF * np.median(sizes) / ndtri(0.75)


def _learned_rows(errors: Array, moves: Array, is_suspect: Array) -> Array:
    """Mark the suspects that are signal, since X tells where they are.

    ``moves`` is what training on every row adds to the predictions. Bad rows are a
    minority, and move those of all rows alike. A feature that a line lacks, such as a
    peak or a dear district, makes up most of the rows that move most.
    """
    is_learned = np.zeros(len(errors), dtype=bool)
    for side in (1, -1):
        ranking = np.argsort(-side * moves, kind="stable")
        is_there = (is_suspect & (side * errors > 0))[ranking]
        leads = np.cumsum(np.where(is_there, 1, -1))
        # By the gambler's ruin, scattered suspects lead by k with probability odds^k.
        odds = is_there.mean() / (1 - is_there.mean())
        if odds ** max(leads.max(), 0) < LEVEL:
            most = slice(leads.argmax() + 1)
            is_learned[ranking[most]] |= is_there[most]
    return is_learned & (np.abs(errors - moves) < REACHED * np.abs(errors))
