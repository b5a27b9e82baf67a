"""Which rows are outliers: one model of the data, and one score.

A good row is the curve, plus a smooth `misfit`, plus noise as a `NoiseModel` has it. A
bad row lies far from that (`contamination`, `distances`). A hypothesis says which rows
are good, and its cost is minus the log of its probability under this model (`evidence`,
`regression`).

Robust fits go in, and the rows that pass come out. Start at `verdict`: `selection`
picks one of the `proposals` that the `path` of order values leaves eligible, and
`extension` carries it from a sample to all rows.
"""
