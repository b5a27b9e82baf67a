"""The noise of the good rows: its size at each row, its distribution and correlation.

Start at `model`. A `NoiseModel` joins a `variance` function, which `variance_fit`
estimates from residuals, a `distribution`, whose extent `tails` finds, and a
`correlation`. `estimate` learns all three for a fit. `student` weighs a refit under
heavy tails, and `ties` finds the step of y and the values at which many rows lie.
"""
