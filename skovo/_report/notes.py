"""The doubts about a fit: a sentence for each, under a code that stays the same."""

import re
from typing import Any

import numpy as np
from scipy.special import chdtr
from sklearn.exceptions import ConvergenceWarning

from skovo import _warnings
from skovo._fitting.stages import Solution
from skovo._inputs.problems import Task
from skovo._noise.variance import OfFit
from skovo._problem.adequacy import TEST_LEVEL
from skovo._report.curve_notes import curve_notes
from skovo._report.design_notes import against_redundancy, penalty_notes
from skovo._report.outcome import Parameters
from skovo._report.row_notes import longest_run, pulling_rows
from skovo._solver.descent import Status
from skovo._typing import Array

# Rows named in a report; `outlier_mask_` has them all.
MOST_ROWS_NAMED = 100
# An exact fit with a few bad rows is ordinary. With more, y is probably discrete.
SUSPECT_SHARE, SUSPECT_COUNT = 0.25, 3
# More flags than this share of the rows deserve a look at the plot.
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
# Those that name parameters.
ON_PARAMETERS = ("fixed", "at_bound", "not_identified", "differs_from_shared")
UNSETTLED = (
    "The search or the outlier test was still changing at its last round, and the best "
    "fit found is used. Give a p0 nearer the answer, or a count."
)


def collect(
    task: Task,
    solution: Solution,
    estimate: Parameters,
    is_auto: bool,
    index: Any = None,
) -> dict[str, str]:
    """Return the notes. ``index`` holds the labels of the rows, if they have any."""

    def rows(positions: Array) -> str:
        given = np.sort(task.response.positions(positions))
        labels = None if index is None else index[given[:MOST_ROWS_NAMED]]
        return ("row " if len(given) == 1 else "rows ") + list_rows(given, labels)

    notes = _on_parameters(task, solution, estimate)
    with np.errstate(all="ignore"):
        notes = curve_notes(task, solution, estimate) | notes
    undefined = np.flatnonzero(np.isnan(solution.uncertainty.reference.residuals))
    if len(undefined):
        notes = {
            "undefined": f"The model is undefined at {rows(undefined)}, so the flag "
            "there says nothing about y. Check that x lies in the model's domain: for "
            "a log dose, use 'logistic' and not 'hill'."
        } | notes
    if is_auto:
        notes |= _on_the_count(task, solution)
    if is_auto and len(solution.verdict.doubtful):
        notes["close_call"] = (
            f"A close call: the fit keeps {rows(solution.verdict.doubtful)}, but a "
            "flag is about as likely to be right. Check there, or set n_outliers to a "
            "count."
        )
    if is_auto and len(run := longest_run(task.problem, solution)):
        notes["run_flagged"] = (
            f"Neighbours were flagged together, among them {rows(run)}. They may be a "
            "feature that the model lacks, such as a peak or a step. Plot the fit."
        )
    with np.errstate(all="ignore"):
        pulling = pulling_rows(task.problem, solution) if is_auto else np.empty(0)
    if len(pulling):
        notes["influential_rows"] = (
            f"The fit keeps {rows(pulling)}, which the other rows predict badly and "
            "which moves the parameters. The evidence is too weak for a flag. Check "
            "there, or set n_outliers to a count."
        )
    if len(solution.missed):
        notes["outliers_left"] = (
            "The fixed count has left plain outliers in the fit: "
            f"{rows(solution.missed)}. Raise n_outliers, or use 'auto'."
        )
    if len(solution.lone):
        notes["rests_on_one_row"] = (
            f"Part of the fit rests on {rows(solution.lone)} alone. No other row "
            "can show whether it is right. Measure there again."
        )
    if failures := _failures(solution):
        notes["not_converged"] = " ".join(failures).replace("`", "")
    elif not solution.result.success:
        notes["not_converged"] = solution.result.message
    notes |= _on_residuals(solution)
    if task.sharing is not None and solution.verdict.noise.is_even:
        # What the whole table shows is no reason to doubt this group.
        notes.pop("uneven_noise", None)
    return notes


