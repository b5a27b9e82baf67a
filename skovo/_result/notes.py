"""The doubts about a fit: a sentence for each, under a code that stays the same."""

import re
from typing import Any

import numpy as np
from scipy.special import chdtr
from sklearn.exceptions import ConvergenceWarning

from skovo._fit.reweighting import WEIGHING
from skovo._fit.stages import Solution
from skovo._noise.estimate import with_distribution
from skovo._noise.model import NoiseModel
from skovo._noise.student import would_help
from skovo._noise.variance import OfFit
from skovo._optimize.least_squares.fit import Fit
from skovo._problem.adequacy import TEST_LEVEL, is_autocorrelated
from skovo._problem.problem import Problem
from skovo._problem.sampling import PATTERN_ROWS, thin
from skovo._result.curve_notes import curve_notes
from skovo._result.design_notes import (
    against_redundancy,
    penalty_notes,
    separation_notes,
)
from skovo._result.result import SPARE, Result
from skovo._result.row_notes import longest_run, pulling_rows, rows_of_full_leverage
from skovo._utils.types import Array
from skovo._utils.warnings import warn

# Rows named in a report; `outlier_mask_` has them all.
MOST_ROWS_NAMED = 10
# An exact fit with a few bad rows is ordinary. With more, y is probably discrete.
SUSPECT_FRACTION, SUSPECT_COUNT = 0.25, 3
# More flags than this fraction of the rows deserve a look at the plot.
MANY = 0.2
# Given errors are off if the scatter differs from them clearly, and by this factor.
OFF_FACTOR = 1.1
# The notes that every caller is warned of, and those that cast doubt on the flags.
ALWAYS_WARNED = ("undefined", "too_few_rows", "exact_fit", "poor_fit")
DOUBTFUL_FLAGS = ("many_outliers", "close_call", "run_flagged")
# The notes that rest on the rows being independent observations.
ON_ROWS = (
    "outliers_left",
    "rests_on_one_row",
    "uneven_noise",
    "misfit",
    "heavy_tails",
    "long_tail",
)
# Those that hold for a scikit-learn regressor too.
ON_FLAGS = ("exact_fit", "many_outliers", "close_call", "outliers_left")
# Those that name parameters.
ON_PARAMETERS = ("fixed", "at_bound", "not_identified", "differs_from_shared")


def notes_on(
    solution: Solution, result: Result, masks: dict[str, Array]
) -> dict[str, str]:
    """Return the notes. ``masks`` has the parameters that get each remark."""
    notes = {}
    if len(rows := np.flatnonzero(np.isnan(solution.uncertainty.reference.residuals))):
        notes["undefined"] = (
            f"The model is undefined at {_rows(solution, rows)}, so the flag there "
            "says nothing about y. Check that x lies in the model's domain."
        ) + ("hill" in str(result.model).lower()) * " For a log dose, use 'logistic'."
    # The residuals of several targets are distances, which have no sign or shape.
    has_signs = not result.targets
    notes |= curve_notes(solution, result) if has_signs else {}
    notes |= _on_parameters(solution, masks)
    if solution.trimming.is_auto:
        notes |= _on_the_count(solution) | _on_the_flags(solution)
    if len(rows := np.flatnonzero(solution.fit.mask & ~solution.test.fit.mask)):
        notes["outliers_left"] = (
            "The fixed count has left plain outliers in the fit: "
            f"{_rows(solution, rows)}. Raise n_outliers, or use 'auto'."
        )
    if has_signs and len(rows := rows_of_full_leverage(solution.problem, solution.fit)):
        notes["rests_on_one_row"] = (
            f"Part of the fit rests on {_rows(solution, rows)} alone. No other row "
            "can show whether it is right. Measure there again."
        )
    if not result.converged:
        failures = " ".join(solution.failures).replace("`", "")
        notes["not_converged"] = failures or solution.raw.message
    notes |= _on_residuals(solution, result) if has_signs else {}
    if solution.sharing is not None and solution.test.noise.is_even:
        # What the whole table shows is no reason to doubt this group.
        notes.pop("uneven_noise", None)
    return notes


def _rows(solution: Solution, rows: Array) -> str:
    """Name these rows of the problem as the user knows them."""
    given, labels = np.sort(solution.data.rows[rows]), solution.data.labels
    labels = None if labels is None else labels[given[:MOST_ROWS_NAMED]]
    return ("row " if len(given) == 1 else "rows ") + list_rows(given, labels)


