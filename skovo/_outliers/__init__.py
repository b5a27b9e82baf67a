"""Which rows are outliers: a Bayesian comparison of candidate sets of good rows.

A good row is the curve, plus a smooth model `discrepancy`, plus noise as a `NoiseModel`
has it. A bad row lies far from that (`contamination`, `distances`). Each candidate set
has a `posterior` probability, through its `marginal_likelihood`.

Robust fits go in, and the rows that pass come out. Start at `detect`: `selection` picks
the likeliest of the `proposals` that pass the test of `eligibility`, `extension`
carries it from a sample to all rows, and `readmission` returns any long tail. The
`first_round` ends the selection early. Counts have the `discrete` test instead, and
several targets the `multivariate` one, with its `displacements`.

Here and in `_noise`, "nll" is minus the log of a probability or of a density.
"""
