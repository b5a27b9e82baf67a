"""Pictures of a fit. Drawing them needs matplotlib; importing this module does not.

A fitted estimator and its data go in, and a display with its artists comes out. Start
at `_fit`: it takes its numbers from `_rows` and its axes from `_view`, and draws
through `_layers`.
"""

from skovo.plot._fit import FitDisplay
from skovo.plot._groups import GroupsDisplay
from skovo.plot._map import OutlierMapDisplay
from skovo.plot._path import OutlierPathDisplay
from skovo.plot._residual import ResidualDisplay

__all__ = [
    "FitDisplay",
    "GroupsDisplay",
    "OutlierMapDisplay",
    "OutlierPathDisplay",
    "ResidualDisplay",
]
