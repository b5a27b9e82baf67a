"""Read a scikit-learn regressor as the model, with X as the user gave it."""

import inspect
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import clone, is_regressor
from sklearn.utils import get_tags
from sklearn.utils.validation import has_fit_parameter, validate_data

from skovo._input import containers, wrappers
from skovo._input.family import check_range
from skovo._input.features import features_of
from skovo._input.table import check_rows, data_of, omits, predictions_of, rows_to_use
from skovo._input.targets import refuse_targets
from skovo._problem.data import Data, Inputs
from skovo._utils.arguments import require
from skovo._utils.types import Array

# The arguments that apply. All others are about parameters or the solver.
USED = (
    *("model", "n_outliers", "false_discovery_rate", "noise", "nan_policy"),
    *("alpha", "n_jobs", "random_state", "verbose"),
)
# With fewer rows, some fold could be left with none to learn from.
FEWEST_ROWS = 8


class Learner(NamedTuple):
    """A seeded copy of the regressor, and the table that it learns from."""

    regressor: Any
    X: Any
    y: Array
    weights: Array | None
    # scikit-learn's settings, which a worker doesn't inherit.
    config: dict[str, Any]

    def fit(self, rows: Array) -> Any:
        """Return a copy that is fitted to the rows at these positions."""
        weights = containers.take(self.weights, rows)
        X = containers.take(self.X, rows)
        return wrappers.fit_copy(self.regressor, X, self.y[rows], weights)

    def held_out(self, trained: Array, rows: Array) -> Array:
        with config_context(**self.config):
            fitted = self.fit(trained)
            try:
                return predictions_of(fitted, containers.take(self.X, rows))
            except ValueError as error:
                raise ValueError(
                    f"`model` could not predict rows that it had not seen: {error} "
                    "If a category is rare, set handle_unknown in its encoder."
                ) from error


def check_learner(estimator: Any) -> None:
    """Refuse any other estimator, and the arguments that a regressor has no use for."""
    model = estimator.model
    require(is_regressor(model), "model", model, "a regressor, which predicts a number")
    remedy = "a regressor that takes features, not a precomputed kernel or distances"
    require(not get_tags(model).input_tags.pairwise, "model", model, remedy)
    for name, usual in inspect.signature(type(estimator)).parameters.items():
        value = getattr(estimator, name)
        is_usual = value is usual.default or (
            np.isscalar(value) and value == usual.default
        )
        remedy = (
            f"{usual.default!r} when `model` is a scikit-learn regressor, which does "
            "its own fitting. Set the regressor's own arguments instead"
        )
        require(name in USED or is_usual, name, value, remedy)
    remedy = (
        "'auto' when `model` is a scikit-learn regressor, and give it a robust loss"
    )
    require(estimator.noise != "student", "noise", estimator.noise, remedy)


def read_learner(
    estimator: Any, X: Any, y: Any, sample_weight: Any, rng: np.random.Generator
) -> tuple[Learner, Data]:
    """Return the regressor with its table, and the rows with columns for a line."""
    check_learner(estimator)
    refuse_targets(y, "a scikit-learn regressor as the model")
    regressor = clone(estimator.model)
    last = wrappers.innermost(regressor)[0]
    if sample_weight is not None and not has_fit_parameter(last, "sample_weight"):
        raise ValueError(
            f"{type(last).__name__} takes no `sample_weight`, so it can't be passed "
            "on. Leave it out, or choose another regressor."
        )
    validate_data(estimator, X, reset=True, skip_check_array=True)
    given, is_used = rows_to_use(regressor, X, omits(estimator))
    gaps = np.where(is_used, 0.0, np.nan)[:, None]
    table = check_rows(estimator, X, gaps, y, sample_weight, warns=True)
    if (count := np.count_nonzero(table.counted)) < FEWEST_ROWS:
        raise ValueError(
            f"There are too few rows (n_samples={count}) to hold some out of a "
            f"scikit-learn regressor. Give {FEWEST_ROWS} or more, or use 'linear'."
        )
    inputs = Inputs.of_table(features_of(given, table.y, table.counted))
    roots = None if table.weights is None else np.sqrt(table.weights)
    data = data_of(table, inputs, roots, (None, y))
    check_range(data, estimator.noise, "identity")
    seed = int(rng.integers(np.iinfo(np.int32).max))
    unseeded = [
        name
        for name, value in regressor.get_params().items()
        if name.rpartition("__")[2] == "random_state" and value is None
    ]
    regressor.set_params(**dict.fromkeys(unseeded, seed))
    learner = Learner(regressor, given, table.y, table.weights, get_config())
    return learner, data._replace(labels=containers.row_labels(X, y))
