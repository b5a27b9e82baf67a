"""The kernels of least squares. They take functions and arrays, and know no model.

`accurate` is one descent that judges rank and returns a `Fit`. `differences` and
`slopes` give derivatives, and `algebra` the small dense steps under all of them.
"""
