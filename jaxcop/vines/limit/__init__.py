"""The vine that a fit to ever more rows of a model tends to, and the model's divergence from it.

A model's weighted nodes take the place of rows. `nodes` makes cells of them, and `edges` fits the
candidates of a `contest` to those, for many models at once. `trees` carries the nodes from tree to tree,
in each order of the predictors. `refinement` repeats that on finer rules until two agree. `tables` and
`misfit` lay out the results.
"""
