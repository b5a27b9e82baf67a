"""The report of a fit, as text and as HTML built from the same fields."""

from dataclasses import dataclass
from html import escape
from textwrap import fill
from typing import Any

import numpy as np
from scipy.special import stdtrit

from skovo._fitting.stages import Solution
from skovo._inputs.problems import Task
from skovo._report import outcome
from skovo._typing import Array

CONFIDENCE = 0.95
# Rows named in a report; `outlier_mask_` has them all.
MOST_ROWS_NAMED = 100
LINE_WIDTH = 88
# Digits of an estimate: at least the first, and enough to show its error.
FEWEST_DIGITS, MOST_DIGITS = 6, 15
HEADER = ("parameter", "estimate", "std. error", "95% low", "95% high", "")


@dataclass(frozen=True, repr=False)
class Summary:
    """A report that prints as text and shows as HTML in a notebook."""

    title: str
    facts: list[tuple[str, str]]
    table: list[tuple[str, ...]]
    notes: list[str]

    def __repr__(self) -> str:
        lines = [self.title, ""]
        indent = max(len(label) for label, _ in self.facts) + 2
        lines += [_wrap(f"{label}:".ljust(indent), text) for label, text in self.facts]
        lines.append("")
        rows = [HEADER, *self.table]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *numbers, remark in rows:
            cells = map(str.rjust, numbers, widths[1:])
            lines.append("  ".join([name.ljust(widths[0]), *cells, remark]).rstrip())
        if self.notes:
            lines += ["", *(_wrap("- ", note) for note in self.notes)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr>{_cell('th', label, 'white-space:nowrap')}{_cell('td', text)}</tr>"
            for label, text in self.facts
        )
        table = _row(HEADER, "th", "border-bottom:1px solid") + "".join(
            _row(row, "td") for row in self.table
        )
        notes = "".join(f"<li>{escape(note)}</li>" for note in self.notes)
        # The classes stop MathJax from reading `$` in a name as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{escape(self.title)}</strong></p>"
            f"<table>{facts}</table>"
            f'<table style="margin-top:1em;border-collapse:collapse">{table}</table>'
            f"<ul>{notes}</ul></div>"
        )


def describe(
    task: Task, solution: Solution, errors: outcome.Errors, is_auto: bool, index: Any
) -> dict[str, Any]:
    """Return the fields of a Summary but its title, in built-in types that pickle."""
    coordinates = task.problem.coordinates
    params = coordinates.to_params(solution.theta)
    at_bound = ~errors.is_fixed & (
        (params == coordinates.lower) | (params == coordinates.upper)
    )
    flagged = task.response.positions(np.flatnonzero(~solution.inliers))
    dof = solution.uncertainty.dof
    converged = solution.result.success and solution.refit_converged
    how = "outlier test" if is_auto else "fixed count"
    noise = f"{typical_noise(task, solution):.4g}"
    if task.response.root_weights is not None:
        noise += " at the median weight"
    facts = [
        (
            "Rows",
            f"{task.problem.n_rows}, of which {len(flagged)} flagged by the {how}",
        ),
        ("Flagged rows", _name_rows(flagged, index)),
        ("Noise", f"{noise} (standard deviation, {dof} degrees of freedom)"),
        ("Solver", "converged" if converged else "did not converge"),
    ]
    stderr = errors.stderr
    reach = stdtrit(dof, (1 + CONFIDENCE) / 2) * stderr
    ends = np.clip(
        [params - reach, params + reach], coordinates.lower, coordinates.upper
    )
    remarks = np.select(
        [errors.is_fixed, errors.is_open, at_bound],
        ["fixed", "not identified", "at a bound"],
        "",
    )
    table = [
        (name, *_numbers(*numbers), str(remark))
        for name, remark, *numbers in zip(
            task.names, remarks, params, stderr, *ends, strict=True
        )
    ]
    notes = _parameter_notes(np.array(task.names), errors, at_bound)
    notes += _fit_notes(task, solution, is_auto, index)
    return {"facts": facts, "table": table, "notes": notes}