def renamed(notes: dict[str, str], old: list[str], new: list[str]) -> dict[str, str]:
    """Return the notes with the ``new`` name for each column that had none, as x0."""
    names = dict(zip(old, new, strict=True))
    return notes | {
        code: re.sub(r"\bx\d+\b", lambda one: names.get(one[0], one[0]), notes[code])
        for code in notes.keys() & ON_PARAMETERS
    }


def warn(notes: dict[str, str], solution: Solution, codes: tuple[str, ...]) -> None:
    """Warn of these notes and of any failure."""
    for code in codes:
        if code in notes:
            _warnings.warn(notes[code])
    for failure in _failures(solution):
        _warnings.warn(failure, ConvergenceWarning)


def list_rows(positions: Array, labels: Any) -> str:
    """List the first rows by their ``labels``, or by position if those are None."""
    shown = positions[:MOST_ROWS_NAMED]
    names = ", ".join(map(str, shown if labels is None else labels)) or "none"
    hidden = len(positions) - len(shown)
    names += f" and {hidden} more" if hidden else ""
    # A Pipeline drops the index, and positions could then be taken for its labels.
    return f"{names} (by position)" if labels is None and len(shown) else names


def _on_parameters(
    task: Task, solution: Solution, estimate: Parameters
) -> dict[str, str]:
    def names(mask: Array) -> str:
        return ", ".join(np.array(task.names)[mask])

    notes, bounds = {}, []
    if estimate.is_fixed.any():
        notes["fixed"] = (
            "Fixed by equal bounds, so without an error bar: "
            f"{names(estimate.is_fixed)}."
        )
    if estimate.at_bound.any():
        bounds.append(
            f"At a bound: {names(estimate.at_bound)}. The data would go further, so "
            "the error bar is only a rough guide. Widen the bound, or fix the "
            "parameter there."
        )
    if estimate.at_limit.any():
        bounds.append(
            f"The data don't decide {names(estimate.at_limit)}, so the fit stopped at "
            "a limit beyond which the curve hardly changes. Don't report that value: "
            "fix it, or measure a wider or finer range of x."
        )
    if bounds:
        notes["at_bound"] = " ".join(bounds)
    if estimate.is_spare.any():
        notes["spare_part"] = (
            f"The data don't need the part with {names(estimate.is_spare)}: the sum "
            "fits about as well without it. Don't report it, and fit a shorter sum."
        )
    if task.sharing is not None and task.sharing.differs:
        notes["differs_from_shared"] = (
            f"The rows of this group reject the shared {names(task.sharing.mask)}: it "
            "fits much better with its own. Plot it, and share less or leave it out."
        )
    if estimate.is_open.any():
        notes["not_identified"] = (
            f"The data can't identify {names(estimate.is_open)}: other values fit "
            "equally well, so there is no error bar. " + against_redundancy(task)
        )
    notes |= penalty_notes(task, solution)
    if solution.uncertainty.noise.dof < 1 and not solution.uncertainty.is_absolute:
        notes["no_error_bars"] = (
            "No degrees of freedom are left to estimate the noise, so there are no "
            "error bars. Add data or use fewer parameters."
        )
    return notes


def _on_the_count(task: Task, solution: Solution) -> dict[str, str]:
    total, n_free = task.problem.n_rows, np.count_nonzero(np.less(*task.bounds))
    size = task.problem.n_decided if task.alpha else n_free
    flagged = total - np.count_nonzero(solution.inliers)
    if solution.order == total:
        return {
            "too_few_rows": f"Too few rows to tell outliers: {total} rows for {size} "
            "parameters, so none is flagged. Add data or use "
            + ("a larger alpha." if task.alpha else "fewer parameters.")
        }
    is_suspect = flagged >= SUSPECT_COUNT and flagged > SUSPECT_SHARE * total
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


