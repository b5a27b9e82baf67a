"""The stages of a fit, from a `Predictor`, `Data` and `Settings` to a `Solution`.

Start at `stages`, which lists them: `detection` (the search for `starts`, and the
outlier test), the least `order_value`, and the refit that the `trimming` asks for, with
any `reweighting` and within the model's `limits`. `robust_fit` repeats them where the
bounds or the `penalty` need it. `path` runs them for many counts, `shared` for groups
with common parameters, and `cross_fitting` around a scikit-learn regressor.
"""
