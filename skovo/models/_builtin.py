"""The built-in curves by name. Each family lists its own in ``CURVES``."""

from skovo.models import _decays, _lines, _peaks, _powers, _serology, _sigmoids, _waves

FAMILIES = (_decays, _lines, _peaks, _powers, _serology, _sigmoids, _waves)
BUILT_IN = {model.name: model for family in FAMILIES for model in family.CURVES}
