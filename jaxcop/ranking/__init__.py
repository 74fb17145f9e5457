"""Rank the parametric families and the spline copula together, for one sample or for many."""
