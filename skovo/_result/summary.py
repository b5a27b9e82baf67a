"""The report of a fit, as text and as HTML built from the same fields."""

from dataclasses import dataclass, field
from html import escape
from itertools import zip_longest
from textwrap import fill
from typing import Any

import numpy as np

from skovo._noise.variance import OfFit, from_builtins
from skovo._result.notes import list_rows, renamed
from skovo._result.result import Result
from skovo._result.stored_formats import stored_report
from skovo._utils.types import Array
from skovo.models._model import as_model, is_learner, is_linear

# The level of the intervals in summaries, tables and plots.
CONFIDENCE = 0.95
LINE_WIDTH = 88
# Digits of an error, of a number that has none, and the most that a float holds.
ERROR_DIGITS, PLAIN_DIGITS, MOST_DIGITS = 2, 6, 15
# Numbers of these sizes are written without an exponent.
PLAIN_SIZES = (1e-4, 1e7)
HEADER = ("parameter", "estimate", "std. error", "95% low", "95% high", "")
COLUMNS = ["estimate", "stderr", "lower", "upper"]
# Correlations from this size are listed, up to this many.
STRONG, MOST_PAIRS = 0.9, 5
LEAST_P = 1e-4


@dataclass(frozen=True, repr=False)
class Summary:
    """A report that prints as text and shows as HTML in a notebook."""

    title: str
    facts: list[tuple[str, str]]
    table: list[tuple[str, ...]]
    notes: list[str]
    # For each parameter: the estimate, its standard error and its interval.
    numbers: Array = field(compare=False)
    # For a linear model, the t and the p of each parameter, after their header.
    tests: list[tuple[str, str]] = field(default_factory=list)

    def to_frame(self) -> Any:
        """Return the parameters as numbers.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the columns ``estimate``, ``stderr``, and
            ``lower`` and ``upper`` for the 95% interval.
        """
        pd = import_pandas()
        index = pd.Index([row[0] for row in self.table], name="parameter")
        return pd.DataFrame(self.numbers, index, COLUMNS, copy=True)

    def _rows(self) -> list[tuple[str, ...]]:
        """Return the header and the table, with any tests before the remarks."""
        rows = [HEADER, *self.table] if self.table else []
        if not self.tests:
            return rows
        tests = zip(rows, self.tests, strict=True)
        return [(*row[:-1], *test, row[-1]) for row, test in tests]

    def __repr__(self) -> str:
        lines = [self.title, ""]
        indent = max(len(label) for label, _ in self.facts) + 2
        lines += [_wrap(f"{label}:".ljust(indent), text) for label, text in self.facts]
        lines += [""] * bool(self.table)
        # A line break in a name would split its row.
        rows = [
            tuple(" ".join(cell.splitlines()) for cell in row) for row in self._rows()
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for name, *numbers, remark in rows:
            cells = map(str.rjust, numbers, widths[1:])
            lines.append("  ".join([name.ljust(widths[0]), *cells, remark]).rstrip())
        if self.notes:
            lines += ["", *(_wrap("- ", note) for note in self.notes)]
        return "\n".join(lines)

    def to_html(self) -> str:
        """Return the report as HTML.

        Returns
        -------
        str
            A ``div`` that needs no style sheet, and in which all names are escaped.
        """
        facts = "".join(
            f"<tr>{_cell('th', label, 'white-space:nowrap')}{_cell('td', text)}</tr>"
            for label, text in self.facts
        )
        table = "".join(
            _row(row, "td") if j else _row(row, "th", "border-bottom:1px solid")
            for j, row in enumerate(self._rows())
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

    _repr_html_ = to_html


def summarise(result: Result, names: list[str], ends: Array) -> Summary:
    """Return the report, given the parameters' names and their intervals."""
    numbers = np.column_stack([result.params, result.stderr, ends])
    notes, flags = renamed(result.notes, result.names, names), result.outlier_mask
    model = result.model
    if is_learner(model):
        title = f"OVORegressor: around {type(model).__name__}"
        facts = _describe(result, names, numbers)[0][:-1]
        facts.append(("Judged by", "predictions made without the row"))
        return Summary(title, facts, [], list(notes.values()), numbers)
    name = model if isinstance(model, str) else as_model(model).name
    title = f"OVORegressor: {name} model"
    facts, table = stored_report(result, names) or _describe(result, names, numbers)
    if "poor_fit" in notes and result.converged:
        facts[-1] = ("Solver", "stopped at a poor fit")
    tests = []
    if result.chi2 is not None:
        facts[-1:-1] = _chi2(result) + _correlations(result, names)
        if left_out := len(flags) - result.n_rows:
            facts.insert(1, ("Left out", f"{left_out}, as missing or of weight 0"))
        tests = _tests(result, numbers) if is_linear(result.model) else []
    return Summary(title, facts, table, list(notes.values()), numbers, tests)


def _chi2(result: Result) -> list[tuple[str, str]]:
    assert result.chi2 is not None
    reduced, dof = result.chi2
    variance = from_builtins(result.noise)
    is_poisson = isinstance(variance, OfFit) and variance.named_power == 1
    has_errors = result.is_weighted or result.is_absolute or is_poisson
    if result.targets or dof < 1 or not has_errors:
        return []
    text = f"{reduced * dof:.4g} on {dof} degrees of freedom; reduced {reduced:.3g}"
    return [("Chi-square", text)]


def _correlations(result: Result, names: list[str]) -> list[tuple[str, str]]:
    """Return the strongest correlations, if any is strong."""
    matrix = np.triu(np.nan_to_num(result.correlation()), 1)
    first, second = np.nonzero(np.abs(matrix) >= STRONG)
    ranking = np.argsort(-np.abs(matrix[first, second]), kind="stable")[:MOST_PAIRS]
    texts = [
        f"{names[i]} with {names[j]} {matrix[i, j]:+.3f}"
        for i, j in zip(first[ranking], second[ranking], strict=True)
    ]
    if hidden := len(first) - len(texts):
        texts.append(f"{hidden} more")
    return [("Correlated", "; ".join(texts))] if texts else []


def _tests(result: Result, numbers: Array) -> list[tuple[str, str]]:
    """Return the test of each parameter against 0, under a header."""
    ratios = numbers[:, 0] / numbers[:, 1]
    cells = [("z" if result.is_absolute else "t", "p")]
    for ratio, probability in zip(ratios, result.pvalues(ratios), strict=True):
        shown = f"<{LEAST_P:g}" if probability < LEAST_P else f"{probability:.2g}"
        cells.append((f"{ratio:.3g}", shown) if np.isfinite(ratio) else ("-", "-"))
    return cells


def _describe(
    result: Result, names: list[str], numbers: Array
) -> tuple[list[tuple[str, str]], list[tuple[str, ...]]]:
    """Return the facts and the table of a Summary."""
    flagged = np.flatnonzero(result.outlier_mask)
    how = "outlier test" if result.is_auto else "fixed count"
    noise = ", ".join(
        f"{scale:.3g}" + f" in {name}" * bool(name)
        for scale, name in zip_longest(np.ravel(result.scale), result.targets)
    )
    if result.is_weighted:
        noise += " at the median weight"
    if result.noise[0] != "constant":
        noise += " for a typical row"
    source = "as given" if result.is_absolute else f"{result.dof} degrees of freedom"
    facts = [
        ("Rows", f"{result.n_rows}, of which {len(flagged)} flagged by the {how}"),
        ("Flagged rows", list_rows(flagged, result.flagged_labels)),
        ("Noise", f"{noise} (standard deviation, {source})"),
        ("Solver", "converged" if result.converged else "did not converge"),
    ]
    table = [
        (name, *_numbers(*row), remark)
        for name, row, remark in zip(names, numbers, result.remarks, strict=True)
    ]
    return facts, table


def import_pandas() -> Any:
    """Import pandas, or say how to get it."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError(
            "`to_frame` needs pandas. Run `pip install pandas`."
        ) from error
    return pd


def _numbers(value: float, stderr: float, low: float, high: float) -> tuple[str, ...]:
    if not np.isfinite(stderr):
        return f"{value:.{PLAIN_DIGITS}g}", "-", "-", "-"
    # On its short side, a skewed interval is sharper than the standard error.
    sides = [side for side in (value - low, high - value) if side > 0]
    error = min([stderr, *sides])
    # A far end gets fewer digits, and a small one enough not to be written as 0.
    ends = (
        _rounded(end, min(max(error, abs(end - value) / 4), abs(end) * 4))
        for end in (low, high)
    )
    return _rounded(value, error), _rounded(stderr, stderr), *ends


def _rounded(value: float, error: float) -> str:
    """Write a number down to the place of the last digit shown of its error."""
    if not (value and np.isfinite(value) and error > 0):
        return f"{value:.{PLAIN_DIGITS}g}"
    first = int(np.floor(np.log10(abs(value))))
    last = int(np.floor(np.log10(error))) - ERROR_DIGITS + 1
    # One digit would write 128 as 100, which looks exact.
    coarsest = first - 1 if first > 0 else first
    last = int(np.clip(last, first - MOST_DIGITS + 1, coarsest))
    if PLAIN_SIZES[0] <= abs(value) < PLAIN_SIZES[1]:
        return f"{round(value, -last):.{max(-last, 0)}f}"
    return f"{value:.{first - last}e}"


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
