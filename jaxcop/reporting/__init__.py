"""Plots and HTML pages. The numbers in them are computed elsewhere.

Matplotlib is imported on first use, to keep start-up quick for the many calls that never draw.
"""
