"""Make XLA's CPU compiler run elementwise arithmetic in a few loops, with nothing computed twice.

Left alone, XLA gives each loop one output. A value and its derivatives then become dozens of loops,
which repeat their shared arithmetic and compile slowly. The one thing that it fuses with many
outputs is a reduction of many arrays, so each loop here ends in one, over an axis of length 1.

A function is traced to a jaxpr, JAX's list of primitive operations, and rewritten in three stages:

1. `graph` reads the jaxpr into a graph of values, with the help of `equations`.
2. `schedule` sorts the graph into groups, and finds the values that must be stored between them.
3. `emit` runs the groups under a new trace, which gives the rewritten function.

`compiling` falls back on the function as written if any of this fails.
JAX's internal types are imported for annotations only, so a release that moves them breaks nothing.
"""
