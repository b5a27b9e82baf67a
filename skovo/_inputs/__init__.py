"""Check what users pass, and turn it into a `Problem` and its settings.

Arguments and data in any container go in; a `Task` comes out, or an error that names
the cause and the remedy. Start at `problems` for the estimator, and at `scipy_call`
for `curve_fit`. `data`, `parameters` and `settings` check one kind of argument each.
"""
