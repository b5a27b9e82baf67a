"""How sure a fit is: arrays and a `Problem` go in, and arrays come out.

`covariance` gives the errors of the parameters, from a `sandwich` where the noise is
uneven or correlated. Where a curve bends within those errors, `profile` traces its
parameters, and `region` follows any other quantity over the curves that fit; both move
on a `chart`. `student` has the law of heavy tails, `shrinkage` the likelihood of a
penalty, and `remoteness` the distance of a row in X.
"""
