"""Latent scores and the empirical beta copula."""
