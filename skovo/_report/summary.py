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
from skovo._report.notes import name_rows

CONFIDENCE = 0.95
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
    """Return the facts and the table of a Summary, in built-in types that pickle."""
    coordinates = task.problem.coordinates
    params = coordinates.to_params(solution.theta)
    flagged = task.response.positions(np.flatnonzero(~solution.inliers))
    dof = solution.uncertainty.dof
    converged = solution.result.success and solution.refit_converged
    how = "outlier test" if is_auto else "fixed count"
    noise = f"{typical_noise(task, solution):.4g}"
    if task.response.root_weights is not None:
        noise += " at the median weight"
    if solution.uncertainty.shape.trend != "constant":
        noise += " for a typical row"
    facts = [
        (
            "Rows",
            f"{task.problem.n_rows}, of which {len(flagged)} flagged by the {how}",
        ),
        ("Flagged rows", name_rows(flagged, index)),
        ("Noise", f"{noise} (standard deviation, {dof} degrees of freedom)"),
        ("Solver", "converged" if converged else "did not converge"),
    ]
    stderr = errors.stderr
    reach = stdtrit(dof, (1 + CONFIDENCE) / 2) * stderr
    ends = np.clip(
        [params - reach, params + reach], coordinates.lower, coordinates.upper
    )
    remarks = np.select(
        [errors.is_fixed, errors.is_open, errors.at_bound, errors.at_limit],
        ["fixed", "not identified", "at a bound", "at a limit"],
        "",
    )
    table = [
        (name, *_numbers(*numbers), str(remark))
        for name, remark, *numbers in zip(
            task.names, remarks, params, stderr, *ends, strict=True
        )
    ]
    return {"facts": facts, "table": table}


def typical_noise(task: Task, solution: Solution) -> float:
    """Return the noise of a row of median weight, in the units of y."""
    return solution.uncertainty.scale / task.response.median_root_weight()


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