def typical_noise(task: Task, solution: Solution) -> float:
    """Return the noise of a row of median weight, in the units of y."""
    return solution.uncertainty.scale / task.response.median_root_weight()


def _parameter_notes(
    names: Array, errors: outcome.Errors, at_bound: Array
) -> list[str]:
    kinds = [
        (errors.is_fixed, "Fixed by equal bounds, so without an error bar: {}."),
        (
            at_bound,
            "At a bound: {}. The data would go further, so the error bar is only a "
            "rough guide. Widen the bound, or fix the parameter there.",
        ),
        (
            errors.is_open,
            "The data can't identify {}: other values fit equally well, so there is "
            "no error bar. Fix a parameter or drop a redundant column.",
        ),
    ]
    return [
        text.format(", ".join(names[which])) for which, text in kinds if which.any()
    ]


def _fit_notes(task: Task, solution: Solution, is_auto: bool, index: Any) -> list[str]:
    notes = outcome.data_cautions(task, solution, is_auto)
    notes += outcome.convergence_cautions(solution) or (
        [] if solution.result.success else [solution.result.message]
    )
    notes = [note.replace("`", "") for note in notes]
    if solution.uncertainty.dof < 1:
        notes.append(
            "No degrees of freedom are left to estimate the noise, so there are no "
            "error bars. Add data or use fewer parameters."
        )
    if len(solution.missed):
        rows = _name_rows(task.response.positions(solution.missed), index)
        notes.append(
            f"The fixed count has left plain outliers in the fit: rows {rows}. Raise "
            "n_outliers, or use 'auto'."
        )
    if solution.verdict.shape.trend != 'constant':
        notes.append(
            "The noise changes size with the fitted value, so noisy rows may be "
            "flagged wrongly and the error bars are unreliable. Give sample_weight as "
            "1/sigma**2, or fit log y."
        )
    if solution.verdict.misfit:
        notes.append(
            "Neighbouring residuals follow each other: the model misses some of the "
            "shape, or the noise is correlated. The error bars are then too small, "
            "and a run of flagged rows may be the model's fault. Plot the residuals."
        )
    return notes


def _name_rows(positions: Array, index: Any) -> str:
    shown = positions[:MOST_ROWS_NAMED]
    names = ", ".join(map(str, shown if index is None else index[shown])) or "none"
    hidden = len(positions) - len(shown)
    names += f" and {hidden} more" if hidden else ""
    # A Pipeline drops the index, and positions could then be taken for its labels.
    return f"{names} (by position)" if index is None and len(shown) else names


def _numbers(value: float, stderr: float, low: float, high: float) -> tuple[str, ...]:
    digits = FEWEST_DIGITS
    if not np.isfinite(stderr):
        return f"{value:.{digits}g}", "-", "-", "-"
    if value and stderr:
        needed = np.log10(abs(value)) - np.log10(stderr) + 3
        digits = int(np.clip(needed, FEWEST_DIGITS, MOST_DIGITS))
    return (
        f"{value:.{digits}g}",
        f"{stderr:.3g}",
        f"{low:.{digits}g}",
        f"{high:.{digits}g}",
    )


def _wrap(lead: str, text: str) -> str:
    return fill(
        text,
        LINE_WIDTH,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _row(texts: tuple[str, ...], tag: str, style: str = "") -> str:
    """Return a row of the table of parameters: words to the left, numbers right."""
    name, *numbers, remark = texts
    cells = [_cell("th", name, style)]
    cells += [_cell(tag, number, style, "right") for number in numbers]
    return f"<tr>{''.join(cells)}{_cell(tag, remark, style)}</tr>"


def _cell(tag: str, text: str, style: str = "", align: str = "left") -> str:
    style = f"text-align:{align};vertical-align:top;padding:0.15em 0.6em;{style}"
    return f'<{tag} style="{style}">{escape(text)}</{tag}>'
