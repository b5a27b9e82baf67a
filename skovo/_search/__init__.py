"""The global search, for robust fits and for the least order value.

A `Problem` goes in, and candidate fits come out, best first. Start at `search`.
`strategies` says how a line (`linear_search`) and a curve (`curve_search`) are each
searched, and `sum_search` places the parts of a sum. The `walk` then lowers the order
value, and a `proof` may show that nothing is lower; both `sweep` lines. `workers` runs
the tasks through joblib.
"""
