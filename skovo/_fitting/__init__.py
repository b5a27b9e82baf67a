"""The stages of a fit: search, test, solve, refit and assess.

A `Problem` and the settings go in, and a `Solution` in the coordinates θ comes out.
Start at `stages`; `path` does the same for many counts. `examination` searches and
tests, `order_value` solves through `local`, and `readmission` clears the flags that the
noise explains. `limits` and `weighting` finish the refit. Groups that share parameters
are each tested as a `member`, and then fitted in `joint`.
"""
