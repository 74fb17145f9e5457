"""The command line.

`options` and `app` declare and check the flags without importing JAX, so that help and usage errors
come at once. The work of each command is in the module of its name.
"""
