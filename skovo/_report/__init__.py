"""A solution in the user's terms: parameters, errors, intervals, notes and summary.

A `Task` and its `Solution` go in, and the estimator's fitted state comes out. Start at
`outcome`, then `notes` and `record`. `prediction`, `intervals`, `inverse` and `summary`
work from the record alone, on demand. `migration` opens the states of older releases.
"""
