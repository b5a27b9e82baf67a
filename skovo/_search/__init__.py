"""Candidate fits, and the least order value at each count."""
