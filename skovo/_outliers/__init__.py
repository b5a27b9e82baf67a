"""Which rows are outliers: one model of the data, and one score.

A good row is the curve, plus a smooth misfit (`misfit`), plus noise (`noise`). A bad
row lies far from that (`contamination`). A hypothesis says which rows are good, and its
cost is minus the log of its probability under this model (`evidence`).

Robust fits go in, and the hypothesis of least cost comes out. Start at `selection`,
which proposes hypotheses; `verdict` carries the choice from a sample to all rows.
"""
