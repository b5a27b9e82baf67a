"""Check what users pass. A `Predictor`, `Data` and `Settings` come out, or an error
that names the cause and the remedy.

Start at `estimator`, or at `scipy_call` for `curve_fit`. Both check their rows in
`table`, which reads any of the `containers` and refuses `text`. `parameters` has the
names, bounds and start, and `settings` the other arguments. `groups` splits a long
table, and `wrappers` passes data through Pipelines. `learner` reads a scikit-learn
regressor, with the `features` of any X; `targets` and `x_errors` read those.
"""