def _on_the_flags(solution: Solution) -> dict[str, str]:
    notes = {}
    if len(rows := solution.test.doubtful):
        notes["close_call"] = (
            f"A close call: the fit keeps {_rows(solution, rows)}, but a flag is about "
            "as likely to be right. Check there, or set n_outliers to a count."
        )
    if len(rows := longest_run(solution)):
        notes["run_flagged"] = (
            f"Neighbours were flagged together, among them {_rows(solution, rows)}. "
            "They may be a feature that the model lacks, such as a peak or a step. "
            "Plot the fit."
        )
    if len(rows := pulling_rows(solution)):
        notes["influential_rows"] = (
            f"The fit keeps {_rows(solution, rows)}, which the other rows predict "
            "badly and which moves the parameters. The evidence is too weak for a "
            "flag. Check there, or set n_outliers to a count."
        )
    return notes


def renamed(notes: dict[str, str], old: list[str], new: list[str]) -> dict[str, str]:
    """Return the notes with the ``new`` name for each column that had none, as x0."""
    names = dict(zip(old, new, strict=True))
    return notes | {
        code: re.sub(r"\bx\d+\b", lambda one: names.get(one[0], one[0]), notes[code])
        for code in notes.keys() & ON_PARAMETERS
    }


def warn_of(notes: dict[str, str], solution: Solution, codes: tuple[str, ...]) -> None:
    """Warn of these notes and of any failure."""
    for code in codes:
        if code in notes:
            warn(notes[code])
    for failure in solution.failures:
        warn(failure, ConvergenceWarning)


def list_rows(positions: Array, labels: Any) -> str:
    """List the first rows by their ``labels``, or by position if those are None."""
    shown = positions[:MOST_ROWS_NAMED]
    names = ", ".join(map(str, shown if labels is None else labels[: len(shown)]))
    names = names or "none"
    hidden = len(positions) - len(shown)
    names += f" and {hidden} more" if hidden else ""
    # A Pipeline drops the index, and positions could then be taken for its labels.
    return f"{names} (by position)" if labels is None and len(shown) else names


def _on_parameters(solution: Solution, masks: dict[str, Array]) -> dict[str, str]:
    def names(mask: Array) -> str:
        return ", ".join(np.array(solution.model.names)[mask])

    notes, bounds = {}, []
    if masks["fixed"].any():
        notes["fixed"] = (
            f"Fixed by equal bounds, so without an error bar: {names(masks['fixed'])}."
        )
    if masks["at a bound"].any():
        bounds.append(
            f"At a bound: {names(masks['at a bound'])}. The data would go further, so "
            "the error bar is only a rough guide. Fix the parameter there, or "
            "widen a bound that you set."
        )
    if masks["at a limit"].any():
        bounds.append(
            f"The data don't decide {names(masks['at a limit'])}, so the fit stopped "
            "at a limit beyond which the curve hardly changes. Don't report that "
            "value: fix it, or measure a wider or finer range of x."
        )
    if bounds:
        notes["at_bound"] = " ".join(bounds)
    if masks[SPARE].any():
        notes["spare_part"] = (
            f"The data don't need the part with {names(masks[SPARE])}: the sum "
            "fits about as well without it. Don't report it, and fit a shorter sum."
        )
    if solution.sharing is not None and solution.sharing.differs:
        notes["differs_from_shared"] = (
            f"The rows of this group reject the shared {names(solution.sharing.mask)}: "
            "it fits much better with its own. Plot it, and share less or leave it out."
        )
    if masks["not identified"].any():
        notes["not_identified"] = (
            f"The data can't identify {names(masks['not identified'])}: other values "
            "fit equally well, so there is no error bar. "
            + against_redundancy(solution)
        )
    notes |= penalty_notes(solution) | separation_notes(solution)
    if solution.uncertainty.noise.dof < 1 and not solution.uncertainty.is_absolute:
        notes["no_error_bars"] = (
            "No degrees of freedom are left to estimate the noise, so there are no "
            "error bars. Add data or use fewer parameters."
        )
    return notes


def _on_the_count(solution: Solution) -> dict[str, str]:
    total = solution.problem.n_rows
    n_free = np.count_nonzero(solution.model.is_free)
    size = solution.problem.n_decided if solution.model.alpha else n_free
    flagged = total - np.count_nonzero(solution.inliers)
    if solution.order == total:
        return {
            "too_few_rows": f"Too few rows to tell outliers: {total} rows for {size} "
            "parameters, so none is flagged. Add data or use "
            + ("a larger alpha." if solution.model.alpha else "fewer parameters.")
        }
    is_suspect = flagged >= SUSPECT_COUNT and flagged > SUSPECT_FRACTION * total
    if solution.is_exact and is_suspect:
        return {
            "exact_fit": f"The {total - flagged} rows kept fit exactly, so every other "
            "row looks like an outlier. If y is discrete or often takes one value, set "
            "n_outliers to a count."
        }
    if flagged > MANY * total:
        return {
            "many_outliers": f"{flagged} of {total} rows are flagged, which is more "
            "than a fifth. Plot the fit, to check that they are bad rows and not a "
            "part of the signal that the model lacks."
        }
    return {}


