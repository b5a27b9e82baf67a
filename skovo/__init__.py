"""Robust regression and curve fitting by order-value optimisation."""

from skovo._solver.minimize import minimize_order_value

__version__ = "0.1.0"
__all__ = ["minimize_order_value"]
