"""What the benchmarks share: options, timing, tables and a way to call R."""

import argparse
import shutil
import subprocess
import time
import warnings
from pathlib import Path


def options(description, *folders):
    """Parse ``--tiny`` and an optional folder argument for each name in ``folders``."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs")
    for name in folders:
        parser.add_argument(f"--{name}", type=Path, help=f"folder of the {name} data")
    return parser.parse_args()


def quietly(estimator, X, y):
    """Fit the estimator without its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimator.fit(X, y)


def timed(function, *args, **kwargs):
    """Return what the call returns, and the seconds that it took."""
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def show(title, header, rows):
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def run_r(package, script):
    """Return the lines that an R script prints, or None without R or the package."""
    if not shutil.which("Rscript"):
        return None
    prelude = f"if (!suppressMessages(require({package}))) quit(status = 3)\n"
    done = subprocess.run(
        ["Rscript", "-"], input=prelude + script, capture_output=True, text=True
    )
    if done.returncode not in (0, 3):
        raise RuntimeError(done.stderr)
    return None if done.returncode else done.stdout.splitlines()


def r_vector(values):
    return "c(" + ", ".join(repr(float(value)) for value in values) + ")"
