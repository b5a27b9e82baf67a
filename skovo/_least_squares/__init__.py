"""The kernels of least squares. They take functions and arrays, and know no model.

There are two descents. `accurate` runs one to the end, judges its rank and returns a
`Fit`. `batched` runs many rough ones side by side, and through `projection` solves for
their linear variables. `differences` serves both, and `algebra` has the small steps.
"""
