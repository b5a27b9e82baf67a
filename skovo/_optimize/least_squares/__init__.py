"""Least squares on given rows.

There are two descents. `marquardt` runs one to the end, finds its rank and returns a
`Fit`. `batched` runs many loose ones side by side, and through `projection` solves for
their linear variables. `differences` serves both.
"""
