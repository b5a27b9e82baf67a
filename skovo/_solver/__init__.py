"""Order-value descent, which knows nothing of data.

Functions f_i, an order p and a feasible set go in; a stationary point and its
certificate come out. Start at `descent`, which is Algorithm 2.1 of the paper. The steps
that plug into it are `published`, and `first_order` and `gauss_newton`, which share
`scaled`. `minimize` is the public front end, and `multistart` its global search.
"""
