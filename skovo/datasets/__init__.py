"""Data that ships with skovo."""

from importlib.resources import files
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from skovo._utils.arguments import require as _require

__all__ = ["load_serology"]

_DISEASES = ("measles", "mumps", "rubella")
_PLANTED_AGES = (19, 21, 23, 25)
_PLANTED_SHARE = 0.5
_DESCRIPTION = """\
Fraction of unvaccinated people in the United Kingdom who were seropositive, in 29 age
groups; `age` is the left end of each group, in years. From Farrington (1990), as
printed in Table 1 of Álvarez and Birgin (2023), whose contaminated version sets the
share to 0.5 at ages 19, 21, 23 and 25.
"""


def load_serology(
    disease: str = "measles",
    *,
    contaminated: bool = False,
    return_X_y: bool = False,
    as_frame: bool = False,
) -> Any:
    """Load the fraction of people seropositive by age, from Farrington (1990).

    Parameters
    ----------
    disease : {"measles", "mumps", "rubella"}, default="measles"
        The series to load.
    contaminated : bool, default=False
        Set the fraction to 0.5 at ages 19, 21, 23 and 25, as Álvarez and Birgin do.
    return_X_y : bool, default=False
        Return ``(data, target)`` in place of a Bunch.
    as_frame : bool, default=False
        Return pandas objects in place of arrays.

    Returns
    -------
    sklearn.utils.Bunch or tuple
        ``data`` of shape (29, 1) holds the ages and ``target`` the fractions. The Bunch
        also has ``feature_names``, ``target_names``, ``frame`` and ``DESCR``.

    Examples
    --------
    >>> from skovo.datasets import load_serology
    >>> X, y = load_serology("mumps", return_X_y=True)
    >>> X.shape
    (29, 1)
    """
    _require(disease in _DISEASES, "disease", disease, f"one of {_DISEASES}")
    with files(__name__).joinpath("serology.csv").open() as file:
        table = np.genfromtxt(file, delimiter=",", names=True)
    data, target = table["age"].reshape(-1, 1).copy(), table[disease].copy()
    frame = None
    if contaminated:
        target[np.isin(table["age"], _PLANTED_AGES)] = _PLANTED_SHARE
    if as_frame:
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError(
                "as_frame=True needs pandas. Install it, or use as_frame=False."
            ) from error
        frame = pd.DataFrame({"age": table["age"], disease: target})
        data, target = frame[["age"]], frame[disease]
    if return_X_y:
        return data, target
    return Bunch(
        data=data,
        target=target,
        frame=frame,
        feature_names=["age"],
        target_names=[disease],
        DESCR=_DESCRIPTION,
    )
