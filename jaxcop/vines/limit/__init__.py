"""The vine that a fit to ever more rows of a model tends to, and the model's divergence from it.

A model's weighted nodes take the place of rows. `edges` fits the edges of one tree to them, for many
models at once. `trees` carries the nodes from tree to tree, in every order of the predictors that is
wanted. `refinement` repeats that on finer rules until two agree, and `tables` lays out the result.
"""
