"""How sure a fit is: arrays and a `Problem` go in, and arrays come out.

`covariance` gives the errors of the parameters. Where a curve bends within those, its
confidence `region` is explored by the `profile` of each parameter, and then by a search
for the `extremes` of any other quantity; both move under a `transformation`. `derived`
has the delta method, and `mahalanobis` the distance of a row in X.
"""
