"""A model bound to data: residuals, their Jacobian, and least squares on some rows.

One of the `predictors` and some `data` make a `problem`, which is all that the stages
see. That of a line is `linear`, on a well-conditioned `design`. That of a `curve` calls
a `function`. `sampling` orders the rows, a `standardisation` takes out their origins
and units, and a `reparametrisation` maps the variables θ to the user's parameters.

`layout` says where the rows lie before any fit, and `adequacy` whether a fit is poor. A
`stack` evaluates several problems in one call; `shared` makes one problem of them. A
`wrapper` has other residuals: `transformed` ones, `orthogonal` distances to the curve,
or the Mahalanobis distances of several `targets`.
"""