def _on_residuals(solution: Solution, result: Result) -> dict[str, str]:
    notes, problem, uncertainty = {}, solution.problem, solution.uncertainty
    noise, is_exact = uncertainty.noise, solution.is_exact
    is_correlated = noise.correlation is not None
    if solution.sharing or solution.is_textbook:
        # The error bars ignore these rows' own distribution, but the notes don't.
        noise = with_distribution(problem, uncertainty.reference, noise)
    if not solution.is_weighted and (text := _uneven_noise(solution)):
        notes["uneven_noise"] = text
    may_help = not (solution.settings.noise in WEIGHING or is_exact or noise.is_skewed)
    if may_help and _would_student_help(problem, uncertainty.reference, noise):
        notes["heavy_tails"] = (
            "The noise of the kept rows has heavy tails, so least squares is less "
            "precise than it could be. Set noise='student'."
        )
    is_plain = not (solution.is_weighted or solution.test.is_mostly_discrepancy)
    if noise.is_skewed and is_plain:
        notes["long_tail"] = _long_tail(solution, noise)
    if solution.test.discrepancy or (
        not is_exact and is_autocorrelated(problem, solution.fit)
    ):
        notes["misfit"] = (
            "Neighbouring residuals follow each other: the model misses some of the "
            "shape, or the noise is correlated. "
            + ("" if is_correlated else "The error bars are then too small. ")
            + "Plot the residuals."
        )
    if is_correlated:
        notes["correlated_noise"] = (
            "The errors of replicates or of neighbours along x seem to go together, so "
            "the rows hold less information than their number suggests. The error bars "
            "allow for that, with fewer degrees of freedom."
        )
    assert result.chi2 is not None
    if uncertainty.is_absolute and _contradicts_weights(*result.chi2):
        notes["error_bars_off"] = (
            f"The scatter is {np.sqrt(result.chi2[0]):.3g} times what the given "
            f"errors say (reduced chi-square {result.chi2[0]:.3g}), and the "
            "error bars rest on those. Check them and the model, or set "
            "absolute_sigma=False."
        )
    return notes


def _would_student_help(problem: Problem, fit: Fit, noise: NoiseModel) -> bool:
    rows = thin(np.flatnonzero(fit.mask), PATTERN_ROWS)
    errors = fit.residuals[rows] / noise.relative_sds(problem.subset(rows), fit.theta)
    dof = len(rows) - fit.n_decided
    return dof > 1 and would_help(errors, dof)


def _long_tail(solution: Solution, noise: NoiseModel) -> str:
    """Say what a fit to skewed noise estimates, and what would suit such a y."""
    settings = solution.settings
    seen, better = "The noise has a long tail on one side", "log y"
    if noise.has_mass:
        seen = "Many rows lie at one end of y, such as 0"
        better = "a two-part (hurdle) model"
    fitted = (
        "This fit discounts the far rows, so it is not of the mean, and its "
        "predictions miss part of the total."
        if solution.trimming.trims_some
        or not settings.refit
        or settings.noise == "student"
        else "The far rows are kept, so the fit is of the mean, not of a typical row."
    )
    return (
        f"{seen}. {fitted} For costs or counts, noise='poisson', a Tweedie regression "
        f"or {better} may suit better."
    )


def _uneven_noise(solution: Solution) -> str:
    """Say how the noise varies, and whether the error bars allow for it."""
    found = solution.uncertainty.noise
    effect = "The error bars allow for that, but a weighted fit would be more precise."
    if found.is_even:
        if solution.test.noise.is_even or not solution.is_textbook:
            return ""
        found = solution.test.noise
        effect = "These error bars take it as even, and are unreliable."
    of_fit = found.variance if isinstance(found.variance, OfFit) else None
    remedy = "Give weights, if you know the noise of each row."
    data = solution.data
    may_name = data.x_errors is None and data.y[solution.inliers].min() >= 0
    if of_fit and of_fit.is_growing and may_name:
        remedy = "Set noise='proportional' or noise='poisson', or give weights."
    seen = "may change" if solution.test.noise.is_even else "changes"
    where = "with the fitted value" if of_fit else "along X"
    return f"The noise {seen} size {where}. {effect} {remedy}"


def _contradicts_weights(ratio: float, dof: int) -> bool:
    """Say whether the scatter differs from the given errors, clearly and by much."""
    below = chdtr(dof, dof * ratio)
    is_near = 1 / OFF_FACTOR**2 < ratio < OFF_FACTOR**2
    return bool(min(below, 1 - below) < TEST_LEVEL / 2 and not is_near)
