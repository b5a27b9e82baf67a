"""Every snippet and example runs, and prints what it says it does.

Select these tests with -m manual.
"""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit
from simulate import plane

import skovo

pytestmark = pytest.mark.manual
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SCRIPTS = sorted(ROOT.glob("examples/**/*.py"))
PRINTED = {
    "bad_labels": r"1[678] of the first 18 are spoilt",
    "dask_cluster": r"fitted, 0 failed.*n_outliers",
    "displays": r"Flagged ages: \[19. 21. 23. 25.\]",
    "dose_response": r"of which [1-9] flagged.*Solver: +converged",
    "manual_figures": r"overview.*profile",
    "paper_figures": r"measles.*mumps.*rubella",
    "plate": r"ec50.*no_response",
    "serology": r"(19, 21, 23, 25.*){3}",
    "value_at_risk": r"optimality condition C\(delta, tol\) holds",
}
DOCUMENTED = [
    skovo.OVORegressor,
    skovo.compare_models,
    skovo.curve_fit,
    skovo.diagnose,
    skovo.fewest_outliers,
    skovo.fit_groups,
    skovo.outlier_path,
    skovo.minimize_order_value,
    skovo.models.Model,
    skovo.metrics.robust_r2_score,
    skovo.datasets.load_serology,
    *(getattr(skovo.plot, name) for name in skovo.plot.__all__),
]
NIST_LAYOUT = """\
    y = b1*exp[-b2*x]  +  e
  b1 =  1  4  {0[0]:.10e}  {1[0]:.10e}
  b2 =  3  1  {0[1]:.10e}  {1[1]:.10e}
Data:  y  x
"""


def run(*arguments, folder):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def snippets(page):
    """Return the code, with any text block that follows it as comments."""
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return [
        code + "".join(f"#> {line}\n" for line in printed.splitlines())
        for code, printed in re.findall(pattern, page.read_text("utf-8"), re.S | re.M)
    ]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name
)
def test_snippets(page, tmp_path):
    script = tmp_path / "snippets.py"
    # A snippet that starts by importing NumPy must run by itself.
    for code in re.split(r"\n(?=import numpy as np\n)", "\n".join(snippets(page))):
        script.write_text(code, "utf-8")
        lines = iter(run(script, folder=tmp_path).splitlines())
        for expected in re.findall(r"^ *(?:print\(.*\)  #|#>) ?(.*)$", code, re.M):
            assert expected in lines, f"{expected!r} is not printed, or out of turn"


@pytest.mark.parametrize("target", DOCUMENTED, ids=lambda target: target.__name__)
def test_docstring_examples(target):
    example = doctest.DocTestParser().get_doctest(
        target.__doc__, {}, target.__name__, None, 0
    )
    results = doctest.DocTestRunner().run(example)
    assert results.attempted
    assert not results.failed


@pytest.fixture
def folders(tmp_path):
    """Small made-up files in the layouts that the benchmarks read."""
    x = np.linspace(0, 4, 20)
    y = 5 * np.exp(-x) + np.random.default_rng(0).normal(0, 0.02, 20)
    params, covariance = curve_fit(lambda x, a, b: a * np.exp(-b * x), x, y)
    header = NIST_LAYOUT.format(params, np.sqrt(np.diag(covariance)))
    np.savetxt(
        tmp_path / "Decay.dat", np.column_stack([y, x]), header=header, comments=""
    )
    X, y, _ = plane(rows=12, features=1, bad=2)
    np.savetxt(
        tmp_path / "line.csv",
        np.column_stack([X, y]),
        delimiter=",",
        header="x,y",
        comments="",
    )
    (tmp_path / "optima.csv").write_text("name,order,abs_residual\nline,7,0.1\n")
    return {
        "nist": tmp_path,
        "classic": tmp_path,
        "real": real_folder(tmp_path / "real"),
        "trades": trades_folder(tmp_path / "trades"),
    }


def trades_folder(folder):
    folder.mkdir()
    x = np.arange(40.0)
    y = np.random.default_rng(0).normal(np.tanh((x - 22) / 4), 0.01)
    pd.DataFrame({"name": "a", "x": x, "y": y}).to_csv(folder / "qpcr.csv", index=False)
    return folder


def real_folder(folder):
    (folder / "tables").mkdir(parents=True)
    dose = np.repeat(np.geomspace(0.01, 100, 8), 3)
    wells = 1 / (1 + dose) + np.random.default_rng(0).normal(0, 0.03, (2, 24))
    curve = {"name": "a", "model": "hill", "x": dose, "y": wells[0]}
    pd.DataFrame(curve).to_csv(folder / "curves.csv", index=False)
    pd.DataFrame(wells, columns=dose).to_csv(folder / "screen_made_up.csv")
    X, y, _ = plane()
    pd.DataFrame(X).assign(y=y).to_csv(folder / "tables" / "plane.csv", index=False)
    (folder / "skewed").mkdir()
    costs = pd.DataFrame(X).assign(y=np.random.default_rng(0).lognormal(size=len(X)))
    costs.to_csv(folder / "skewed" / "costs.csv", index=False)
    return folder


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_examples(script, tmp_path, folders):
    source = script.read_text("utf-8")
    arguments = ["--tiny"] if "--tiny" in source or "options(" in source else []
    for name, folder in folders.items():
        arguments += [f"--{name}", folder] if f"args.{name}" in source else []
    output = run(script, *arguments, folder=tmp_path)
    if script.parent.name != "benchmarks":
        assert re.search(PRINTED[script.stem], output, re.DOTALL), output
        assert ("savefig" in source) == any(tmp_path.glob("*.png"))
    elif "__main__" in source:
        tables = [part.splitlines() for part in output.split("### ")[1:]]
        assert re.search(r"\d\.\d|\d%", output), output
        for title, _, header, _, *rows in tables:
            rows = [row for row in rows if row.startswith("|")]
            assert {row.count(" | ") for row in rows} == {header.count(" | ")}, title
