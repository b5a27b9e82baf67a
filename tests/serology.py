"""The experiment of Álvarez and Birgin (2023), written out apart from skovo.

`data/serology_order_values.csv` holds their Table 2, and the lowest values that two
independent multistart searches have found.
"""

import csv
from pathlib import Path

import numpy as np

DELTA = 5e-4
DISEASES = ("measles", "mumps", "rubella")
PLANTED_AGES = {19, 21, 23, 25}
STARTS = {
    "measles": (0.197, 0.287, 0.021),
    "mumps": (0.156, 0.250, 0.0),
    "rubella": (0.0628, 0.178, 0.020),
}

with (Path(__file__).parent / "data" / "serology_order_values.csv").open() as file:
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
    decay = np.exp(-b * t)
    return 1 - np.exp(a / b * t * decay + (a / b - c) / b * (decay - 1) - c * t)
