"""A fit in the user's terms. A `Solution` goes in, and a `Result` comes out.

Start at `result`, which `build` fills, with the `notes`. The other files answer a
question from a stored result: `intervals`, `bands`, `inverse`, `derivation` and
`summary`. `group_fits` and `comparison` hold several results, and `stored_formats`
opens those of earlier releases.
"""
