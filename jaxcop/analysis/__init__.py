"""The fit of one pair, as an object that predicts, tests, plots, reports and saves itself.

It is a thin layer: each method hands the work to one of the folders below.
"""
