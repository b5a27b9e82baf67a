"""Plumbing that knows no model: arguments, linear algebra, ranks and parallel work."""
