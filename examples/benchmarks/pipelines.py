"""Compare linear models behind scikit-learn's features, on tables with damaged rows.

The manual's page of benchmarks defines the figures and the layout of the folder.
"""

import warnings

import numpy as np
import pandas as pd
from common import options, show
from joblib import Parallel, delayed
from sklearn import linear_model, preprocessing
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.metrics import mean_absolute_error
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline

from skovo import OVORegressor

SPLITS, MOST_ROWS, ROWS_PER_PARAMETER = 3, 600, 3
FEATURES = (
    preprocessing.FunctionTransformer(),
    preprocessing.PolynomialFeatures(include_bias=False),
    preprocessing.SplineTransformer(),
    preprocessing.KBinsDiscretizer(8, encode="onehot-dense", strategy="uniform"),
)
MODELS = {
    "skovo": OVORegressor(),
    'skovo, `alpha="auto"`': OVORegressor(alpha="auto"),
    "Huber": linear_model.HuberRegressor(max_iter=500),
    "RANSAC": linear_model.RANSACRegressor(random_state=0),
    "Least squares": linear_model.LinearRegression(),
}


# Huber's penalty depends on the unit of y, so that is standardised first.
TUNED_HUBER = GridSearchCV(
    TransformedTargetRegressor(
        linear_model.HuberRegressor(max_iter=200),
        transformer=preprocessing.RobustScaler(),
    ),
    {"regressor__alpha": np.logspace(-2, 3, 6)},
    scoring="neg_mean_absolute_error",
    cv=4,
)
# The models for designs with fewer rows for each parameter.
WIDE_MODELS = {name: MODELS[name] for name in list(MODELS)[:2]}
WIDE_MODELS["Huber, tuned by cross-validation"] = TUNED_HUBER


def damaged(X, y):
    """Yield X, y, the count of bad rows, which come first, and the features to try."""
    for share, factor in (0, 1), (0.15, 10), (0.2, 0):
        count = round(share * len(y))
        yield X, np.append(factor * y[:count], y[count:]), count, FEATURES
    is_numeric = pd.DataFrame(X).nunique() > 2
    column = (pd.DataFrame(X).corrwith(pd.Series(y)).abs() * is_numeric).argmax()
    slipped = 10 * X[: max(len(y) // 20, 1), column]
    for values in slipped, [99 * np.abs(X[:, column]).max()]:
        wrong = X.copy()
        wrong[: len(values), column] = values
        yield wrong, y, len(values), FEATURES[:1]


def figures(X, y, n_bad, new, truth):
    """Yield the figures of each model on one training set."""
    is_wide = len(y) < ROWS_PER_PARAMETER * (X.shape[1] + 1)
    best = (
        linear_model.RidgeCV(np.logspace(-3, 3, 13))
        if is_wide
        else linear_model.LinearRegression()
    )
    ideal = best.fit(X[n_bad:], y[n_bad:]).predict(new)
    for name, model in (WIDE_MODELS if is_wide else MODELS).items():
        try:
            fit = clone(model).fit(X, y)
        except ValueError:
            # RANSAC found no consensus.
            fit = linear_model.LinearRegression().fit(X, y)
        own, least = (mean_absolute_error(truth, p) for p in (fit.predict(new), ideal))
        kept = getattr(fit, "inlier_mask_", np.ones(len(y)))[n_bad:].mean()
        yield is_wide, name, min(own / least, 2), own > 2 * least, kept < 0.9


def table_figures(path, seed):
    data = pd.read_csv(path).sample(frac=1, random_state=seed).head(MOST_ROWS)
    parts = train_test_split(data.to_numpy(float), train_size=0.65, shuffle=False)
    (X, y), (new, truth) = ((part[:, :-1], part[:, -1]) for part in parts)
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for inputs, target, n_bad, steps in damaged(X, y):
            for step in steps:
                features = make_pipeline(preprocessing.StandardScaler(), clone(step))
                Z = features.fit_transform(inputs)
                rows += figures(Z, target, n_bad, features.transform(new), truth)
    return rows


def main(folder, splits):
    paths = sorted(folder.glob("tables/*.csv"))
    tasks = (delayed(table_figures)(path, j) for path in paths for j in range(splits))
    table = pd.DataFrame([row for rows in Parallel(n_jobs=-1)(tasks) for row in rows])
    header = ["Model", "Error ratio", "Wrecked", "Over-trimmed"]
    for is_wide, part in table.groupby(0):
        means = part.drop(columns=0).groupby(1, sort=False).mean()
        rows = [
            [name, f"{error:.2f}", f"{wrecked:.1%}", f"{trimmed:.1%}"]
            for name, error, wrecked, trimmed in means.itertuples()
        ]
        show(f"{len(part) // len(rows):,} {'wide ' * is_wide}pipelines", header, rows)


if __name__ == "__main__":
    args = options(__doc__, "real")
    if args.real is None:
        raise SystemExit("Give the folder of the data with --real.")
    main(args.real, 1 if args.tiny else SPLITS)
