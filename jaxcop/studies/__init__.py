"""Study files and resumable sweeps.

A *study* says which models to project onto which copula families. It has one or more *blocks*, each
a set of models of one kind, and each key of a block holds an *entry*: a fixed value, a grid or a
random draw. A *sweep* runs a study into a folder, one *chunk* of consecutive models at a time.
"""
