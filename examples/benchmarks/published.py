"""The experiment of Álvarez and Birgin (2023): its model, starts and Table 2.

The table also has the lowest values that two independent multistart searches found.
"""

import csv
from pathlib import Path

import numpy as np

from skovo.datasets import load_serology

DELTA = 5e-4
DISEASES = ("measles", "mumps", "rubella")
PLANTED_AGES = {19, 21, 23, 25}
# The paper prints rubella's 0.0628 as 0.063, which misses its table by up to 4%.
STARTS = {
    "measles": (0.197, 0.287, 0.021),
    "mumps": (0.156, 0.250, 0.0),
    "rubella": (0.0628, 0.178, 0.020),
}
with Path(__file__).with_name("serology_order_values.csv").open() as file:
    TABLE = [
        {
            "disease": row["disease"],
            "count": int(row["n_outliers"]),
            "paper": float(row["paper"]),
            "iterations": int(row["paper_iterations"]),
            "best_known": float(row["best_known"]),
        }
        for row in csv.DictReader(file)
    ]


def farrington(t, a, b, c):
    """The paper's model, written out apart from skovo's."""
    decay = np.exp(-b * t)
    return 1 - np.exp(a / b * t * decay + (a / b - c) / b * (decay - 1) - c * t)


def problems(tiny):
    """Yield X, y and the table's row for each of the 30 problems."""
    for row in TABLE[5:6] if tiny else TABLE:
        yield *load_serology(row["disease"], contaminated=True, return_X_y=True), row
