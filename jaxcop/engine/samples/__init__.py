"""The tables of samples, and the standard errors of their fits."""
