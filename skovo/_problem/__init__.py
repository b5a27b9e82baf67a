"""Residuals, their Jacobian and least squares, for a line or a curve."""
