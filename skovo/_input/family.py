"""Checks that y, its trials and the model suit the noise and the link."""

from typing import Any

import numpy as np

from skovo._problem.data import Data
from skovo._problem.link import LINKS
from skovo._utils.arguments import require
from skovo._utils.types import Array
from skovo.models import Model


def check_link(link: Any, curve: Model | None) -> None:
    """Refuse an unknown link, or one on a curve that describes the mean itself."""
    names = ("identity", *LINKS)
    holds = isinstance(link, str) and link in names
    require(holds, "link", link, "one of " + ", ".join(map(repr, names)))
    if curve and curve._traits.needs_one_column and curve.name != "linear":
        remedy = (
            f"'identity' with the built-in {curve.name!r}, which gives the mean "
            "itself. A link goes with 'linear', or with your own function"
        )
        require(link == "identity", "link", link, remedy)


def check_range(data: Data, noise: str, link: str) -> None:
    """Refuse a y that the noise rules out, or whose mean the link can't reach."""
    y = data.y
    if noise == "binomial" and (y.min() < 0 or y.max() > 1):
        raise ValueError(
            f"noise='binomial' needs proportions, but y runs from {y.min():g} to "
            f"{y.max():g}. Divide the successes by the trials, and give the trials as "
            "the weights. Mark a missing value as NaN."
        )
    if noise == "binomial" and not data.is_weighted and np.any(y != np.round(y)):
        raise ValueError(
            "noise='binomial' needs the number of trials behind each proportion. Give "
            "them as `sample_weight`, or to `curve_fit` as sigma = 1 / sqrt(trials)."
        )
    if link in LINKS and not (y.max() > 0 and y.min() < LINKS[link].top):
        raise ValueError(
            f"link={link!r} needs a mean between 0 and {LINKS[link].top:g}, but y runs "
            f"from {y.min():g} to {y.max():g}. Rescale y, or use link='identity'."
        )


def check_trials(trials: Array) -> None:
    """Refuse numbers of trials that are not positive."""
    if np.any(trials <= 0):
        raise ValueError(
            "With noise='binomial', `sample_weight` is the number of trials, which "
            "must be positive. Drop the rows that had none."
        )
