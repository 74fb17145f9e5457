"""Plots and HTML pages. Drawing only."""