def _on_residuals(solution: Solution) -> dict[str, str]:
    notes, uncertainty = {}, solution.uncertainty
    is_correlated = uncertainty.noise.correlation is not None
    if not solution.is_weighted and (text := _uneven_noise(solution)):
        notes["uneven_noise"] = text
    if solution.has_heavy_tails:
        notes["heavy_tails"] = (
            "The noise of the kept rows has heavy tails, so least squares is less "
            "precise than it could be. Set noise='student'."
        )
    is_plain = not (solution.is_weighted or solution.verdict.is_mostly_misfit)
    if solution.noise.is_skewed and is_plain:
        notes["long_tail"] = _long_tail(solution)
    if solution.has_misfit:
        notes["misfit"] = (
            "Neighbouring residuals follow each other: the model misses some of the "
            "shape, or the noise is correlated. "
            + ("" if is_correlated else "The error bars are then too small. ")
            + "Plot the residuals."
        )
    if is_correlated:
        notes["correlated_noise"] = (
            "The errors of replicates or of neighbours along x go together, so the "
            "rows hold less information than their number suggests. The error bars "
            "allow for that."
        )
    if uncertainty.is_absolute and _contradicts_weights(solution):
        notes["error_bars_off"] = (
            f"The scatter is {np.sqrt(solution.reduced_chi2):.3g} times what the given "
            f"errors say (reduced chi-square {solution.reduced_chi2:.3g}), and the "
            "error bars rest on those. Check them and the model, or set "
            "absolute_sigma=False."
        )
    return notes


def _long_tail(solution: Solution) -> str:
    """Say what a fit to skewed noise estimates, and what would suit such a y."""
    seen, better = "The noise has a long tail on one side", "log y"
    if solution.noise.has_mass:
        seen = "Many rows lie at one end of y, such as 0"
        better = "a two-part (hurdle) model"
    fitted = (
        "This fit discounts the far rows, so it is not of the mean, and its "
        "predictions miss part of the total."
        if not solution.is_of_mean
        else "The far rows are kept, so the fit is of the mean, not of a typical row."
    )
    return (
        f"{seen}. {fitted} For costs or counts, noise='poisson', a Tweedie regression "
        f"or {better} may suit better."
    )


def _uneven_noise(solution: Solution) -> str:
    """Say how the noise varies, and whether the error bars allow for it."""
    found, effect = (
        solution.uncertainty.noise,
        ("The error bars allow for that, but a weighted fit would be more precise."),
    )
    if found.is_even:
        if not solution.is_textbook or solution.verdict.noise.is_even:
            return ""
        found = solution.verdict.noise
        effect = "These error bars take it as even, and are unreliable."
    of_fit = found.variance if isinstance(found.variance, OfFit) else None
    remedy = "Give weights, if you know the noise of each row."
    if of_fit and of_fit.is_growing:
        remedy = "Set noise='proportional' or noise='poisson', or give weights."
    seen = "may change" if solution.verdict.noise.is_even else "changes"
    where = "with the fitted value" if of_fit else "along X"
    return f"The noise {seen} size {where}. {effect} {remedy}"


def _contradicts_weights(solution: Solution) -> bool:
    """Say whether the scatter differs from the given errors, clearly and by much."""
    ratio = solution.reduced_chi2
    below = chdtr(solution.dof, solution.dof * ratio)
    is_near = 1 / OFF_FACTOR**2 < ratio < OFF_FACTOR**2
    return bool(min(below, 1 - below) < TEST_LEVEL / 2 and not is_near)


def _failures(solution: Solution) -> list[str]:
    """Return a sentence for each stage that ended short of its goal."""
    failures = []
    if solution.result.status in (Status.MAX_ITER, Status.NOT_FINITE):
        failures.append(
            "The solver did not converge, and the best point found is used. "
            + solution.result.message
        )
    if not solution.verdict.is_settled:
        failures.append(UNSETTLED)
    if solution.is_blocked:
        failures.append(
            "The fit stopped where the model fails or is undefined, though the data "
            "would go further. Check the range of the model, or bound the parameters."
        )
    if not solution.refit_converged:
        failures.append(
            "The least-squares refit did not converge, and the best point found is "
            "used. The data may not determine every parameter: fix or bound some."
        )
    return failures
