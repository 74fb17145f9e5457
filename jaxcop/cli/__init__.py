"""The command line.

`app`, `flags`, `options` and `startup` declare and check the options without importing JAX, so that
help and usage errors come at once. `fit`, `screen` and `sweep` each do the work of one command.
"""
