"""The noise of the good rows: how large it is at each row, and how it is distributed.

Start at `model`. A `NoiseModel` joins a `variance` function, which `variance_fit`
estimates from residuals, and a `distribution`, whose extent `tails` finds. `rounding`
finds the step of y, and `ties` the values at which many rows lie.
"""
