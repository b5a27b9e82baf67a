"""The experiment of Álvarez and Birgin (2023): its starts, Table 2 and best values."""

import csv
from pathlib import Path

from skovo.datasets import load_serology

DELTA = 5e-4
STARTS = {
    "measles": (0.197, 0.287, 0.021),
    "mumps": (0.156, 0.250, 0.0),
    "rubella": (0.0628, 0.178, 0.020),
}
TABLE = Path(__file__).parents[2] / "tests" / "data" / "serology_order_values.csv"


def problems(tiny):
    """Yield X, y and the table's row for each of the 30 problems."""
    with TABLE.open() as file:
        rows = list(csv.DictReader(file))
    for row in rows[5:6] if tiny else rows:
        yield *load_serology(row["disease"], contaminated=True, return_X_y=True), row
