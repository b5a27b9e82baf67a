"""A model bound to data: residuals, their Jacobian, and least squares on some rows.

Checked arrays go in, and a `Problem` comes out, which is all that later stages see.
Start at `problem`. A line is `linear`, on a well-conditioned `design`; a curve is
`curve`, whose `formula` calls the user's `function`. `sampling` orders the rows, and
`frame` takes out origins and units. `layout` says where the rows lie before any fit,
`batch` fits many sets of rows at once, and `adequacy` says whether a fit is poor. A
`stack` evaluates several problems in one call; `shared` makes one problem of them.
"""
