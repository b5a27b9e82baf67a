"""Minimisation, which knows functions and residuals but no data.

`criteria` turns m losses into one number. These methods lower it:

descent
    Algorithm 2.1 of Álvarez and Birgin, to a stationary point with its `certificate`.
    Its steps are `published`, and `first_order` and `gauss_newton`, which share
    `scaled`. `local` runs it on `residuals`, and `minimize` on a user's functions.
concentration, trimmed_sum
    Refits to the closest rows, which lower the trimmed sum; and its descents.
exchange, multistart
    Global searches, for residuals and for any functions.
proof
    An enumeration, which shows that a linear fit has the least order value.
    `global_search` chooses between it and an exchange search.
least_squares
    The sum over given rows.
"""
