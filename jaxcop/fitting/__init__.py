"""Samples, their margins, the likelihood, standard errors and correlations."""
